"""The states that a lead binds at its end: the real poles of its surface Green's function g(E).

Near one of them g ≈ R / (E - ε). A rational fit between the band edges finds candidates. Each is then verified and
polished on a ring of real energies around it, from which (E - ε) g is interpolated to the pole.
"""

import warnings
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Complex, Float

from jaxbdg._util.arrays import dagger, distinct, lagrange_weights
from jaxbdg.leads import surface
from jaxbdg.leads.bands import SAME_FLAT, Spectrum, spectrum
from jaxbdg.leads.sectors import hole_image, identity, once_per_cell
from jaxbdg.system.nambu import PeriodicLead, WideLead

RING = np.array([-4.0, -3, -2, -1, 1, 2, 3, 4])  # where a function is sampled to be interpolated across a pole
_UNREACHED = 1e-10  # a response whose phase is smaller belongs to waves that no open channel reaches
_LEAST_WEIGHT = 1e-11  # of an end state on the first cell, and its largest width over the energy range
_RANK = 1e-10  # of a residue's largest eigenvalue: a smaller one is rounding
_RADIUS = 5e-3  # of the distance to the next singularity. Interpolation on the ring is then good to rounding.
_SAME_POLE, _NO_ROOM = 1e-9, 1e-7  # of the energy range: closer poles are one, and a narrower interval holds none
# The rational fit. Its poles are verified afterwards, so these need only be generous.
_SAMPLES, _OFF_CENTER = 60, 0.43  # between two edges, and an offset that keeps them off symmetric energies
_MIDDLE, _FEW = np.s_[27:28], np.s_[3::8]  # of those samples: one near the middle, and a few for a quick test
_FIT_ERROR, _MOST_TERMS = 1e-10, 28
_OFF_AXIS, _OFF_EDGE = 1e-5, 1e-4  # in the angle: a pole further off the axis, or nearer to an edge, is the fit's own
_LEAST_RESIDUE = 1e-9  # of the typical g: a smaller one is the fit's own too


class EndStates(NamedTuple):
    """The e end states of a lead, as its m ports feel them."""

    energies: Float[np.ndarray, " e"]
    couplings: Complex[np.ndarray, "m e"]  # the full self-energy adds Σ coupling coupling† / (E - energy)
    radii: Float[np.ndarray, " e"]  # of the rings around them

    @classmethod
    def none(cls, lead: PeriodicLead | WideLead) -> "EndStates":
        """An empty set of end states, in the shapes of this lead."""
        return cls(np.zeros(0), np.zeros((len(lead.contact), 0)), np.zeros(0))

    def self_energy(self, z: Complex[np.ndarray, " k"]) -> Complex[np.ndarray, "k m m"]:
        """Their part of the self-energy, Σ coupling coupling† / (z - energy)."""
        return (self.couplings / (z[:, None, None] - self.energies)) @ dagger(self.couplings)


class _Pole(NamedTuple):
    """A verified pole of g, and the radius of the ring on which it was found."""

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
    """The end states of one sector that its contact feels. A residue of rank r stands for r of them."""
    energies: list[float] = []
    couplings: list[np.ndarray] = []
    radii: list[float] = []
    if isinstance(lead, PeriodicLead) and not surface.is_simple_chain(lead) and lead.coupling.any():
        holes, floor = hole_image(lead), _LEAST_WEIGHT * np.linalg.norm(lead.coupling, 2) ** 2
        is_image = identity(holes) < identity(lead)
        for energy, residue, radius in _poles(holes if is_image else lead):
            energy, residue = (0.0 - energy, residue.conj()) if is_image else (energy, residue)
            strengths, vectors = np.linalg.eigh(dagger(lead.coupling) @ residue @ lead.coupling)
            kept = strengths > max(floor, _RANK * strengths.max())
            couplings += list((vectors[:, kept] * np.sqrt(strengths[kept])).T)
            energies += [energy] * kept.sum()
            radii += [radius] * kept.sum()
    columns = np.array(couplings, complex).reshape(len(energies), len(lead.contact)).T
    return EndStates(np.array(energies), columns, np.array(radii))


