"""A lead as the center sees it: a self-energy without poles, and the end states that the poles stand for.

A lead that is cut off can bind states at its end (a Majorana mode, a dimerised chain, a flat band). Treating them as
extra orbitals keeps every later search free of poles, and finds bound states that have no weight in the center.
Dynes broadening damps them, and then they stay in the self-energy. Sectors know nothing of it.
"""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Bool, Complex, Float, Num

from jaxbdg._util.arrays import dagger, lagrange_weights
from jaxbdg.leads import surface
from jaxbdg.leads.bands import Spectrum, joint_spectrum, spectrum
from jaxbdg.leads.end_states import RING, EndStates, end_states
from jaxbdg.leads.sectors import sectors
from jaxbdg.system.nambu import PeriodicLead, WideLead, majorana_basis, swapped_halves

_SUM_RULE = 1e-7  # the most by which the end states of flat bands may miss the whole coupling


@dataclass(frozen=True, eq=False)
class Sector:
    """One of the independent leads that a lead is made of. Its contact acts on the ports of the whole lead."""

    lead: PeriodicLead | WideLead
    spectrum: Spectrum
    ends: EndStates

    def self_energy(self, z: Complex[np.ndarray, " k"]) -> Complex[np.ndarray, "k m m"]:
        """Its Σ(z) without the poles of its end states."""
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

    def _subtracted(self, z: Num[np.ndarray, " k"]) -> Complex[np.ndarray, "k m m"]:
        """The same by plain subtraction, which loses its digits near those poles."""
        return surface.self_energy(self.lead, z) - self.ends.self_energy(z + 1j * surface.infinitesimal(self.lead))


@dataclass(frozen=True, eq=False)
class _Merged(Sector):
    """Several sectors as one."""

    parts: tuple[Sector, ...]

    def decaying_part(self, z: Complex[np.ndarray, " k"]) -> Complex[np.ndarray, "k m m"]:
        lifts = [self.lead.contact @ dagger(part.lead.contact) for part in self.parts]
        return np.sum([lift @ part.decaying_part(z) @ dagger(lift) for lift, part in zip(lifts, self.parts)], axis=0)


@dataclass(frozen=True, eq=False)
class Reservoir:
    """A whole lead: where it has states, its end states, and its sectors."""

    lead: PeriodicLead | WideLead
    spectrum: Spectrum
    all_ends: EndStates
    sectors: tuple[Sector, ...]  # those with a continuum that the contact feels

    @property
    def ends(self) -> EndStates:
        """The end states that are treated as orbitals. Damped ones stay in the self-energy."""
        return EndStates.none(self.lead) if self.lead.dynes else self.all_ends

    @property
    def edges(self) -> Float[np.ndarray, " edges"]:
        """The energies at which the self-energy has a square root. Their second half mirrors the first."""
        return self.spectrum.edges

    def holds(self, energies: Float[np.ndarray, " k"]) -> Bool[np.ndarray, " k"]:
        """Whether each of these energies lies in the continuum."""
        return self.spectrum.holds(energies)

    @property
    def at_infinity(self) -> Complex[np.ndarray, "m m"]:
        """The limit of the self-energy at large energies: -i gamma / 2 for a wide band, and otherwise 0."""
        return _at_infinity(self.lead)

    def on_majoranas(self) -> "Reservoir":
        """For a fit in the general form: the lead as one sector, on Majorana ports where Σ(-z*) = -Σ(z)*."""
        lead = replace(self.lead, contact=majorana_basis(swapped_halves(len(self.lead.contact))))
        merged = _Merged(lead, self.spectrum, EndStates.none(self.lead), self.sectors)
        return replace(self, sectors=(merged,) if self.sectors else ())

    def self_energy(self, z: Complex[np.ndarray, " k"]) -> Complex[np.ndarray, "k m m"]:
        """Σ(z + i dynes) without the poles of `ends`, on or above the real axis."""
        z, size = np.asarray(z, complex) + 1j * self.lead.dynes, len(self.lead.contact)
        if isinstance(self.lead, WideLead) and self.sectors:  # its closed form serves all sites at once
            return surface.self_energy(self.lead, z)
        sigma = self.all_ends.self_energy(z) if self.lead.dynes else np.zeros((len(z), size, size), complex)
        if self.sectors:
            fields = np.concatenate([sector.self_energy(z) @ sector.lead.contact for sector in self.sectors], axis=1)
            sigma += dagger(np.vstack([sector.lead.contact for sector in self.sectors])) @ fields
        return sigma


def _at_infinity(lead: PeriodicLead | WideLead) -> Complex[np.ndarray, "m m"]:
    """The limit of a lead's or a sector's self-energy at large energies."""
    return np.eye(len(lead.contact)) * (-0.5j * lead.gamma if isinstance(lead, WideLead) else 0j)


def reservoir(lead: PeriodicLead | WideLead, splits_ends: bool = True) -> Reservoir:
    """Analyses a lead. Unless it `splits_ends`, end states stay in Σ, which is enough off the real axis."""
    sub_leads: list[PeriodicLead | WideLead]
    if isinstance(lead, WideLead):
        ports = np.eye(len(lead.contact))
        sub_leads = [
            replace(lead, contact=ports[joined], pairing=lead.pairing[np.ix_(joined, joined)])
            for joined in lead.joined_ports
        ]
    else:
        sub_leads = [sub_lead for sub_lead, _ in sectors(lead)]
    whole = joint_spectrum(lead, [spectrum(sub_lead) for sub_lead in sub_leads])
    analysed = [
        _sector(sub_lead) if splits_ends else Sector(sub_lead, spectrum(sub_lead), EndStates.none(sub_lead))
        for sub_lead in sub_leads
    ]
    felt = tuple(
        sector for sector in analysed if sector.lead.contact.size and (sector.spectrum.bands.size or not splits_ends)
    )
    ends = EndStates(
        np.concatenate([sector.ends.energies for sector in analysed]),
        np.hstack([dagger(sector.lead.contact) @ sector.ends.couplings for sector in analysed]),
        np.concatenate([sector.ends.radii for sector in analysed]),
    )
    return Reservoir(lead, whole, ends, felt)


def _sector(lead: PeriodicLead | WideLead) -> Sector:
    """One sector with its end states. If it has only flat bands, their sum rule is checked."""
    sector = Sector(lead, spectrum(lead), end_states(lead))
    if isinstance(lead, PeriodicLead) and not sector.spectrum.bands.size:  # then the end states are all that there is
        strength = np.linalg.norm(lead.coupling) ** 2
        if abs(np.linalg.norm(sector.ends.couplings) ** 2 - strength) > _SUM_RULE * strength:
            raise ValueError(f"Lead {lead.name!r} has flat bands whose states were not all found. Give them a width.")
    return sector
