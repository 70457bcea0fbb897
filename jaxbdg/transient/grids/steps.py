"""The time steps of a run: the limits that they obey, the cells that follow from those, and how they are refined."""

import functools
import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from jaxtyping import Float

from jaxbdg.drive.jumps import INSTANT
from jaxbdg.transient.grids.cells import CELL, Cells, Limit, Pace, Tails, lay_cells

# "free" steps obey every limit. Those of a solver are "moving": they depend only on the time since the last jump, so
# that they suit other drives too. "fixed" ones have the user's size throughout. All end on the jumps.
Freedom = Literal["free", "moving", "fixed"]
_UNCOUNTED = 2e6  # steps: laying the cells of more would delay their refusal


@dataclass(frozen=True, eq=False)
class Steps:
    """The rules for the steps of a run up to `end`, from which its cells follow. Refinement makes stricter copies."""

    pace: Pace
    jumps: Float[np.ndarray, " segments"]
    end: float
    freedom: Freedom
    limits: tuple[Limit, ...] = ()  # from the jumps, and from refinement
    rough: tuple[Limit, ...] = ()  # from the drive between its jumps
    after_any_jump: float = math.inf  # the first step after a jump that has moved, wherever the outputs then lie
    frozen: Tails | None = None  # in place of those that follow from the limits

    @property
    def largest(self) -> float:
        """The largest step of the finest run."""
        return self.pace.largest

    @functools.cached_property
    def cells(self) -> Cells:
        """The cells of the runs that give the result."""
        if self.freedom == "free":
            return self.guide
        return self.tails.lay(self.jumps, self.end)

    @functools.cached_property
    def guide(self) -> Cells:
        """Cells that obey every limit, on which the error can be seen. Any others are measured against them."""
        tails = [] if self.freedom == "free" else self.tails.placed(self.jumps)
        return lay_cells(self.pace, [*tails, *self.limits, *self.rough], self.jumps, self.end)

    @property
    def is_own_guide(self) -> bool:
        """Whether `cells` obey every limit, so that no further runs are needed to measure them."""
        ours, theirs = self.cells.edges, self.guide.edges
        return ours.shape == theirs.shape and np.allclose(ours, theirs, rtol=0, atol=INSTANT * self.end)

    @functools.cached_property
    def tails(self) -> Tails:
        """The limits as times since a jump: those after the start, and the strictest after any later jump."""
        if self.frozen or self.freedom == "fixed":
            return self.frozen or Tails(Pace(self.largest), (), ())
        stops = np.append(self.jumps[1:], np.inf)
        by_jump = [
            {
                Limit(0.0, min(limit.stop, stop) - jump, limit.step)
                for limit in self.limits
                if limit.start < stop - INSTANT * self.end and limit.stop > jump - INSTANT * self.end
            }
            for jump, stop in zip(self.jumps, stops)
            if jump < self.end
        ]
        later = {Limit(0.0, 0.0, self.after_any_jump)}.union(*by_jump[1:] or by_jump)
        return Tails(self.pace, tuple(by_jump[0]), tuple(later))

    @property
    def count(self) -> int:
        """The number of steps in the finest run that gives the result. For a very long one it is a bound from below."""
        limits = () if self.freedom == "fixed" else self.limits + self.rough * (self.freedom == "free")
        least = max([self.end / self.largest, *((min(stop, self.end) - start) / step for start, stop, step in limits)])
        if not limits or least > _UNCOUNTED:
            return math.ceil(least)
        return math.ceil(self.summed(self.cells, 0, np.array(self.end)))

    @functools.cached_property
    def by_size(self) -> list[tuple[float, float, int]]:
        """For each octave of the guide's steps: their mean, the time that they cover, and in how many stretches."""
        if not self.limits and not self.rough:
            return [(self.largest, self.end, 1)]
        steps, durations = self.guide.steps, np.diff(np.minimum(self.guide.edges, self.end))
        octaves = np.rint(np.log2(steps / self.largest))
        is_new = np.diff(octaves, prepend=np.inf) != 0
        groups = [(octaves == octave) & (durations > 0) for octave in np.unique(octaves[durations > 0])]
        return [
            (np.average(steps[group], weights=durations[group]), durations[group].sum(), is_new[group].sum())
            for group in groups
        ]

    @staticmethod
    def summed(cells: Cells, power: int, times: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        """Σ step^power over the steps of the finest run up to each time."""
        return np.interp(times, cells.edges, np.append(0, np.cumsum(CELL * cells.steps**power)))

    def shrunk(self, steps: Float[np.ndarray, " cells"]) -> "Steps":
        """A copy with no larger steps than these, in each of the present `cells`."""
        edges, is_smaller = np.asarray(self.cells.edges), steps < self.cells.steps
        largest = steps.max() if steps.max() < self.cells.steps.max() else self.largest
        is_limited = is_smaller & (steps < largest)
        starts = np.flatnonzero(np.diff(steps, prepend=0) != 0)
        limits = [
            Limit(edges[first], edges[after], steps[first])
            for first, after in zip(starts, [*starts[1:], len(steps)])
            if is_limited[first]
        ]
        return self.paced(largest=float(largest)).limited(limits)

    def paced(self, **changes: float) -> "Steps":
        """A copy with these changes to its `Pace`."""
        return replace(self, pace=self.pace._replace(**changes))

    def gentler(self, factor: float) -> "Steps":
        """A copy whose steps change so many times more slowly."""
        stride = np.clip(self.pace.stride, self.largest**2 / self.pace.longest_rise, self.largest**2) / factor
        return self.paced(stride=float(stride), longest_rise=self.largest**2 / stride)

    def limited(self, limits: list[Limit]) -> "Steps":
        """A copy with these further limits."""
        return replace(self, limits=(*self.limits, *limits))

    def for_jumps(self, jumps: Float[np.ndarray, " segments"]) -> "Steps":
        """The steps that a solver takes for a drive with these jumps. Further limits reach only their guide."""
        return replace(self, jumps=jumps, limits=(), rough=(), frozen=self.tails)