@once_per_cell
def _poles(lead: PeriodicLead) -> list[_Pole]:
    """All real poles of a cell's surface Green's function."""
    bands, poles = spectrum(lead), []
    candidates = _candidates(lead, bands)
    for guess in candidates:
        others = np.concatenate([bands.edges, candidates[candidates != guess]])
        poles.append(_polished(lead, guess, _RADIUS * np.abs(others - guess).min(initial=surface.energy_range(lead))))
    return [pole for pole in poles if pole is not None]


def _candidates(lead: PeriodicLead, bands: Spectrum) -> Float[np.ndarray, " candidates"]:
    """The energies at which g may have a pole: flat bands, and the real poles of a fit between neighbouring edges.

    The fit is a rational one, in the angle that removes the square roots at both edges. Inside a continuum it is made
    only where a level can be trapped, and around the energy 0, to which a symmetry may pin one.
    """
    size = surface.energy_range(lead)
    candidates = []
    angles = np.pi * np.sin(np.pi / 2 * (np.arange(_SAMPLES) + _OFF_CENTER) / _SAMPLES) ** 2
    points = distinct(np.concatenate([bands.edges, bands.flat]), SAME_FLAT * size)
    for low, high in zip(points[:-1], points[1:]):
        if high - low < _NO_ROOM * size:
            continue
        energies = low + (high - low) * np.sin(angles / 2) ** 2
        if bands.holds(energies[_MIDDLE])[0] and not low < 0 < high and not _may_hold_pole(lead, energies[_FEW]):
            continue
        usable = np.minimum(energies - low, high - energies) > _SAME_POLE * size
        trace = np.trace(surface.surface_green(lead, energies[usable] + 0j), axis1=1, axis2=2)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # each pole is verified afterwards
            # Its own removal of spurious poles would load scipy.stats, which takes longer than all fits.
            fit = scipy.interpolate.AAA(angles[usable], trace, rtol=_FIT_ERROR, max_terms=_MOST_TERMS, clean_up=False)
        poles, residues = fit.poles(), fit.residues()
        real = (np.abs(poles.imag) < _OFF_AXIS) & (poles.real > _OFF_EDGE) & (poles.real < np.pi - _OFF_EDGE)
        real &= residues.real > _LEAST_RESIDUE * np.median(np.abs(trace))
        candidates += list(low + (high - low) * np.sin(poles[real].real / 2) ** 2)
    energies = np.array(candidates)
    energies = np.concatenate(
        [energies[(np.abs(energies[:, None] - bands.flat) > _NO_ROOM * size).all(axis=1)], bands.flat]
    )
    return distinct(np.where(np.abs(energies) < _SAME_POLE * size, 0, energies), _SAME_POLE * size)


def _may_hold_pole(lead: PeriodicLead, energies: Float[np.ndarray, " k"]) -> bool:
    """Whether the part of g that does not radiate rises anywhere between these energies. It falls, except at a pole."""
    dark = unreached(surface.surface_green(lead, energies[3:4] + 0j)[0])
    if not dark.size:
        return False
    changes = np.diff(dagger(dark) @ surface.surface_green(lead, energies + 0j) @ dark, axis=0)
    return bool(np.linalg.eigvalsh(changes + dagger(changes)).max() > 0)


def _polished(lead: PeriodicLead, energy: float, radius: float) -> _Pole | None:
    """The pole near `energy`, or None if it is a false one.

    The residue is (E - ε) g at the center of the ring, and the shift of the pole is (E - ε)² g there, over the residue.
    """
    weights = lagrange_weights(RING, np.zeros(()))
    offsets = radius * RING + 1j * surface.infinitesimal(lead)
    for _ in range(4):
        samples = surface.surface_green(lead, energy + radius * RING + 0j)
        residue = np.tensordot(weights * offsets, samples, 1)
        if np.trace(residue).real < _LEAST_WEIGHT:
            return None
        shift = np.trace(np.tensordot(weights * offsets**2, samples, 1)) / np.trace(residue)
        if abs(shift) > radius / 2:
            return None
        energy += shift.real
    if abs(shift.imag) > _LEAST_WEIGHT * surface.energy_range(lead):  # a narrow resonance of the lead's own continuum
        return None
    return _Pole(energy, (residue + dagger(residue)) / 2, radius)
