"""A junction as the independent problems that a conserved quantity splits it into.

That may be the charge, if nothing pairs, or a spin, the parity under a mirror, or the transverse wave in a clean strip.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Complex

from jaxbdg.arrays import dagger
from jaxbdg.stationary.bands import joint_spectrum
from jaxbdg.stationary.end_states import EndStates
from jaxbdg.stationary.open_system import OpenSystem, States
from jaxbdg.stationary.reservoir import Reservoir, Sector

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


def heaviest(system: OpenSystem, parts: Sequence[Part]) -> OpenSystem:
    """The largest problem that has to be run."""
    return max((part.system for part in parts), key=lambda one: one.size, default=system)


def independent_parts(system: OpenSystem, couplings: Sequence[Any], contacts: Sequence[Any]) -> list[Part]:
    """Those that hold electrons, or none if the junction does not split.

    The center's Hamiltonian is at all times a sum of `couplings`, and its contacts one of `contacts`. Both are sparse.
    """
    if system.size > system.center:  # the leads' end states
        return []
    # A sector of a lead joins all that it touches.
    touches = [
        np.hstack([contact[ports].conj().T @ dagger(sector.lead.contact) for contact in contacts])
        for lead, ports in zip(system.reservoirs, system.ports)
        for sector in lead.sectors
    ]
    bases = _invariant_bases(couplings, touches)
    if len(bases) < 2 or max(np.count_nonzero(basis, axis=1).max() for basis in bases) > _MOST_MIXED:
        return []
    owners = [int(np.argmax([np.linalg.norm(dagger(basis) @ touch) for basis in bases])) for touch in touches]
    images = [(basis, one @ basis) for basis in bases for one in couplings] + [
        *zip((bases[k] for k in owners), touches)
    ]
    if any(
        np.abs(image - basis @ (dagger(basis) @ image)).max() > ROUNDING * max(system.norm, 1)
        for basis, image in images
    ):
        return []
    sectors = [sector for lead in system.reservoirs for sector in lead.sectors]
    return [
        _part(system, basis, [sector for sector, owner in zip(sectors, owners) if owner == k])
        for k, basis in enumerate(bases)
        if basis[: system.nambu.sites].any()
    ]


def _invariant_bases(couplings: Sequence[Any], touches: list[np.ndarray]) -> list[np.ndarray]:
    """Each eigenvector of a generic mixture of the operators lies in one part. The operators then tell in which."""
    rng, size = np.random.default_rng(0), couplings[0].shape[0]
    couplings = [one / abs(one).max() for one in couplings]
    touches = [one / np.abs(one).max() for one in touches]
    charge = np.repeat([1.0, -1.0], size // 2)
    mixture = np.zeros((size, size), complex)
    mixture += sum(rng.uniform(1, 2) * one.toarray() for one in couplings)
    mixture += sum(rng.uniform(1, 2) * one @ dagger(one) for one in touches)
    mixture += dagger(mixture)
    blocks = [mixture[charge == one][:, charge == one] for one in (1, -1)]
    vectors = scipy.linalg.block_diag(*(np.linalg.eigh(one if one.imag.any() else one.real)[1] for one in blocks))

    joined = np.zeros((size, size), bool)
    for one in couplings:
        joined |= np.abs(dagger(vectors) @ (one @ vectors)) > _JOINED
    for one in touches:
        touched = np.flatnonzero(np.abs(dagger(vectors) @ one).max(axis=1) > _JOINED)
        joined[touched[0], touched] = True
    count, labels = scipy.sparse.csgraph.connected_components(joined, directed=False)
    # Levels that no lead touches would each be a part. They join the smallest one that has a lead.
    is_open = np.isin(labels, labels[[np.abs(dagger(vectors) @ one).max(axis=1).argmax() for one in touches]])
    sizes = np.bincount(labels[is_open], minlength=count)
    labels[~is_open] = np.where(sizes, sizes, np.inf).argmin()
    groups = [vectors[:, labels == k] for k in np.unique(labels)]
    return [_localised(group) for group in groups] if len(groups) > 1 else groups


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
