"""A junction as the independent problems that a conserved quantity splits it into.

That may be the charge, if nothing pairs, or a spin, the parity under a mirror, or the transverse wave in a clean strip.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Complex

from jaxbdg._util.arrays import dagger
from jaxbdg.leads.bands import joint_spectrum
from jaxbdg.leads.end_states import EndStates
from jaxbdg.leads.reservoir import Reservoir, Sector
from jaxbdg.stationary.open_system import OpenSystem, States

_JOINED = 1e-9  # of an operator's largest entry. Less is the rounding of eigenvectors, and is checked again afterwards.
ROUNDING = 1e-11  # the same for the final basis
_MOST_MIXED = 4  # orbitals of a part that one site may feed: more would make its observables too dear to read


class Part(NamedTuple):
    system: OpenSystem  # which has no particle-hole symmetry of its own
    orbitals: Complex[np.ndarray, "center own"]
    ports: Complex[np.ndarray, "M own_M"]

    def project(self, whole: OpenSystem, states: States) -> States:
        amplitudes, fields = states.amplitudes @ self.orbitals.conj(), whole.full_fields(states) @ self.ports.conj()
        return States(states.energies, amplitudes, fields)


def heaviest(system: OpenSystem, parts: Sequence[OpenSystem]) -> OpenSystem:
    """The largest problem that has to be run."""
    return max(parts, key=lambda one: one.size, default=system)


def independent_parts(system: OpenSystem, couplings: Sequence[Any], contacts: Sequence[Any]) -> list[Part]:
    """Those that hold electrons, or none if the junction does not split.

    The center's Hamiltonian is at all times a sum of `couplings`, and its contacts one of `contacts`. Both are sparse.
    """
    if any(lead.all_ends.energies.size for lead in system.reservoirs):
        return []
    couplings = [one / abs(one).max() for one in couplings]
    sectors = [(sector, ports) for lead, ports in zip(system.reservoirs, system.ports) for sector in lead.sectors]
    # A sector of a lead joins all that it touches.
    touches = [
        np.hstack([one[ports].conj().T @ dagger(own.lead.contact) for one in contacts]) for own, ports in sectors
    ]
    if not touches:
        return []
    for vectors in (_generic_vectors(couplings, touches), np.eye(system.size)):
        labels, owners = _connected(vectors, couplings, touches)
        if len(set(owners)) < 2:
            continue
        bases = {k: _localised(vectors[:, labels == k]) for k in np.unique(owners)}
        is_closed = all(_holds(basis, one @ basis) for basis in bases.values() for one in couplings)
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
    for one in couplings:
        mixture += rng.uniform(1, 2) * one.toarray()
    for one in touches:
        mixture += rng.uniform(1, 2) * one @ dagger(one)
    blocks = [one + dagger(one) for one in (mixture[:half, :half], mixture[half:, half:])]
    return scipy.linalg.block_diag(*(np.linalg.eigh(one if one.imag.any() else one.real)[1] for one in blocks))


def _connected(
    vectors: np.ndarray, couplings: Sequence[Any], touches: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The part of each vector, and that of each sector."""
    joined = np.any([np.abs(dagger(vectors) @ (one @ vectors)) > _JOINED for one in couplings], axis=0)
    weights = np.array([np.abs(dagger(vectors) @ one).max(axis=1) for one in touches])
    for own in weights:
        joined[own.argmax()] |= own > _JOINED
    labels = scipy.sparse.csgraph.connected_components(joined, directed=False)[1]
    owners = labels[weights.argmax(axis=1)]
    # What no lead touches joins a part that has a lead, and if possible not one of holes alone, which need not be run.
    has_electrons = np.isin(labels, labels[: len(labels) // 2])
    for kind in (True, False):
        host = owners[np.argmax(has_electrons[weights.argmax(axis=1)] == kind)]
        labels[~np.isin(labels, owners) & (has_electrons == kind)] = host
    return labels, owners


def _holds(basis: np.ndarray, vectors: np.ndarray) -> bool:
    return bool(np.abs(vectors - basis @ (dagger(basis) @ vectors)).max() <= ROUNDING)


def _localised(vectors: np.ndarray) -> np.ndarray:
    """The orthonormal basis of their span that lies closest to single orbitals."""
    pivots = np.sort(scipy.linalg.qr(dagger(vectors), mode="r", pivoting=True)[1][: vectors.shape[1]])
    basis = vectors @ scipy.linalg.polar(dagger(vectors[pivots]))[0]
    return np.where(np.abs(basis) > ROUNDING, basis, 0)


def _part(system: OpenSystem, orbitals: np.ndarray, sectors: list[Sector]) -> Part:
    reservoirs, columns = [], []
    for whole, ports in zip(system.reservoirs, system.ports):
        if own := [one for one in whole.sectors if one in sectors]:
            basis = _localised(scipy.linalg.orth(dagger(np.vstack([one.lead.contact for one in own]))))
            own = [replace(one, lead=replace(one.lead, contact=one.lead.contact @ basis)) for one in own]
            lead = replace(whole.lead, contact=dagger(basis) @ system.contacts[ports] @ orbitals)
            spectrum = joint_spectrum(lead, [one.spectrum for one in own])
            reservoirs.append(Reservoir(lead, spectrum, EndStates.none(lead), tuple(own)))
            columns.append(np.eye(len(system.contacts))[:, ports] @ basis)
    hamiltonian = scipy.sparse.csr_array(dagger(orbitals) @ (system.nambu.sparse @ orbitals))
    nambu = replace(system.nambu, sparse=hamiltonian, leads=tuple(one.lead for one in reservoirs))
    return Part(OpenSystem(nambu, reservoirs), orbitals, np.hstack(columns))
