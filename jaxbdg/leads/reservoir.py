"""A lead as the center sees it: a self-energy without poles, and the end states that the poles stand for.

A lead that is cut off can bind states at its end (a Majorana mode, a dimerised chain, a flat band). Treating them as
extra orbitals keeps every later search free of poles, and finds bound states that have no weight in the center.
Dynes broadening damps them, and then they stay in the self-energy. Sectors know nothing of it.
"""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Complex

from jaxbdg._util.arrays import dagger, lagrange_weights
from jaxbdg.leads import surface
from jaxbdg.leads.bands import Spectrum, joint_spectrum, spectrum
from jaxbdg.leads.end_states import RING, EndStates, end_states
from jaxbdg.leads.sectors import sectors
from jaxbdg.system.nambu import PeriodicLead, WideLead


@dataclass(frozen=True, eq=False)
class Sector:
    """One of the independent parts of a lead. Its contact acts on the ports of the whole lead."""

    lead: PeriodicLead | WideLead
    spectrum: Spectrum
    ends: EndStates

    def self_energy(self, z: Complex[np.ndarray, " k"]) -> Complex[np.ndarray, "k m m"]:
        values = self._subtracted(z)
        for energy, radius in set(zip(self.ends.energies, self.ends.radii)):
            near = np.abs(z - energy) < radius
            if near.any():  # the subtraction loses its digits there
                weights = lagrange_weights(RING, (z[near] - energy) / radius)
                values[near] = np.tensordot(weights, self._subtracted(energy + radius * RING + 0j), 1)
        return values

    def decaying_part(self, z: Complex[np.ndarray, " k"]) -> Complex[np.ndarray, "k m m"]:
        """The self-energy less its limit at infinity."""
        return self.self_energy(z) - _at_infinity(self.lead)

    def _subtracted(self, z: np.ndarray) -> np.ndarray:
        return surface.self_energy(self.lead, z) - self.ends.self_energy(z + 1j * surface.infinitesimal(self.lead))


@dataclass(frozen=True, eq=False)
class Reservoir:
    lead: PeriodicLead | WideLead
    spectrum: Spectrum
    all_ends: EndStates
    sectors: tuple[Sector, ...]  # those with a continuum that the contact feels

    @property
    def ends(self) -> EndStates:
        """Those that are orbitals."""
        return EndStates.none(self.lead) if self.lead.dynes else self.all_ends

    @property
    def at_infinity(self) -> Complex[np.ndarray, "m m"]:
        """The limit of the self-energy."""
        return _at_infinity(self.lead)

    def self_energy(self, z: Complex[np.ndarray, " k"]) -> Complex[np.ndarray, "k m m"]:
        """The part of the self-energy that is due to the continuum."""
        z, size = np.asarray(z, complex) + 1j * self.lead.dynes, len(self.lead.contact)
        if isinstance(self.lead, WideLead) and self.sectors:  # its closed form serves all sites at once
            return surface.self_energy(self.lead, z)
        found = self.all_ends.self_energy(z) if self.lead.dynes else np.zeros((len(z), size, size), complex)
        if self.sectors:
            fields = np.concatenate([one.self_energy(z) @ one.lead.contact for one in self.sectors], axis=1)
            found += dagger(np.vstack([one.lead.contact for one in self.sectors])) @ fields
        return found


def _at_infinity(lead: PeriodicLead | WideLead) -> np.ndarray:
    return np.eye(len(lead.contact)) * (-0.5j * lead.gamma if isinstance(lead, WideLead) else 0j)


def reservoir(lead: PeriodicLead | WideLead, splits_ends: bool = True) -> Reservoir:
    """Away from the real axis, the end states can stay in the self-energy."""
    parts: list[PeriodicLead | WideLead]
    if isinstance(lead, WideLead):
        ports = np.eye(len(lead.contact))
        parts = [replace(lead, contact=ports[own], pairing=lead.pairing[np.ix_(own, own)]) for own in lead.joined_ports]
    else:
        parts = [part for part, _ in sectors(lead)]
    whole = joint_spectrum(lead, [spectrum(part) for part in parts])
    found = [_sector(part) if splits_ends else Sector(part, spectrum(part), EndStates.none(part)) for part in parts]
    felt = tuple(one for one in found if one.lead.contact.size and (one.spectrum.bands.size or not splits_ends))
    ends = EndStates(
        np.concatenate([one.ends.energies for one in found]),
        np.hstack([dagger(one.lead.contact) @ one.ends.couplings for one in found]),
        np.concatenate([one.ends.radii for one in found]),
    )
    return Reservoir(lead, whole, ends, felt)


def _sector(lead: PeriodicLead | WideLead) -> Sector:
    found = Sector(lead, spectrum(lead), end_states(lead))
    if isinstance(lead, PeriodicLead) and not found.spectrum.bands.size:  # then the end states are all that there is
        strength = np.linalg.norm(lead.coupling) ** 2
        if abs(np.linalg.norm(found.ends.couplings) ** 2 - strength) > 1e-7 * strength:
            raise ValueError(f"Lead {lead.name!r} has flat bands whose states were not all found. Give them a width.")
    return found
