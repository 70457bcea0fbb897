"""The admittance of a junction at rest, from Kubo's formula.

A bias U exp(-izt) on terminal b is the angle θ_b = iU / z. With the operators and the resolvent of `border`, a state u
of the energy E then adds u† M u θ_b to <∂H / ∂θ_a>, where

    M_ab(E) = J_a 𝒢(E + z) J_b + J_b 𝒢(E - z) J_a + D_ab,      Y_ab = (i / z) · g / 2 · Σ_states f u† M_ab u.

The sum is taken in three parts, about an energy μ below which all states are full.

- The states below μ are the residues of tr J_a 𝒢(E + z) J_b 𝒢(E) to the left of one path: up from μ - z - i∞, across
  from μ - z to μ, and up to μ + i∞. Its vertical lines see no level and no band edge, however many there are.
- The scattering states above μ are integrated with their occupations.
- The levels above μ are summed with theirs. So is what a `filling` takes from a deeper one.

There are t terminals, and n amplitudes u on their borders. An integrand takes k points, with the `numbers` z, μ and |z|
of each, and gives its share of the sum over states as (k, t²).
"""

import functools
import math
import operator
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Bool, Complex, Float

from jaxbdg._util.arrays import AnyArray, constant, dagger, map_in_batches, namespace
from jaxbdg._util.compiling import program
from jaxbdg.periodic.quadrature import in_proportion, thermal_cuts
from jaxbdg.response.border import Border
from jaxbdg.response.levels import BorderLevels, PlannedBorderLevels, thermal_reach
from jaxbdg.response.paths import Integrals, Path, Values
from jaxbdg.stationary.open_system import OpenSystem
from jaxbdg.system.junction import Junction
from jaxbdg.system.nambu import to_nambu

# In units of the energy scale.
_CHOICES = np.linspace(0.003, 0.1, 24)  # by which μ lies deeper than it must. Of these, the quietest is taken.
_SHARP = 1e-3  # height of a frequency up to which a level is a pole on the path
_LEVEL_ROUNDING = 4e-16  # of the largest energy: what rounding leaves in that of a level
_SLOPE_STEP = 1e-4  # of the lowest frequency or temperature, for a difference in energy
_SHARE = 1 / 3  # of the tolerance, for each integral


class Responding:
    """What the admittances of a plain junction share, at all frequencies whose real parts are at most `fastest`."""

    def __init__(self, junction: Junction, fastest: float, filling: Mapping[int, float] | None) -> None:
        nambu = to_nambu(junction)
        self.junction, self.system, self.reach = junction, OpenSystem.unsplit(nambu), thermal_reach(nambu)
        self.border, self.highest = Border.plain(self.system), self.reach + _CHOICES[-1] * nambu.unit
        self.levels = PlannedBorderLevels(junction, nambu, self.border, 1.1 * (self.highest + fastest), filling)


class PlannedAdmittance:
    """Y_ab of a plain junction at the frequencies z, whose real parts are not negative.

    Attributes:
        values: Y as (frequencies, a, b).
        errors, allowed: at each frequency, the estimated largest error of any Y_ab, and what the tolerance allows.
    """

    def __init__(self, shared: Responding, z: Complex[np.ndarray, " k"], tolerance: float) -> None:
        self._junction, self._system, self._levels = shared.junction, shared.system, shared.levels
        nambu, border, self._sizes = self._system.nambu, shared.border, np.abs(z)
        energies, unit, self._scale = np.asarray(self._levels.plain.energies), nambu.unit, nambu.degeneracy / 2
        self._mu = _quietest(-shared.reach - _CHOICES * unit, np.append(border.edges(), energies), z)

        _, across, along = _marks(border, z, self._mu, self._sizes)
        levels = [energies if own.imag < _SHARP * unit and own.real else energies[:0] for own in z]
        paths = [
            [Path(-np.inf, 0.0)] * len(z),
            list(map(_path_across, z, self._mu, across, levels)),
            [
                _path_along(*own, shared.highest, thermal_cuts(nambu.fillings))
                for own in zip(z, self._mu, along, levels)
            ],
        ]
        self._integrals = [
            Integrals(
                integrand, border, (z, self._mu, self._sizes), own, self._system, on_continuum=integrand is _along
            )
            for integrand, own in zip((_vertical, _across, _along), paths)
        ]
        self._is_deep = energies < self._mu[:, None]
        self._weights = self._levels.plain.occupations - self._is_deep
        of_levels, rounding = self._of_plain_levels(border, z)
        while True:  # the parts may cancel, so their sum tells how good each has to be
            parts = [*(own.values for own in self._integrals), of_levels]
            self.values = _admittance(parts, z, self._scale, nambu.is_point_contact)
            self.allowed = _allowed(self.values, tolerance)
            if not sum(own.refine(_SHARE * self.allowed * self._sizes / self._scale) for own in self._integrals):
                break
        self.errors = self._scale * (sum(own.errors for own in self._integrals) + rounding) / self._sizes

    def traced(self, junction: Junction, z: Complex[AnyArray, " k"]) -> Complex[AnyArray, "k t t"]:
        """The same for a junction and frequencies that have the planned numbers, and may carry derivatives."""
        border, numbers = Border.traced(junction, self._junction, self._system)
        marks, own = _traced_marks(border, z, self._mu, self._sizes), (z, self._mu, self._sizes)
        parts = [integrals.traced(border, own, its) for integrals, its in zip(self._integrals, marks)]
        if self._weights.any():
            nambu = self._system.nambu
            step = _SLOPE_STEP * min(self._sizes.min(), nambu.temperature or np.inf, nambu.unit)
            parts.append(
                _of_traced_levels(border, self._levels.traced(border, numbers, step), self._is_deep, self._mu, z)
            )
        return _traced_admittance(parts, z, self._scale, self._system.nambu.is_point_contact)

    def _of_plain_levels(self, border: Border, z: Complex[np.ndarray, " k"]) -> tuple[np.ndarray, np.ndarray]:
        """What the levels add at each frequency, and what the rounding of their energies may have changed in it."""
        (energies, amplitudes, _), count = self._levels.plain, len(border.leads)
        total, rounding = np.zeros((len(z), count**2), complex), np.zeros(len(z))
        shift = _LEVEL_ROUNDING * self._system.fastest
        for energy, amplitude, weights in zip(energies, amplitudes.T, self._weights.T):
            if (is_felt := weights != 0).any():
                own = [_of_level(border, energy + step, amplitude, z[is_felt]) for step in (0, shift)]
                total[is_felt] += weights[is_felt, None] * own[0]
                rounding[is_felt] += np.abs(weights[is_felt, None] * (own[1] - own[0])).max(axis=1)
        return total, rounding


