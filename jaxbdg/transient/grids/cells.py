"""The division of a run into cells, within each of which all time steps are equal.

The jumps of the drive cut the run into segments, which are filled with cells in three stages:

1. A segment's *pattern* lists the lengths that its cells would have if no jump ended it. They grow away from each
   `Limit`, and are rounded to a *ladder* of lengths in equal ratios, because each length in use needs its own matrices.
2. The longest of the segment's last cells are cut to one *fitted* length, so that they end on the next jump.
3. The cells of all segments are put in order.

The runs that are compared for extrapolation share their cells, and differ only in the number of steps to a cell.

A fitted length is a piecewise linear function of the jumps' times, and JAX can trace it. That is what gives a switching
time its true derivatives.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbdg._util.arrays import AnyArray, host_or_jit, is_traced, namespace
from jaxbdg.drive.jumps import INSTANT, NEVER, preceding

CELL = 32  # steps of the finest run in a cell. The others have 24 and 16, so all have whole blocks of up to 8 steps.
_GROWTH = 4  # from one cell to the next. What rings at the limit of one step's sight is then still seen by the last.
_RUNGS = 4  # of the ladder to a factor of 2, at least. More waste fewer steps, but each rung in use needs its matrices.
_BEYOND = 0.2  # of the last cell lies beyond the last output, which can then be interpolated from both sides
_ALIKE = 1e-9  # cells whose lengths differ by a smaller fraction, as those of a staircase do, share their matrices


class Limit(NamedTuple):
    """From `start` to `stop`, the finest run may take no step larger than `step`. Around that it grows gradually."""

    start: float
    stop: float
    step: float


class Pace(NamedTuple):
    """What holds for the steps of the finest run wherever they lie.

    The *stride* is the most by which the square of the step may change from one cell to the next. Deep states lag
    behind a drive by a phase that grows as that square, so a sudden change of it acts as a jump: see `Sight.stride`.
    """

    largest: float  # step
    stride: float = math.inf
    longest_rise: float = 8  # cells: the stride is raised so that the step can reach the largest within so many
    stiff_from: float = 0.0  # steps below this one need not heed the stride


class Cells(NamedTuple):
    """The cells of a run, in order. Under a transformation some may lie beyond its end."""

    lengths: Float[np.ndarray, " known"]
    traced_lengths: Float[AnyArray, " traced"]  # of the cells that end on traced jumps
    kinds: Int[AnyArray, " cells"]  # each cell's place among the known lengths, followed by the traced ones
    edges: Float[AnyArray, " edges"]
    is_first: Bool[AnyArray, " cells"]  # whether a cell follows a jump, or a cell of another length

    @property
    def steps(self) -> Float[np.ndarray, " cells"]:
        """The step of the finest run in each cell, if none is traced."""
        return self.lengths[self.kinds] / CELL


def lay_cells(pace: Pace, limits: Sequence[Limit], jumps: Float[np.ndarray, " segments"], end: float) -> Cells:
    """The cells between known jumps, the first of which is 0, with the largest steps that the limits allow."""
    stops = np.append(jumps[1:], NEVER * end)
    table = np.reshape(limits, (-1, 3))
    patterns = [_pattern(pace, table, start, stop, end) for start, stop in zip(jumps, stops) if start <= end]
    longest = max(map(len, patterns))
    patterns += [patterns[-1]] * (len(jumps) - len(patterns))
    return _lay(np.array([np.pad(pattern, (0, longest - len(pattern)), "edge") for pattern in patterns]), jumps, end)


@dataclass(frozen=True)
class Tails:
    """Steps that depend only on the time since the last jump, and so follow the jumps of any drive.

    The limits count their times from the jump. Those of the start at t = 0 are apart, since it is often gentler.
    """

    pace: Pace
    first: tuple[Limit, ...]
    later: tuple[Limit, ...]

    def placed(self, jumps: Float[np.ndarray, " segments"]) -> list[Limit]:
        """The same limits at these jumps, in the time of the run."""
        return [
            Limit(start, min(start + limit.stop, stop), limit.step)
            for start, stop in zip(jumps, np.append(jumps[1:], np.inf))
            for limit in (self.later if start else self.first)
        ]

    def lay(self, jumps: Float[AnyArray, " segments"], end: float) -> Cells:
        """The cells between jumps that may be traced. There are then enough cells for wherever the jumps may lie."""
        tables = (np.reshape(limits, (-1, 3)) for limits in (self.first, self.later))
        first, later = (_pattern(self.pace, table, 0.0, NEVER * end, end) for table in tables)
        longest = max(len(first), len(later))
        both = np.array([np.pad(pattern, (0, longest - len(pattern)), "edge") for pattern in (first, later)])
        patterns = both[np.minimum(np.arange(len(jumps)), 1)]
        return _lay(patterns, jumps, end, _most_cells(first, later, len(jumps) - 1, end) if is_traced(jumps) else None)


def _pattern(
    pace: Pace, limits: Float[np.ndarray, "n 3"], start: float, stop: float, end: float
) -> Float[np.ndarray, " cells"]:
    """The lengths of cells from `start` on, until they reach beyond the jump at `stop` or the `end` of the run.

    At a distance d from a limit h, the step is at most the smaller of

        h + (growth - 1) d / CELL   and   (h³ + 3/2 stride d / CELL)^(1/3).

    The second solves d(h²)/dt = stride / (CELL h). Limits beyond the jump do not reach back across it. Each row of
    `limits` holds the fields of a `Limit`.
    """
    largest, stride = pace.largest, pace.stride if pace.largest > pace.stiff_from else math.inf
    stride = float(np.clip(stride, largest**2 / pace.longest_rise, (_GROWTH * largest) ** 2))
    begins, ends, steps = limits[(limits[:, 0] < stop - INSTANT * end) & (limits[:, 2] < largest)].T
    rungs, time, lengths = max(_RUNGS, math.ceil(2 * largest**2 / stride)), start, [0.0]
    while time - _BEYOND * lengths[-1] <= min(stop, end) or len(lengths) == 1:
        if not steps.size:
            return np.append(lengths[1:], np.full(3 + int((min(stop, end) - time) / (CELL * largest)), CELL * largest))
        # A limit ahead is as far from the cell's other end as the largest growth toward it allows.
        distances = np.maximum(np.maximum((begins - time - CELL * steps) / _GROWTH, time - ends), 0) / CELL
        by_growth = steps + (_GROWTH - 1) * distances
        by_stride = np.cbrt(np.maximum(steps, pace.stiff_from) ** 3 + 1.5 * stride * distances)  # as h² grows by it
        allowed = np.minimum(by_growth, by_stride)
        rungs_down = max(round(rungs * np.log2(largest / allowed.min())), 0)
        lengths.append(CELL * largest * 2 ** (-rungs_down / rungs))
        is_kept = (time < begins) | (allowed < largest)  # a limit that is passed, and binds no more, is dropped
        begins, ends, steps, time = begins[is_kept], ends[is_kept], steps[is_kept], time + lengths[-1]
    return np.array(lengths[1:])


def _most_cells(first: Float[np.ndarray, " first"], later: Float[np.ndarray, " later"], jumps: int, end: float) -> int:
    """A bound on the cells of a run with so many jumps, from the patterns of its first and its later segments.

    Cells only grow within a segment, so there are most of them if the later segments are equally long.
    """

    def count(pattern: np.ndarray, duration: np.ndarray) -> np.ndarray:
        return np.interp(duration, np.append(0, np.cumsum(pattern)), np.arange(len(pattern) + 1))

    corners = np.clip(np.concatenate([[0], np.cumsum(first), end - jumps * np.cumsum(later)]), 0, end)
    unrounded = count(first, corners) + jumps * count(later, (end - corners) / max(jumps, 1))
    return int(unrounded.max() + jumps + 1 + _BEYOND)


def _lay(
    patterns: Float[np.ndarray, "segments n"], jumps: Float[AnyArray, " segments"], end: float, count: int | None = None
) -> Cells:
    """The cells, from the lengths that each segment's would have without an end. Traced jumps need their `count`."""
    ladder, rungs = np.unique(patterns, return_inverse=True)
    counts, fitted, is_fitted = _fit(patterns, jumps, end)
    order = np.arange(counts.sum() if count is None else count)
    kinds, edges, is_first = _in_order(ladder, rungs.reshape(patterns.shape), counts, fitted, is_fitted, order)
    if is_traced(jumps):
        return Cells(ladder, fitted, kinds, edges, is_first)
    lengths = np.append(ladder, fitted)[kinds]
    _, alike, kinds = np.unique(np.rint(np.log(lengths) / _ALIKE), return_index=True, return_inverse=True)
    return Cells(lengths[alike], np.zeros(0), kinds, edges, is_first)


