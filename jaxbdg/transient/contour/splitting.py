"""A junction as the independent problems that a conserved quantity splits it into.

That may be the charge, if nothing pairs, or a spin, the parity under a mirror, or the transverse wave in a clean strip.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Complex, Num

from jaxbdg._util.arrays import dagger
from jaxbdg.leads.bands import joint_spectrum
from jaxbdg.leads.end_states import EndStates
from jaxbdg.leads.reservoir import Reservoir, Sector
from jaxbdg.stationary.open_system import OpenSystem, States

_JOINED = 1e-9  # of an operator's largest entry. Less is the rounding of eigenvectors, and is checked again afterwards.
ROUNDING = 1e-11  # the same for the final basis
_MOST_MIXED = 4  # orbitals of a part that one site may feed: more would make its observables too dear to read


class Part(NamedTuple):
    """One independent problem, with its orbitals and ports as columns in those of the whole junction."""

    system: OpenSystem  # which has no particle-hole symmetry of its own
    orbitals: Complex[np.ndarray, "center own"]
    ports: Complex[np.ndarray, "M own_M"]

    def project(self, whole: OpenSystem, states: States) -> States:
        """The share of the whole junction's states that lies in this part."""
        amplitudes, fields = states.amplitudes @ self.orbitals.conj(), whole.full_fields(states) @ self.ports.conj()
        return States(states.energies, amplitudes, fields)


def heaviest(system: OpenSystem, parts: Sequence[OpenSystem]) -> OpenSystem:
    """The largest problem that has to be run."""
    return max(parts, key=lambda part: part.size, default=system)


def independent_parts(system: OpenSystem, couplings: Sequence[Any], contacts: Sequence[Any]) -> list[Part]:
    """The parts that hold electrons, or none if the junction does not split.

    The center's Hamiltonian is at all times a sum of `couplings`, and its contacts one of `contacts`. Both are sparse.
    A part is a subspace that all of them leave closed. The search tries two bases, and joins the vectors that they
    connect.
    """
    if any(lead.all_ends.energies.size for lead in system.reservoirs):
        return []
    couplings = [coupling / abs(coupling).max() for coupling in couplings]
    sectors = [(sector, ports) for lead, ports in zip(system.reservoirs, system.ports) for sector in lead.sectors]
    # A sector of a lead joins all that it touches.
    touches = [
        np.hstack([contact[ports].conj().T @ dagger(sector.lead.contact) for contact in contacts])
        for sector, ports in sectors
    ]
    if not touches:
        return []
    for vectors in (_generic_vectors(couplings, touches), np.eye(system.size)):
        labels, owners = _connected(vectors, couplings, touches)
        if len(set(owners)) < 2:
            continue
        bases = {k: _localised(vectors[:, labels == k]) for k in np.unique(owners)}
        is_closed = all(_holds(basis, coupling @ basis) for basis in bases.values() for coupling in couplings)
        is_closed &= all(_holds(bases[k], touch) for k, touch in zip(owners, touches))
        if is_closed and all(np.count_nonzero(basis, axis=1).max() <= _MOST_MIXED for basis in bases.values()):
            return [
                _part(system, basis, [sector for (sector, _), owner in zip(sectors, owners) if owner == k])
                for k, basis in bases.items()
                if basis[: system.nambu.sites].any()
            ]
    return []


def _generic_vectors(couplings: Sequence[Any], touches: list[np.ndarray]) -> Complex[np.ndarray, "size size"]:
    """The eigenvectors of a random mixture of the operators, the electrons' first. Each lies within one part."""
    rng, half = np.random.default_rng(0), len(touches[0]) // 2
    mixture = np.zeros((2 * half, 2 * half), complex)
    for coupling in couplings:
        mixture += rng.uniform(1, 2) * coupling.toarray()
    for touch in touches:
        mixture += rng.uniform(1, 2) * touch @ dagger(touch)
    blocks = [block + dagger(block) for block in (mixture[:half, :half], mixture[half:, half:])]
    return scipy.linalg.block_diag(*(np.linalg.eigh(block if block.imag.any() else block.real)[1] for block in blocks))


def _connected(
    vectors: Num[np.ndarray, "size size"], couplings: Sequence[Any], touches: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The label of the part that each vector belongs to, and that of each sector."""
    joined = np.any([np.abs(dagger(vectors) @ (coupling @ vectors)) > _JOINED for coupling in couplings], axis=0)
    weights = np.array([np.abs(dagger(vectors) @ touch).max(axis=1) for touch in touches])
    for of_sector in weights:
        joined[of_sector.argmax()] |= of_sector > _JOINED
    labels = scipy.sparse.csgraph.connected_components(joined, directed=False)[1]
    owners = labels[weights.argmax(axis=1)]
    # What no lead touches joins a part that has a lead, and if possible not one of holes alone, which need not be run.
    has_electrons = np.isin(labels, labels[: len(labels) // 2])
    for kind in (True, False):
        host = owners[np.argmax(has_electrons[weights.argmax(axis=1)] == kind)]
        labels[~np.isin(labels, owners) & (has_electrons == kind)] = host
    return labels, owners


def _holds(basis: Num[np.ndarray, "size own"], vectors: Num[np.ndarray, "size columns"]) -> bool:
    """Whether the vectors lie in the span of an orthonormal basis."""
    return bool(np.abs(vectors - basis @ (dagger(basis) @ vectors)).max() <= ROUNDING)


def _localised(vectors: Num[np.ndarray, "size own"]) -> Num[np.ndarray, "size own"]:
    """The orthonormal basis of their span that lies closest to single orbitals."""
    pivots = np.sort(scipy.linalg.qr(dagger(vectors), mode="r", pivoting=True)[1][: vectors.shape[1]])
    basis = vectors @ scipy.linalg.polar(dagger(vectors[pivots]))[0]
    return np.where(np.abs(basis) > ROUNDING, basis, 0)


def _part(system: OpenSystem, orbitals: Num[np.ndarray, "size own"], sectors: list[Sector]) -> Part:
    """The part on these orbitals, whose leads are made of these sectors."""
    reservoirs, columns = [], []
    for whole, ports in zip(system.reservoirs, system.ports):
        if touching := [sector for sector in whole.sectors if sector in sectors]:
            basis = _localised(scipy.linalg.orth(dagger(np.vstack([sector.lead.contact for sector in touching]))))
            touching = [
                replace(sector, lead=replace(sector.lead, contact=sector.lead.contact @ basis)) for sector in touching
            ]
            lead = replace(whole.lead, contact=dagger(basis) @ system.contacts[ports] @ orbitals)
            spectrum = joint_spectrum(lead, [sector.spectrum for sector in touching])
            reservoirs.append(Reservoir(lead, spectrum, EndStates.none(lead), tuple(touching)))
            columns.append(np.eye(len(system.contacts))[:, ports] @ basis)
    hamiltonian = scipy.sparse.csr_array(dagger(orbitals) @ (system.nambu.sparse @ orbitals))
    nambu = replace(system.nambu, sparse=hamiltonian, leads=tuple(reservoir.lead for reservoir in reservoirs))
    return Part(OpenSystem(nambu, reservoirs), orbitals, np.hstack(columns))