def _allowed(values: Complex[np.ndarray, "k t t"], tolerance: float) -> Float[np.ndarray, " k"]:
    """The error that the tolerance allows at each frequency: in proportion to the weakest terminal's own admittance."""
    largest = np.maximum(np.abs(values).max(axis=(1, 2)), 1)
    return largest * in_proportion(np.abs(values.diagonal(axis1=1, axis2=2)).min(axis=1) / largest, tolerance)


def _admittance(parts: list[Any], z: Complex[AnyArray, " k"], scale: float, is_point_contact: bool) -> Any:
    """Y as (k, t, t), from the parts of Σ f u† M u, and the `scale` g / 2.

    The diagonal of an ideal point contact has a further term from infinite energies. That contact stores no charge, so
    what one lead draws is what the other loses.
    """
    total = 1j * scale * functools.reduce(operator.add, parts) / z[:, None]
    values = total.reshape(len(z), *(math.isqrt(total.shape[1]),) * 2)
    return values[:, [1, 0], [0, 1]][:, None] * (1 - 2 * np.eye(2)) if is_point_contact else values


def _marks(border: Border, z: Complex[AnyArray, " k"], mu: AnyArray, sizes: AnyArray) -> tuple[Any, Any, Any]:
    """Where the integrands have a square root or a step: on the vertical lines, across, and along the real axis.

    Each is (frequencies, marks), in the coordinate of its path. The vertical lines have none. The others have the
    places at which E or E ± z meets a band edge, and the last the leads' Fermi levels too. `mu` and `sizes` hold the μ
    and the planned |z| of each frequency.
    """
    edges, steps = border.edges(), border.fermi_levels()
    xp, shift, sizes = namespace(edges, steps, z), z.real[:, None], sizes[:, None]
    shares = (edges - mu[:, None]) / xp.where(shift > 0, shift, 1)
    along = xp.hstack([steps + 0 * shift, *(edges + way * shift for way in (0, 1, -1))])
    across = xp.where(shift > 0, xp.hstack([shares, 1 + shares]), -1)
    return shift[:, :0], across * sizes, along


_traced_admittance, _traced_marks = program(_admittance), program(_marks)


def _quietest(
    choices: Float[np.ndarray, " choices"], singular: Float[np.ndarray, " places"], z: Complex[np.ndarray, " k"]
) -> Float[np.ndarray, " k"]:
    """For each frequency, the μ at which the corners of the path are farthest from all edges and levels."""
    corners = choices[:, None] + z[:, None, None] * np.array([0, 1, -1])
    return choices[
        np.array([np.abs(own[..., None] - singular).min(axis=(1, 2), initial=np.inf).argmax() for own in corners])
    ]


def _path_across(z: complex, mu: float, marks: Float[np.ndarray, " marks"], levels: Float[np.ndarray, " L"]) -> Path:
    """From μ - z to μ, by its length. The poles of 𝒢(E + z) lie below it, and those of 𝒢(E) above."""
    stretch = abs(z) / (z.real or 1)
    poles, sides = np.append(levels - mu, levels - mu + z.real) * stretch, np.repeat([-1, 1], len(levels))
    return Path(0.0, abs(z), marks, poles=poles, sides=sides, offset=z.imag * stretch)