@host_or_jit
def _fit(
    patterns: Float[AnyArray, "segments n"], jumps: Float[AnyArray, " segments"], end: float
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """How many cells each segment has, the fitted length of each but the last, and which cells take that.

    Only cells that no shorter one follows are cut, so that those around a kink stay in their place. Their lengths
    l_k ascend, and together they must fill the room R up to the jump. The fitted length s solves Σ min(l_k, s) = R:

        s = max over k of (R - Σ_{j<k} l_j) / (the number of cells from k on).

    A segment is *closed* if it ends on a jump, and not with the run. Only then are its cells cut.
    """
    xp, segments, places = namespace(patterns, jumps), np.arange(len(jumps)), np.arange(patterns.shape[1])[None]
    reach, room = xp.cumsum(patterns, axis=1), (xp.append(jumps[1:], NEVER * end) - jumps)[:, None]
    to_jump = 1 + (reach < room * (1 - _ALIKE)).sum(axis=1)
    to_end = 1 + (reach - _BEYOND * patterns < (end - jumps)[:, None]).sum(axis=1)
    counts = xp.where(segments <= preceding(jumps, xp.asarray(end), end), xp.minimum(to_jump, to_end), 0)
    may_cut = is_used = places < counts[:, None]
    if xp is np:  # traced patterns only ascend
        shortest_ahead = np.minimum.accumulate(np.where(is_used, patterns, np.inf)[:, ::-1], 1)[:, ::-1]
        may_cut = is_used & (patterns <= shortest_ahead)
    before = xp.cumsum(patterns * may_cut, axis=1) - patterns
    remaining = may_cut.sum(axis=1, keepdims=True) - xp.cumsum(may_cut, axis=1) + 1
    free_room = room - (patterns * (is_used & ~may_cut)).sum(axis=1, keepdims=True)
    trials = xp.where(may_cut, (free_room - before) / remaining, 0)
    first_cut, is_closed = trials.argmax(axis=1), (to_jump <= to_end) & (counts > 0)
    fitted = xp.where(is_closed, trials[segments, first_cut], patterns[:, 0])
    return counts, fitted[:-1], may_cut & (places >= first_cut[:, None]) & is_closed[:, None]


@host_or_jit
def _in_order(
    ladder: Float[AnyArray, " ladder"],
    rungs: Int[AnyArray, "segments n"],
    counts: Int[AnyArray, " segments"],
    fitted: Float[AnyArray, " closed"],
    is_fitted: Bool[AnyArray, "segments n"],
    order: Int[AnyArray, " cells"],
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """The `kinds`, `edges` and `is_first` of `Cells`, for so many cells as there are in `order`.

    `rungs` holds the place of each segment's lengths on the `ladder`, and the other arguments come from `_fit`.
    """
    xp, totals = namespace(ladder, counts), counts.cumsum()
    segment = xp.minimum(xp.searchsorted(totals, order, "right"), (counts > 0).sum() - 1)
    place = xp.minimum(order - (totals - counts)[segment], rungs.shape[1] - 1)
    kinds = xp.where(is_fitted[segment, place], len(ladder) + segment, rungs[segment, place])
    edges = xp.append(0, xp.cumsum(xp.concatenate([ladder, fitted])[kinds]))
    return kinds, edges, (place == 0) | (kinds != xp.roll(kinds, 1))
