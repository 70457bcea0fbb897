"""The states that a lead binds at its end: the real poles of its surface Green's function."""

import warnings
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Complex, Float

from jaxbdg._util.arrays import dagger, distinct, lagrange_weights
from jaxbdg.leads import surface
from jaxbdg.leads.bands import Spectrum, spectrum
from jaxbdg.leads.sectors import hole_image, identity, once_per_cell
from jaxbdg.system.nambu import PeriodicLead, WideLead

RING = np.array([-4.0, -3, -2, -1, 1, 2, 3, 4])  # where a function is sampled to be interpolated across a pole
_UNREACHED = 1e-10  # a response whose phase is smaller belongs to waves that no open channel reaches


class EndStates(NamedTuple):
    energies: Float[np.ndarray, " e"]
    couplings: Complex[np.ndarray, "m e"]  # the full self-energy adds Σ coupling coupling† / (E - energy)
    radii: Float[np.ndarray, " e"]  # of the rings around them

    @classmethod
    def none(cls, lead: PeriodicLead | WideLead) -> "EndStates":
        return cls(np.zeros(0), np.zeros((len(lead.contact), 0)), np.zeros(0))

    def self_energy(self, z: Complex[np.ndarray, " k"]) -> Complex[np.ndarray, "k m m"]:
        return (self.couplings / (z[:, None, None] - self.energies)) @ dagger(self.couplings)


class _Pole(NamedTuple):
    energy: float
    residue: Complex[np.ndarray, "c c"]
    radius: float


def unreached(green: Complex[np.ndarray, "m m"]) -> Complex[np.ndarray, "m dark"]:
    """A basis of the part of a Green's function that does not radiate.

    A symmetry that hides a level from the open channels does so at every energy between two band edges.
    """
    responses, vectors = np.linalg.eig(green)
    return np.linalg.qr(vectors[:, np.abs(responses.imag) <= _UNREACHED * np.abs(responses)])[0]


def end_states(lead: PeriodicLead | WideLead) -> EndStates:
    """Those of one sector that the contact feels."""
    energies: list[float] = []
    couplings: list[np.ndarray] = []
    radii: list[float] = []
    if isinstance(lead, PeriodicLead) and not surface.is_simple_chain(lead) and lead.coupling.any():
        holes, floor = hole_image(lead), 1e-11 * np.linalg.norm(lead.coupling, 2) ** 2
        is_image = identity(holes) < identity(lead)
        for energy, residue, radius in _poles(holes if is_image else lead):
            energy, residue = (0.0 - energy, residue.conj()) if is_image else (energy, residue)
            strengths, vectors = np.linalg.eigh(dagger(lead.coupling) @ residue @ lead.coupling)
            kept = strengths > max(floor, 1e-10 * strengths.max())
            couplings += list((vectors[:, kept] * np.sqrt(strengths[kept])).T)
            energies += [energy] * kept.sum()
            radii += [radius] * kept.sum()
    columns = np.array(couplings, complex).reshape(len(energies), len(lead.contact)).T
    return EndStates(np.array(energies), columns, np.array(radii))


@once_per_cell
def _poles(lead: PeriodicLead) -> list[_Pole]:
    found, poles = spectrum(lead), []
    candidates = _candidates(lead, found)
    for guess in candidates:
        others = np.concatenate([found.edges, candidates[candidates != guess]])
        poles.append(_polished(lead, guess, 5e-3 * np.abs(others - guess).min(initial=surface.energy_range(lead))))
    return [pole for pole in poles if pole is not None]


def _candidates(lead: PeriodicLead, found: Spectrum) -> np.ndarray:
    """Flat bands, and the real poles of a rational fit between neighbouring edges.

    It is made in the angle that removes both square roots. Inside a continuum it is made only where a level can be
    trapped, and at the energy 0, to which a symmetry may pin one.
    """
    size = surface.energy_range(lead)
    candidates = []
    angles = np.pi * np.sin(np.pi / 2 * (np.arange(60) + 0.43) / 60) ** 2
    points = distinct(np.concatenate([found.edges, found.flat]), 1e-12 * size)
    for low, high in zip(points[:-1], points[1:]):
        if high - low < 1e-7 * size:
            continue
        energies = low + (high - low) * np.sin(angles / 2) ** 2
        if found.holds(energies[27:28])[0] and not low < 0 < high and not _may_hold_pole(lead, energies[3::8]):
            continue
        usable = np.minimum(energies - low, high - energies) > 1e-9 * size
        trace = np.trace(surface.surface_green(lead, energies[usable] + 0j), axis1=1, axis2=2)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # each pole is verified afterwards
            fit = scipy.interpolate.AAA(angles[usable], trace, rtol=1e-10, max_terms=28)
        poles, residues = fit.poles(), fit.residues()
        real = (np.abs(poles.imag) < 1e-5) & (poles.real > 1e-4) & (poles.real < np.pi - 1e-4)
        real &= residues.real > 1e-9 * np.median(np.abs(trace))
        candidates += list(low + (high - low) * np.sin(poles[real].real / 2) ** 2)
    energies = np.array(candidates)
    energies = np.concatenate(
        [energies[(np.abs(energies[:, None] - found.flat) > 1e-7 * size).all(axis=1)], found.flat]
    )
    return distinct(np.where(np.abs(energies) < 1e-9 * size, 0, energies), 1e-9 * size)


def _may_hold_pole(lead: PeriodicLead, energies: np.ndarray) -> bool:
    """The part of the Green's function that does not radiate falls with the energy, except across a pole."""
    dark = unreached(surface.surface_green(lead, energies[3:4] + 0j)[0])
    if not dark.size:
        return False
    changes = np.diff(dagger(dark) @ surface.surface_green(lead, energies + 0j) @ dark, axis=0)
    return bool(np.linalg.eigvalsh(changes + dagger(changes)).max() > 0)


def _polished(lead: PeriodicLead, energy: float, radius: float) -> _Pole | None:
    """None if the pole is a false one."""
    weights = lagrange_weights(RING, np.zeros(()))
    offsets = radius * RING + 1j * surface.infinitesimal(lead)
    for _ in range(4):
        samples = surface.surface_green(lead, energy + radius * RING + 0j)
        residue = np.tensordot(weights * offsets, samples, 1)
        if np.trace(residue).real < 1e-11:
            return None
        shift = np.trace(np.tensordot(weights * offsets**2, samples, 1)) / np.trace(residue)
        if abs(shift) > radius / 2:
            return None
        energy += shift.real
    if abs(shift.imag) > 1e-11 * surface.energy_range(lead):  # a narrow resonance of the lead's own continuum
        return None
    return _Pole(energy, (residue + dagger(residue)) / 2, radius)