def _path_along(
    z: complex, mu: float, marks: np.ndarray, levels: Float[np.ndarray, " L"], highest: float, cuts: np.ndarray
) -> Path:
    """The real energies from μ to the `highest` that is occupied, with the poles of 𝒢(E), 𝒢(E + z) and 𝒢(E - z)."""
    poles, sides = np.concatenate([levels, levels - z.real, levels + z.real]), np.repeat([-1, -1, 1], len(levels))
    return Path(mu, highest, marks, cuts, poles, sides, z.imag)


def _traces(first: Complex[AnyArray, "k t n n"], second: Complex[AnyArray, "k t n n"]) -> Complex[AnyArray, "k t t"]:
    """tr first_a second_b."""
    return first.reshape(*first.shape[:2], -1) @ second.mT.reshape(*second.shape[:2], -1).mT


def _bubble(border: Border, upper: Complex[AnyArray, "k n n"], lower: Complex[AnyArray, "k n n"]) -> AnyArray:
    """tr J_a upper J_b lower, as (k, t²)."""
    return _traces(border.currents @ upper[:, None], border.currents @ lower[:, None]).reshape(len(upper), -1)


def _curvature(border: Border, matrices: Complex[AnyArray, "k n n"]) -> AnyArray:
    """tr D_ab of each matrix, as (k, t²)."""
    return matrices.mT.reshape(len(matrices), -1) @ border.curvatures.reshape(len(border.leads) ** 2, -1).T


def _summed(terms: list[Any], factor: Any, probes: Any = None) -> Values:
    """The integrand that is this factor times the sum of some terms."""
    values = factor * sum(terms)
    gross = abs(factor * sum(abs(term) for term in terms)).max(axis=1)
    return Values(values, gross, values[:, :0] if probes is None else probes)


def _vertical(border: Border, depths: Float[AnyArray, " k"], numbers: tuple[AnyArray, ...]) -> Values:
    """Both vertical lines, at the distance -`depths` from their corners. At z = 0 their terms cancel in each point."""
    z, mu, _ = numbers
    points = mu - 1j * depths
    own, above, below = border.resolvents(points, points + z, points - z.conj())
    upper, lower = _bubble(border, above, own), _bubble(border, dagger(own), dagger(below))
    return _summed([upper, lower, _curvature(border, own), _curvature(border, dagger(own))], 1 / (2 * np.pi))


def _across(border: Border, lengths: Float[AnyArray, " k"], numbers: tuple[AnyArray, ...]) -> Values:
    """The path from μ - z to μ, at these distances from its start."""
    z, mu, size = numbers
    share = lengths / size
    upper, lower = border.resolvents(mu + z * share, mu - z.conj() * (1 - share))
    return _summed([_bubble(border, upper, dagger(lower))], (z / size)[:, None] / (2j * np.pi))


def _along(border: Border, energies: Float[AnyArray, " k"], numbers: tuple[AnyArray, ...]) -> Values:
    """The occupied scattering states. A resonance that is too narrow to show in them still does in 𝒢."""
    resolvent, (filled, _) = border.with_states(energies)
    terms = _kubo_terms(border, energies, numbers[0])
    return _summed(terms(filled), 1.0, sum(terms(resolvent)) / np.pi)


def _kubo_terms(border: Border, energies: Any, z: Complex[AnyArray, " k"]) -> Callable[[AnyArray], list[AnyArray]]:
    """The function from matrices (k, n, n) to the three terms of their traces with M_ab(E)."""
    above, mirrored = border.resolvents(energies + z, energies - z.conj())
    below = dagger(mirrored)
    return lambda states: [_bubble(border, above, states), _bubble(border, states, below), _curvature(border, states)]


def _of_level(border: Border, energy: Any, amplitude: Complex[AnyArray, " n"], z: Complex[AnyArray, " k"]) -> Any:
    """u† M_ab u of one level, as (k, t²)."""
    state = amplitude[:, None] * amplitude.conj()
    return sum(_kubo_terms(border, energy, z)(namespace(state, z).broadcast_to(state, (len(z), *state.shape))))


@program
def _of_traced_levels(
    border: Border,
    levels: BorderLevels,
    is_deep: Bool[AnyArray, "k L"],
    mu: Float[AnyArray, " k"],
    z: Complex[AnyArray, " k"],
) -> Complex[AnyArray, "k m"]:
    """What the levels add at each frequency. The path has counted those that lie deep, and their splitting, as full."""
    count, given = is_deep.shape[1], (levels.energies, levels.amplitudes.T)
    of_splitting = levels.occupations[count:] * (constant(levels.energies[count:]) > mu[:, None])
    weights = namespace(levels).hstack([levels.occupations[:count] - is_deep, of_splitting])
    each = map_in_batches(lambda level: _of_level(border, level[0], level[1], z), given, len(z) * border.work)
    return (weights.T[..., None] * each).sum(axis=0)
