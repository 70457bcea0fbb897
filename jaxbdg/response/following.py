"""Follows levels by continuity while the phase of one lead turns.

The levels at two nearby phases are matched by their energies E and their slopes dE/dφ. A step holds if the distance of
each followed level from every other one is nearly a straight line along it. Where that distance changes its sign, the
step is cut at the root. So the two levels either meet there, and cross, or turn out to repel each other.

A level that reaches a band edge has left, and its filling with it. The next one to come out of that edge is the last
that went in. So a level that only touches the edge stays itself, and a relation repeats when the levels do.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Float, Int

from jaxbdg._util.arrays import dagger
from jaxbdg.response.border import Border
from jaxbdg.stationary.contact import IdealContact
from jaxbdg.stationary.filled import FillingRule, chosen_weights
from jaxbdg.stationary.open_system import OpenSystem, States, fermi_function
from jaxbdg.stationary.traced_levels import DEGENERATE

_LONGEST, _SHORTEST = np.pi / 4, 1e-10  # steps of the phase. No level swings back within the first.
_TIE = 1e-7  # of the energy scale: levels whose slopes differ by less keep their order
_NEW = -1  # the name of a level that the junction as given does not have


class Spectrum(NamedTuple):
    """The undamped levels at one phase, of both signs and ascending."""

    energies: Float[np.ndarray, " levels"]
    slopes: Float[np.ndarray, " levels"]  # dE/dφ
    system: OpenSystem

    @classmethod
    def of(cls, system: OpenSystem, levels: States, lead: str) -> "Spectrum":
        """The slopes are -u† J u / 2, with the operator J of `border`. Among degenerate levels J is diagonalised."""
        nambu, energies = system.nambu, levels.energies
        place = nambu.lead_names.index(lead)
        if nambu.is_point_contact:
            lower = np.array([IdealContact(nambu).level_current(energy) for energy in energies[:1]]) * (place - 0.5)
            return cls(energies, np.append(lower, -lower), system)
        border, columns = Border.plain(system), levels.amplitudes.T
        amplitudes = border.on_border(np.vstack([columns, system.contacts @ columns, system.full_fields(levels).T]))
        matrix = np.asarray(-dagger(amplitudes) @ border.currents[place] @ amplitudes / 2)
        slopes = matrix.diagonal().real.copy()
        for own in np.split(np.arange(len(slopes)), np.flatnonzero(np.diff(energies) > DEGENERATE * nambu.unit) + 1):
            if len(own) > 1:
                slopes[own[np.argsort(slopes[own], kind="stable")]] = np.linalg.eigvalsh(matrix[np.ix_(own, own)])
        return cls(energies, slopes, system)

    def added_current(self, filling: Mapping[int, float]) -> float:
        """What a `filling` adds to the current: -g Σ (f - the thermal f) dE/dφ, with g fermions to an orbital."""
        chosen, nambu = chosen_weights(len(self.energies), filling), self.system.nambu
        lower = np.array(list(chosen), int)
        beyond = (1 + np.array(list(chosen.values()))) / 2 - fermi_function(self.energies[lower], nambu.temperature)
        return float(-2 * nambu.degeneracy * beyond @ self.slopes[lower])


class Trail(NamedTuple):
    """Where the levels of the junction as given are at one phase. Their indices there are their *names*."""

    phase: float
    spectrum: Spectrum
    names: Int[np.ndarray, " levels"]
    gone: tuple[tuple[float, int], ...]  # the edge and the name of each level that has left, the latest last
    occupations: Mapping[int, float]  # of the followed levels, by their names

    @property
    def filling(self) -> dict[int, float]:
        """Those occupations, by the indices at this phase."""
        return {k: self.occupations[name] for k, name in enumerate(self.names.tolist()) if name in self.occupations}

    def stepped(self, phase: float, spectrum: Spectrum) -> tuple["Trail", float | None]:
        """The trail at a nearby phase, and the fraction of that step at which to cut it, or None if it holds."""
        step, before, unit = phase - self.phase, self.spectrum, spectrum.system.nambu.unit
        starts, stops = (np.array([own.energies, step * own.slopes]) for own in (before, spectrum))
        edges = np.append(spectrum.system.edges, 4 * spectrum.system.reach)  # the last takes what just vanishes
        rows, columns, exits, entries = _matched(starts, stops, edges, _TIE * unit * abs(step))

        names, gone = np.full(len(spectrum.energies), _NEW), list(self.gone)
        names[columns] = self.names[rows]
        left, new = np.delete(np.arange(len(exits)), rows), np.delete(np.arange(len(entries)), columns)
        left, new = left[np.argsort(abs(starts[0] - exits)[left])], new[np.argsort(-abs(stops[0] - entries)[new])]
        gone += zip(exits[left], self.names[left])
        for k in new:
            if waiting := [place for place, (edge, _) in enumerate(gone) if abs(edge - entries[k]) < _TIE * unit]:
                names[k] = gone.pop(waiting[-1])[1]
        trail = Trail(phase, spectrum, names, tuple(gone), self.occupations)

        # Each level's energy and slope at both ends. On an edge it has none.
        first = np.hstack([starts[:, rows], starts[:, left], entries[new] * np.array([[1], [0]])])
        last = np.hstack([stops[:, columns], exits[left] * np.array([[1], [0]]), stops[:, new]])
        is_followed = np.isin(np.concatenate([self.names[rows], self.names[left], names[new]]), list(self.occupations))
        return trail, _cut(first, last, is_followed, np.append(exits[left], entries[new]), DEGENERATE * unit)


def _miss(start: Float[np.ndarray, "2 ..."], stop: Float[np.ndarray, "2 ..."]) -> Float[np.ndarray, "..."]:
    """The squares by which the tangents at two ends miss the other end. Each end is an energy and step · slope."""
    rise = stop[0] - start[0]
    return (rise - start[1]) ** 2 + (rise - stop[1]) ** 2


def _matched(
    starts: Float[np.ndarray, "2 before"], stops: Float[np.ndarray, "2 after"], edges: np.ndarray, tie: float
) -> tuple[np.ndarray, ...]:
    """The pairs of levels with the least miss, and for each level at either end the edge that would suit it best."""
    before, after, flat = starts.shape[1], stops.shape[1], np.array([edges, 0 * edges])[:, None]
    leaving, coming = _miss(starts[..., None], flat), _miss(flat, stops[..., None])
    costs = np.zeros((before + after,) * 2)
    moved = np.subtract.outer(np.arange(before) - before / 2, np.arange(after) - after / 2)
    costs[:before, :after] = _miss(starts[..., None], stops[:, None]) + (tie * moved) ** 2
    costs[:before, after:], costs[before:, :after] = leaving.min(axis=1)[:, None], coming.min(axis=1)
    rows, columns = scipy.optimize.linear_sum_assignment(costs)
    is_pair = (rows < before) & (columns < after)
    return rows[is_pair], columns[is_pair], edges[leaving.argmin(axis=1)], edges[coming.argmin(axis=1)]


def _cut(
    first: Float[np.ndarray, "2 all"],
    last: Float[np.ndarray, "2 all"],
    is_followed: np.ndarray,
    edges: Float[np.ndarray, " leaving_and_coming"],
    tiny: float,
) -> float | None:
    """Where to cut a step with these ends, if it does not hold. The last levels leave or come by these `edges`.

    A level that passes through an edge does not feel that band, and so crosses any level that does. A cut there would
    put it right on the edge, where rounding spoils its slope.
    """
    kept = first.shape[1] - len(edges)
    passes = np.pad((first[0, :, None] - edges) * (last[0, :, None] - edges) < 0, [(0, 0), (kept, 0)])
    rise, tangent = (last[0] - first[0])[kept:], (first[1] + last[1])[kept:]
    if (rise * (rise - tangent) > tiny * abs(rise))[is_followed[kept:]].any():  # its tangent does not reach the edge
        return 0.5
    before, after = (ends[:, is_followed, None] - ends[:, None] for ends in (first, last))
    if (_miss(before, after) > np.maximum(abs(before[0]), abs(after[0])) ** 2 / 4 + tiny**2).any():
        return 0.5
    is_crossed = (before[0] * after[0] < 0) & (np.minimum(abs(before[0]), abs(after[0])) > tiny)
    is_crossed &= ~(passes | passes.T)[is_followed]
    if not is_crossed.any():
        return None
    (start, leaving), (stop, arriving) = before[:, is_crossed], after[:, is_crossed]
    by_newton = np.where(abs(start) < abs(stop), -start / leaving, 1 - stop / arriving)
    return float(np.where((by_newton > 0) & (by_newton < 1), by_newton, start / (start - stop)).min())


def follow(
    spectrum_at: Callable[[float, Any], Spectrum],
    lead: str,
    filling: Mapping[int, float],
    phases: Float[np.ndarray, " phases"],
    tell: Callable[[int], None],
) -> list[Trail]:
    """The trail at each of the phases, of the levels that `filling` names at the phase 0.

    `spectrum_at(phase, filling)` gives the levels. They depend on that filling only through mean fields.
    """
    spectrum = spectrum_at(0.0, filling)
    occupations = {k: (1 + weight) / 2 for k, weight in chosen_weights(len(spectrum.energies), filling).items()}
    trails = {0.0: Trail(0.0, spectrum, np.arange(len(spectrum.energies)), (), occupations)}

    def sampled(trail: Trail, phase: float) -> tuple[float, Spectrum]:
        def filling_of(system: OpenSystem, levels: States) -> dict[int, float]:
            return trail.stepped(phase, Spectrum.of(system, levels, lead))[0].filling

        return phase, spectrum_at(phase, FillingRule(filling_of))

    for goals in (np.unique(phases[phases > 0]), np.unique(phases[phases < 0])[::-1]):
        trail = trails[0.0]
        for goal in goals.tolist():
            for phase in np.linspace(trail.phase, goal, 2 + int(abs(goal - trail.phase) / _LONGEST))[1:].tolist():
                ahead = [sampled(trail, phase)]
                while ahead:
                    stepped, fraction = trail.stepped(*ahead[-1])
                    step = stepped.phase - trail.phase
                    if fraction is None or abs(step) < _SHORTEST:
                        trail, ahead = stepped, ahead[:-1]
                    else:
                        ahead.append(sampled(trail, trail.phase + fraction * step))
            trails[goal] = trail
            tell(int((phases == goal).sum()))
    return [trails[phase] for phase in phases.tolist()]
