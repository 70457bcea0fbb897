"""Measures what a time step hides.

A midpoint damps whatever turns faster than the step, so the runs at h, 2h and 4h can agree and all be wrong. That is
the ringing of far band edges and levels after any rough change of the drive, and the answer to noise in the drive.

Both start where the drive is rough, and depend little on the slow state of the junction. So the drive is cut into
pieces, and each rough piece is replayed from equilibrium in a short run, with the step h and with a finer one. What
their difference has beyond the usual estimate is hidden. The finer step is examined in turn, until one hides nothing.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxbdg.accuracy.grids import UNTHINNED, Grids, excess
from jaxbdg.drive.roughness import REACH, roughness, sample_points
from jaxbdg.drive.signals import INSTANT, Signals
from jaxbdg.drive.survey import Survey
from jaxbdg.execution.run import STEP_SAFETY, Run, make_run, richardson, running_max
from jaxbdg.options import Options
from jaxbdg.stationary.open_system import OpenSystem

RESOLVED = 0.5  # a step that turns the fastest state by less than this angle hides nothing of the junction
_FINER = (2, 4, 8)  # what a step may be divided by at once: more would need fewer replays, but dearer ones
_PIECE = 32  # steps. A replay lasts for two pieces, of which the second shows the ringing.
_MOST_REPLAYS = 6  # further pieces are judged by their roughness, against those that were replayed
_NEGLIGIBLE = 0.05  # of the tolerance: a piece that cannot do more harm is not replayed, but charged in full
_HOPELESS = 10  # times the tolerance: the step then shrinks as much as it may, whatever else it hides
_HEAVY = 0.2  # of the tolerance: ringing above this is followed for longer, to see it fade
_LONGER = 4  # by this factor each time
_MOST_STEPS = 2**13  # in a replay, whose cost grows as their square
_REPLAYED_STEPS = 2500  # a run of so many costs about as much as replays that follow the ringing of a jump
_ENVELOPE = 8  # steps: at least one period of what is hidden
_APART = 8  # steps between two jumps, so that the interpolation keeps clear of both
_FADING = 0.8  # ringing that keeps more than this in a longer replay is not followed further
_TAIL = 0.75  # of a replay: what is hidden from here on counts as ringing


class Roughness(NamedTuple):
    points: np.ndarray
    harm: np.ndarray  # a generous bound on the error that the drive can cause at each point


@dataclass(frozen=True, eq=False)
class Hidden:
    system: OpenSystem
    signals: Signals
    drive: Survey
    options: Options
    observe: Callable[[Signals, list[Run]], list[np.ndarray]]
    distance: Callable[[np.ndarray], np.ndarray]
    ensemble: Callable[[Grids], Any]  # the rows of a replay
    heaviest: OpenSystem  # the junction, or the largest part that is run

    def error(self, grids: Grids, times: np.ndarray) -> np.ndarray:
        """What the runs on these grids hide at each time."""
        measured, charged = np.zeros((2, len(times)))
        step, rough = grids.step, self._roughness(grids.step, times)
        while True:
            is_slight = rough.harm <= _NEGLIGIBLE * self.options.tolerance
            so_far = np.maximum.accumulate(np.append(0, rough.harm * is_slight))
            charged = np.maximum(charged, so_far[np.searchsorted(rough.points, times, "right")])
            is_hopeless = measured[times.argmax()] > _HOPELESS * self.options.tolerance and not self.options.time_step
            if is_hopeless or not self._matters(step, rough):
                return (measured + charged) * (times > 0)
            pieces = Roughness(rough.points[~is_slight], rough.harm[~is_slight])
            finer, rough = self._finer(step, times)
            measured += self._measure(grids, step, finer, pieces, times)
            step = finer

    def without_replays(self, grids: Grids, times: np.ndarray) -> Grids:
        """With a step that hides nothing, if these grids need replays that would cost as much."""
        resolved = replace(grids, step=min(grids.step, 0.999 * RESOLVED / self.system.fastest))
        is_rough = [self._matters(one.step, self._roughness(one.step, times)) for one in (grids, resolved)]
        return resolved if is_rough == [True, False] and resolved.steps <= _REPLAYED_STEPS else grids

    def resolving_step(self, step: float, times: np.ndarray) -> float:
        """This step or a fraction of it, which follows all of the drive that matters."""
        while self._matters(step, self._roughness(step, times, is_resolved=True)):
            step /= 2
        return step

    def _roughness(self, step: float, times: np.ndarray, is_resolved: bool = False) -> Roughness:
        system, jumps, unit = self.system, self.drive.jumps, self.system.nambu.unit
        points = sample_points(self.signals, step, times)
        if is_resolved or step * system.fastest <= RESOLVED:  # then the usual estimate sees all that a lone jump does
            spacing = np.diff(jumps, prepend=-np.inf, append=np.inf)
            lone = jumps[np.minimum(spacing[:-1], spacing[1:]) > _APART * step]
            before, after = (np.searchsorted(lone, points + way * 1.01 * REACH * step) for way in (-1, 1))
            points = points[before == after]
        if not points.size:
            return Roughness(points, points)
        coupling = max(unit, system.norm + system.broadening)
        return Roughness(points, roughness(self.signals, step, points, coupling) * coupling / unit)

    def _matters(self, step: float, rough: Roughness) -> bool:
        is_finite = step > INSTANT * self.signals.end
        return is_finite and rough.harm.max(initial=0) > _NEGLIGIBLE * self.options.tolerance

    def _finer(self, step: float, times: np.ndarray) -> tuple[float, Roughness]:
        """The largest fraction of the step that hides nothing, or else the smallest that is allowed."""
        for divisor in _FINER:
            rough = self._roughness(step / divisor, times)
            if not self._matters(step / divisor, rough):
                break
        return step / divisor, rough

    def _measure(self, grids: Grids, step: float, finer: float, rough: Roughness, times: np.ndarray) -> np.ndarray:
        """What `step` hides and `finer` shows. Ringing counts as lasting for ever, unless it is seen to fade."""
        length, before = _PIECE * step, math.inf
        while True:
            error, ringing = self._in_pieces(self._short(grids, finer, 2 * length), step, length, rough, times)
            length *= _LONGER
            is_fading = _HEAVY * self.options.tolerance < ringing < _FADING * before
            longer = self._short(grids, finer, 2 * length)
            if not is_fading or longer.steps > _MOST_STEPS or excess(self.heaviest, longer, 0, self.options):
                return error
            before = ringing

    @staticmethod
    def _short(grids: Grids, step: float, duration: float) -> Grids:
        return replace(grids, duration=min(duration, grids.duration), step=step, cutoff=UNTHINNED, margin=1.0)

    def _in_pieces(
        self, short: Grids, step: float, length: float, rough: Roughness, times: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """The sum over pieces of this length at each time, and how much of it is ringing beyond their replays."""
        if short.duration >= times.max():
            return self._replay(short, step, 0.0, times.max() + 8 * step, times)[0], 0.0
        numbers, first = np.unique(rough.points // length, return_index=True)
        starts, harms = numbers * length, np.maximum.reduceat(rough.harm, first)
        # Causes of different kinds are likelier to be met by the first piece and the roughest than by those alone.
        replayed = np.union1d(0, np.argsort(-harms, kind="stable")[: _MOST_REPLAYS - 1])
        error, ringing, peaks, tails = np.zeros(len(times)), 0.0, [], []
        for k in replayed:
            is_followed = numbers[k] + 1 in numbers
            stop = starts[k] + length if is_followed else times.max() + 8 * step
            found, peak, tail = self._replay(short, step, starts[k], stop, times)
            error, ringing = error + found, ringing + tail * (starts[k] + short.duration < times.max())
            peaks.append(peak / harms[k])
            tails.append(tail / harms[k])
        harms[replayed] = 0
        totals = np.append(0, np.cumsum(harms))
        begun, over = (totals[np.searchsorted(starts, times - delay)] for delay in (0, short.duration))
        return error + max(peaks) * (begun - over) + max(tails) * over, ringing + max(tails) * over.max()

    def _replay(
        self, short: Grids, step: float, start: float, stop: float, times: np.ndarray
    ) -> tuple[np.ndarray, float, float]:
        """What one piece hides at each of `times`, the most that it hides, and what is left at the end."""
        count = math.ceil(3 * short.duration / step)
        scattered = (np.arange(count) + np.random.default_rng(0).random(count)) * short.duration / count
        is_inside = (times > start) & (times <= start + short.duration)
        own = np.union1d(scattered, times[is_inside] - start)
        jumps = self.drive.jumps
        piece = replace(self.drive, jumps=np.append(0, jumps[(jumps > start + step / 1e3) & (jumps < stop)] - start))
        signals = self.signals.excerpt(start, stop, short.duration, self.system.nambu.unit)

        states, steps = self.ensemble(short), sorted({4 * step, 2 * step, step, 2 * short.step, short.step})
        values = dict(zip(steps, self.observe(signals, [make_run(states, one, own, piece.jumps) for one in steps])))
        coarse, usual, right = (richardson(values[2 * one], values[one]) for one in (2 * step, step, short.step))
        # Only half of the usual estimate is trusted to show in the real run as it does here.
        hidden = np.maximum(self.distance(usual - right) - STEP_SAFETY / 2 * self.distance(usual - coarse), 0)

        span = np.minimum(_ENVELOPE * step, piece.since_jump(own) / 4)
        envelope = running_max(hidden, np.column_stack([np.searchsorted(own, own - span), np.arange(len(own)) + 1]))
        tail = hidden[own >= _TAIL * short.duration].max(initial=0)
        error = np.where(times > start, tail, 0.0)
        error[is_inside] = envelope[np.searchsorted(own, times[is_inside] - start)]
        return error, hidden.max(), tail
