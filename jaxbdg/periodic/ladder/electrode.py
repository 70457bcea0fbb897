"""An electrode as a part of its lead, so that the ladder can cut the junction at the electrode's border.

With the electrode's Hamiltonian H, its lead's contact V, and the hoppings T from the rest of the center into it, that
rest sees the self-energy T† (z - H - V† Σ V)⁻¹ T.
"""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Complex

from jaxbdg._util.arrays import dagger
from jaxbdg._util.sparse import has_entries
from jaxbdg.leads.end_states import EndStates
from jaxbdg.leads.reservoir import Reservoir
from jaxbdg.stationary.open_system import OpenSystem
from jaxbdg.system.nambu import Nambu, PeriodicLead

_AT_ONCE = 2**21  # numbers in the matrices of a batch of energies. It bears only on memory.


@dataclass(frozen=True, eq=False)
class _BehindElectrode(Reservoir):
    """A lead as the rest of the center sees it through its electrode. It has the bands of the `inner` one."""

    inner: Reservoir
    hamiltonian: Complex[np.ndarray, "e e"]
    inner_contact: Complex[np.ndarray, "inner_ports e"]
    hoppings: Complex[np.ndarray, "e m"]

    def self_energy(self, z: Complex[np.ndarray, " k"]) -> Complex[np.ndarray, "k m m"]:
        size, sigmas = len(self.hamiltonian), []
        for own in np.array_split(z, 1 + len(z) * size**2 // _AT_ONCE):
            of_lead = dagger(self.inner_contact) @ self.inner.self_energy(own) @ self.inner_contact
            inverse = own[:, None, None] * np.eye(size) - self.hamiltonian - of_lead
            sigmas.append(dagger(self.hoppings) @ np.linalg.solve(inverse, self.hoppings[None]))
        return np.concatenate(sigmas)


def can_fold(nambu: Nambu, name: str) -> bool:
    """Whether a lead has no electrode, or one that lies between it and all else, and that only hoppings leave."""
    is_own, index = np.isin(np.arange(nambu.sites), nambu.electrodes.get(name, ())), nambu.lead_names.index(name)
    if not is_own.any():
        return True
    touches = [lead.contact[:, : nambu.sites][:, is_own ^ (k == index)].any() for k, lead in enumerate(nambu.leads)]
    own, others = np.flatnonzero(is_own), np.flatnonzero(~is_own)
    is_joined, is_paired = (has_entries(nambu.sparse[own][:, others + first]) for first in (0, nambu.sites))
    return is_joined and not (any(touches) or is_paired or nambu.fillings[index].mu)


def with_electrode_folded(system: OpenSystem, name: str) -> OpenSystem:
    """An unsplit system without the electrode of this lead in its center, which `can_fold`."""
    nambu, index = system.nambu, system.nambu.lead_names.index(name)
    is_own = np.isin(np.arange(system.center) % nambu.sites, nambu.electrodes.get(name, ()))
    if not is_own.any():
        return system
    own, rest, inner = np.flatnonzero(is_own), np.flatnonzero(~is_own), system.reservoirs[index]
    leaving = nambu.sparse[own][:, rest]
    ports = np.unique(leaving.nonzero()[1])  # as many holes as electrons, which come first
    hamiltonian, hoppings = nambu.sparse[own][:, own].toarray(), leaving[:, ports].toarray()
    leads = [replace(lead, contact=lead.contact[:, rest]) for lead in nambu.leads]
    leads[index] = PeriodicLead(
        name, np.equal.outer(ports, range(len(rest))) + 0j, hamiltonian, 0 * hamiltonian, hoppings, inner.lead.dynes
    )
    reservoirs = [replace(reservoir, lead=lead) for reservoir, lead in zip(system.reservoirs, leads)]
    given = leads[index], inner.spectrum, EndStates.none(leads[index]), inner.sectors
    reservoirs[index] = _BehindElectrode(*given, inner, hamiltonian, inner.lead.contact[:, own], hoppings)
    return OpenSystem(replace(nambu, sparse=nambu.sparse[rest][:, rest], leads=tuple(leads), electrodes={}), reservoirs)
