"""A lead as the center sees it: a self-energy without poles, and the end states that the poles stand for.

A lead that is cut off can bind states at its end (a Majorana mode, a dimerised chain, a flat band). Treating them as
extra orbitals keeps every later search free of poles, and finds bound states that have no weight in the center.
"""

import warnings
from dataclasses import dataclass

import numpy as np
import scipy
from jaxtyping import Complex, Float

from jaxbdg.arrays import dagger
from jaxbdg.stationary import surface
from jaxbdg.stationary.bands import Spectrum, distinct, spectrum
from jaxbdg.system.nambu import PeriodicLead, WideLead

_RING = np.array([-4.0, -3, -2, -1, 1, 2, 3, 4])  # where a function is sampled to be interpolated across a pole


def lagrange_weights(nodes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Interpolation weights (..., nodes) for `points` (...) from `nodes` (..., nodes)."""
    others = ~np.eye(nodes.shape[-1], dtype=bool)
    spacing = np.where(others, nodes[..., :, None] - nodes[..., None, :], 1)
    return np.where(others, (points[..., None] - nodes)[..., None, :] / spacing, 1).prod(axis=-1)


@dataclass(frozen=True, eq=False)
class Reservoir:
    lead: PeriodicLead | WideLead
    spectrum: Spectrum
    end_energies: Float[np.ndarray, " e"]
    end_couplings: Complex[np.ndarray, "m e"]  # the full self-energy adds Σ coupling coupling† / (E - energy)
    end_radii: Float[np.ndarray, " e"]

    @property
    def at_infinity(self) -> Complex[np.ndarray, "m m"]:
        """The limit of the self-energy."""
        return np.eye(len(self.lead.contact)) * (-0.5j * self.lead.gamma if isinstance(self.lead, WideLead) else 0j)

    def self_energy(self, z: Complex[np.ndarray, " k"]) -> Complex[np.ndarray, "k m m"]:
        """The part of the self-energy that is due to the continuum."""
        z = np.asarray(z, complex)
        values = self._subtracted(z)
        for energy, radius in set(zip(self.end_energies, self.end_radii)):
            near = np.abs(z - energy) < radius
            if near.any():  # the subtraction loses its digits there
                weights = lagrange_weights(_RING, (z[near] - energy) / radius)
                values[near] = np.tensordot(weights, self._subtracted(energy + radius * _RING + 0j), 1)
        return values

    def _subtracted(self, z: np.ndarray) -> np.ndarray:
        size = len(self.lead.contact)
        if not self.spectrum.bands.size:
            return np.zeros((len(z), size, size), complex)
        values = surface.self_energy(self.lead, z)
        if self.end_energies.size:
            poles = 1 / (z[:, None] + 1j * surface.infinitesimal(self.lead) - self.end_energies)
            values -= (self.end_couplings * poles[:, None]) @ dagger(self.end_couplings)
        return values


def reservoir(lead: PeriodicLead | WideLead) -> Reservoir:
    found = spectrum(lead)
    energies: list[float] = []
    couplings: list[np.ndarray] = []
    radii: list[float] = []
    if isinstance(lead, PeriodicLead) and not surface.is_simple_chain(lead) and lead.coupling.any():
        candidates = _pole_candidates(lead, found)
        for guess in candidates:
            others = np.concatenate([found.edges, candidates[candidates != guess]])
            radius = 5e-3 * np.abs(others - guess).min(initial=surface.energy_range(lead))
            energy, vectors = _residue(lead, guess, radius)
            energies += [energy] * len(vectors)
            radii += [radius] * len(vectors)
            couplings += list(vectors)
    columns = np.array(couplings, complex).reshape(len(energies), len(lead.contact)).T
    if isinstance(lead, PeriodicLead) and not found.bands.size:  # then the end states are all that there is
        strength = np.linalg.norm(lead.coupling) ** 2
        if abs(np.linalg.norm(columns) ** 2 - strength) > 1e-7 * strength:
            raise ValueError(
                f"Lead {lead.name!r} has only flat bands, whose states were not all found. Give them a width."
            )
    return Reservoir(lead, found, np.array(energies), columns, np.array(radii))


def _pole_candidates(lead: PeriodicLead, found: Spectrum) -> np.ndarray:
    """Real poles of a rational fit between neighbouring edges, in the angle that removes both square roots."""
    size = surface.energy_range(lead)
    candidates = []
    angles = np.pi * np.sin(np.pi / 2 * (np.arange(60) + 0.43) / 60) ** 2
    points = distinct(np.concatenate([found.edges, found.flat]), 1e-12 * size)
    for low, high in zip(points[:-1], points[1:]):
        if low >= 0 or high - low < 1e-7 * size:
            continue
        energies = low + (high - low) * np.sin(angles / 2) ** 2
        usable = np.minimum(energies - low, high - energies) > 1e-9 * size
        trace = np.trace(surface.self_energy(lead, energies[usable] + 0j), axis1=1, axis2=2)
        if usable.sum() < 8 or not trace.any():
            continue
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # each pole is verified afterwards
            fit = scipy.interpolate.AAA(angles[usable], trace, rtol=1e-10, max_terms=28)
        poles, residues = fit.poles(), fit.residues()
        real = (np.abs(poles.imag) < 1e-5) & (poles.real > 1e-4) & (poles.real < np.pi - 1e-4)
        real &= residues.real > 1e-9 * np.median(np.abs(trace))
        candidates += list(low + (high - low) * np.sin(poles[real].real / 2) ** 2)
    sizes = np.abs(candidates)
    sizes = sizes[(np.abs(sizes[:, None] - found.flat) > 1e-7 * size).all(axis=1)]
    sizes = distinct(np.concatenate([sizes, np.abs(found.flat)]), 1e-9 * size)
    sizes[sizes < 1e-9 * size] = 0
    return np.unique(np.concatenate([-sizes, sizes]))


def _residue(lead: PeriodicLead, energy: float, radius: float) -> tuple[float, np.ndarray]:
    """The polished energy of a pole and the vectors that make up its residue, of which a false pole has none."""
    weights = lagrange_weights(_RING, np.zeros(()))
    offsets = radius * _RING + 1j * surface.infinitesimal(lead)
    floor = 1e-11 * np.linalg.norm(lead.coupling, 2) ** 2
    for _ in range(4):
        samples = surface.self_energy(lead, energy + radius * _RING + 0j)
        residue = np.tensordot(weights * offsets, samples, 1)
        if np.trace(residue).real < floor:
            return energy, np.zeros((0, len(residue)))
        shift = np.trace(np.tensordot(weights * offsets**2, samples, 1)) / np.trace(residue)
        if abs(shift) > radius / 2:
            return energy, np.zeros((0, len(residue)))
        energy += shift.real
    if abs(shift.imag) > 1e-11 * surface.energy_range(lead):  # a narrow resonance of the lead's own continuum
        return energy, np.zeros((0, len(residue)))
    strengths, vectors = np.linalg.eigh((residue + dagger(residue)) / 2)
    kept = strengths > max(floor, 1e-10 * strengths.max())
    return energy, (vectors[:, kept] * np.sqrt(strengths[kept])).T
