"""The continuum as a few rows at complex energies: the poles of its correlation, with those of the leads' memory.

Two matrix functions are fitted by poles, on a line a distance 1 / duration above the real axis: each lead's Σ(z), and
the Ĉ(z) of `stationary.thermal`.

Both fits are weighted by what an error does to a current, so that one target serves them. An error counts with the
width of the range on which it sits, so less near a band edge. It counts less beyond the energies that the drive
reaches, and more in a gap, where a level can feel it for the whole run. That is only a guess, so its numbers bear on
the count of poles and not on correctness. What the fits really leave is measured, against a pair with a smaller target.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Num

from jaxbdg._util.arrays import dagger
from jaxbdg.leads.fits import by_sector, completed
from jaxbdg.leads.poles import Poles, Samples, realise, sample_line
from jaxbdg.leads.reservoir import Reservoir, Sector
from jaxbdg.stationary.damped import Excess
from jaxbdg.stationary.filled import FilledStates
from jaxbdg.stationary.open_system import OpenSystem
from jaxbdg.stationary.thermal import Continuum, lowest_energy
from jaxbdg.transient.contour.eigenbasis import generator, side_by_side

_SAMPLES_PER_DIGIT = 0.7  # of the target, within the distance to the nearest branch point
_AT_RESONANCE = 0.5  # the spacing, as a fraction of the distance to it: a simple pole needs few samples
_LEAST_DIRECTIONS = 4  # in a sample of the correlation. Fewer are faster to fit, but need more poles.
_NEARLY_ALL = 1.5  # if there are at most so many times more, all are taken, and the fit knows no preferred basis
_MOST_TESTS = 5000  # samples times directions: the Loewner matrix has half as many rows
_LEAD_FALL = 3.5  # beyond the reach, the center answers as E⁻², and the ringing of a band edge fades as (Et)^-1.5
_LASTING = 0.3  # the share of a level in a gap that is taken to lie on the contacts
_MOVED, _NEARBY = 0.1, 3  # the same, of the share of a level that was found, and within so many gaps of it
_NEGLIGIBLE = 1e-3  # of the target
_MERGED = 8  # ports of a lead, up to which its sectors may share one fit
_SAMPLED = 0.1  # of the ceiling: what counts as a singularity, so that the samples reach well beyond it


class FirstDeviation(NamedTuple):
    """The deviation at t = 0, where a damped level has a filling of its own."""

    excess: Excess
    modes: list[Complex[np.ndarray, "rows modes"]]  # of each lead


@dataclass(frozen=True, eq=False)
class Contour:
    """The fits of one junction or part."""

    bound: FilledStates  # the bound states, which stay real rows
    fits: tuple[Poles, ...]  # of each lead's self-energy
    correlation: Poles  # of the amplitudes on the center and the leads' fields
    at_rest: Complex[np.ndarray, "n n"]  # their exact correlation at equal times
    start: FirstDeviation | None
    is_real: bool  # whether the leads' fits have the particle-hole symmetry of the general form

    defect = 1e-10  # no state can be missed, so this is only what the thermal sums leave

    @property
    def count(self) -> int:
        """The number of rows: the bound states, and the poles of the correlation."""
        return self.bound.count + len(self.correlation.poles)


@dataclass(frozen=True, eq=False)
class Contours:
    """The fits of each independent part of a junction. One that does not split has one part."""

    parts: tuple[Contour, ...]

    defect = Contour.defect

    @property
    def count(self) -> int:
        """The number of rows of all parts."""
        return sum(part.count for part in self.parts)


class Fitter:
    """Makes the fits for a run of this duration, in which the center and the drive have energies up to `reach`.

    A small step h also sees the fits up to the energy 1 / h, and turns their errors there into noise. So they are kept
    tight up to the energy `seen`, which is at least the reach. `target` is the error that they aim for in a current.
    A junction that `is_whole`, and no part of one, holds the particle-hole partners of its states.
    """

    def __init__(
        self,
        continuum: Continuum,
        bound: FilledStates,
        duration: float,
        reach: float,
        seen: float,
        target: float,
        is_whole: bool = True,
    ) -> None:
        self.continuum, self.system, self.bound = continuum, continuum.system, bound
        self.height, self.reach, self.seen, self.target = 1 / duration, reach, seen, target
        self.unit = self.system.nambu.unit
        self.breadth = max(self.unit, self.system.broadening)  # over which the center feels the leads
        digits = max(-np.log10(target), 4)
        self.is_real = is_whole and self.system.nambu.sign > 0 and all(map(_may_merge, self.system.reservoirs))
        self.spacing = 1 / (_SAMPLES_PER_DIGIT * digits)
        self.rng = np.random.default_rng(round(digits))  # another target tests other directions

    def contour(self, excess: Excess | None = None) -> Contour:
        """Both fits, with the first deviation if damped levels have this `excess`."""
        fits = tuple(self._self_energy(k) for k in range(len(self.system.reservoirs)))
        start = excess and FirstDeviation(excess, excess.modes(self.system, fits, self.height))
        return Contour(self.bound, fits, self._correlation(fits), self.continuum.at_equal_times(), start, self.is_real)

    def _self_energy(self, index: int) -> Poles:
        """The poles of one lead: those of each sector, and its end states."""
        lead, contacts = self.system.reservoirs[index], self.system.contacts[self.system.ports[index]]
        lead, height = lead.on_majoranas() if self.is_real else lead, self.height + lead.lead.dynes
        return completed(by_sector(lead, lambda sector, share: self._sector(sector, share, contacts, height)), lead)

    def _sector(self, sector: Sector, share: float, contacts: Complex[np.ndarray, "m size"], height: float) -> Poles:
        """The poles of one sector's Σ, which may leave this `share` of the error.

        Further samples at the energies of the bound states keep those from drifting in phase.
        """
        levels, edges = self.continuum.levels, np.append(sector.spectrum.edges, -1j * self.reach)
        z = sample_line(edges, self.spacing, height)
        weights = self._weights(z, edges, [sector], _LEAD_FALL) / max(self.system.broadening, self.height)
        on_contact = np.linalg.norm(levels.amplitudes @ (sector.lead.contact @ contacts).T, axis=1) ** 2
        if len(sector.lead.contact) > 2:
            weights = np.maximum(weights, self._drift(z, on_contact))
        samples = Samples.weighted(z, sector.decaying_part(z), weights / share)
        z = levels.energies + 1j * height
        at_levels = Samples.weighted(z, sector.decaying_part(z), on_contact / self.height)
        return self._fit(samples, len(sector.lead.contact), at_levels, is_real=self.is_real)

    def _correlation(self, fits: tuple[Poles, ...]) -> Poles:
        """The poles of Ĉ, whose samples crowd at band edges, at the first Matsubara frequency and at resonances."""
        system, continuum, temperature = self.system, self.continuum, self.system.nambu.temperature
        filled = -temperature * np.log(_NEGLIGIBLE * self.target)  # higher states are empty, and leave no trace
        edges = np.append(system.edges[system.edges <= filled], -1j * (lowest_energy(system) + np.pi * temperature))
        narrow = [pole for pole in _resonances(system, fits) if pole.real <= filled]
        # Only a wide band needs a ceiling, which changes the occupation at the energy E by (E / ceiling)².
        ceiling = self.seen / np.sqrt(self.target) if continuum.at_infinity.any() else np.inf
        farthest = max(_SAMPLED * ceiling if np.isfinite(ceiling) else 0, self.seen)
        fractions = np.repeat([self.spacing, _AT_RESONANCE], [len(edges) + 1, len(narrow)])
        z = sample_line(np.concatenate([edges, [-1j * farthest], narrow]), fractions, self.height)

        # These factors make the correlation a pure number. The center's part falls as 1 / z, and its error must too:
        # every block of steps starts from it, which would turn that error into a noise that grows as the step shrinks.
        of_center, of_fields = self.breadth * (1 + np.abs(z / self.reach)), 1 / (system.broadening or self.unit)
        factors = np.where(np.arange(len(continuum.at_infinity)) < continuum.inner, of_center[:, None], of_fields)
        sizes = np.sqrt(factors * self._weights(z, edges, system.reservoirs, fall=1)[:, None])
        values = continuum.correlation(z, ceiling, _NEGLIGIBLE * self.target * self.unit / self.reach)
        values -= continuum.at_infinity
        samples = Samples(z, values, sizes)
        fit = self._fit(samples, max(_LEAST_DIRECTIONS, len(system.contacts)))
        return replace(fit, constant=continuum.at_infinity)

    def _weights(
        self,
        z: Complex[np.ndarray, " k"],
        edges: Num[np.ndarray, " edges"],
        leads: Sequence[Reservoir | Sector],
        fall: float,
    ) -> Float[np.ndarray, " k"]:
        """What a relative error at each z costs, in the unit of currents. Beyond what is seen it falls as z^-`fall`."""
        width = np.minimum(np.abs(z[:, None] - edges).min(axis=1), self.breadth) / self.unit
        # A level near an edge lives mostly in the leads, and hardly feels the contacts.
        lasting = _LASTING * self._depth(z) / self.height * ~_is_open(leads, z.real)
        lasting /= 1 + np.abs(z / self.reach) ** _LEAD_FALL
        return width * (1 + lasting) / (1 + np.abs(z / self.seen) ** fall)

    def _drift(self, z: Complex[np.ndarray, " k"], on_contact: Float[np.ndarray, " levels"]) -> Float[np.ndarray, " k"]:
        """Weights for a lead with several bands, in whose continuum a level can last as long as one band is closed.

        An error of Σ shifts it, so that its phase drifts for the whole run. The bound states tell what share of such a
        level lies on the contacts, which it leaves as it nears an edge.
        """
        energies = self.continuum.levels.energies
        shares = on_contact * np.minimum(self._depth(z)[:, None] / self._depth(energies + 1j * self.height), 1)
        nearby = shares / (1 + np.abs((z[:, None] - energies) / (_NEARBY * self.unit)) ** 4)
        return _MOVED * nearby.max(axis=1, initial=0) / self.height

    def _depth(self, z: Complex[np.ndarray, " k"]) -> Float[np.ndarray, " k"]:
        """The distance from each z to the nearest band edge, or the junction's energy scale if that is less."""
        return np.abs(z[:, None] - self.system.edges).min(axis=1, initial=self.unit)

    def _fit(self, samples: Samples, directions: int, *extra: Samples, is_real: bool = False) -> Poles:
        """The poles of these samples, each tested in about so many `directions`.

        The `extra` samples have a say in the residues, but not in the poles.
        """
        points, size, _ = samples.values.shape
        largest = max(np.abs(value * np.outer(sizes, sizes)).max() for _, value, sizes in zip(*samples))
        if largest <= _NEGLIGIBLE * self.target:
            return Poles.of_constant(np.zeros((size, size), complex))
        count = min(size if size <= _NEARLY_ALL * directions else directions, max(_MOST_TESTS // points, 2))
        tested = samples.directions(count, self.rng, is_real) * np.sqrt(size / count)  # to stand for all directions
        realisation = realise(samples, tested, self.target, self.rng, is_real)
        samples = Samples(*map(np.concatenate, zip(samples, *extra))) if extra else samples
        for_residues = samples.directions(size if extra else 2 * count, self.rng)
        return realisation.fit(len(realisation.strengths), samples, for_residues)


def _may_merge(lead: Reservoir) -> bool:
    """Whether one fit of all its sectors is about as quick as one of each."""
    return len(lead.sectors) <= 1 or len(lead.lead.contact) <= _MERGED


def _resonances(system: OpenSystem, fits: tuple[Poles, ...]) -> Complex[np.ndarray, " poles"]:
    """The complex energies of the levels that lie in a continuum, from the center joined to the leads' fitted modes."""
    contacts = system.contacts[:, : system.center]
    levels = np.linalg.eigvals(generator(system.nambu.hamiltonian, contacts, dagger(contacts), side_by_side(fits)))
    return (levels.real - 1j * np.abs(levels.imag))[_is_open(system.reservoirs, levels.real)]


def _is_open(leads: Sequence[Reservoir | Sector], energies: Float[np.ndarray, " k"]) -> Bool[np.ndarray, " k"]:
    """Whether each energy lies in the continuum of any of these leads."""
    return sum((lead.spectrum.holds(energies) for lead in leads), np.zeros(len(energies))) > 0
