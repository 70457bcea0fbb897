"""Runs one drive on given grids, and estimates the error.

The value is the Richardson extrapolation from the steps h and 2h. Its error is estimated from the same extrapolation
from 2h and 4h, from short runs that show what all three steps hide, and from a run with better rows: on a finer mesh,
or from tighter fits. Both are called the mesh here.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from jaxbdg.accuracy.choice import make_method
from jaxbdg.accuracy.grids import Grids, first_grids, has_wide_band
from jaxbdg.accuracy.hidden import Hidden
from jaxbdg.accuracy.method import Method
from jaxbdg.assembly.layout import LARGEST_DENSE
from jaxbdg.assembly.problem import Problem
from jaxbdg.drive.signals import Signals
from jaxbdg.drive.survey import survey
from jaxbdg.drive.table import tabulate
from jaxbdg.execution.checkpoint import Checkpoint
from jaxbdg.execution.run import STEP_SAFETY, Run, make_run, richardson, running_max
from jaxbdg.options import Options

_LOST_PHASE = 0.5  # the angle by which the fastest state lags before the runs may beat
_BEAT = 0.4  # of the time since the last jump: they never agree by chance for longer
_PER_BEAT = 8  # times at which they are compared
_GLANCE = 0.25  # of the time since the last jump, or of a slow swing: so far back is each time's error also looked for
_ROUNDING = {"double": 1e-14, "single": 3e-7}  # of one step
_SETTLING = 0.1  # of the run: the most that counts as just after a jump
_SLOW_STEPS = 4  # after a jump in a wide band, in which the usual estimate is too small
_KICK = 0.75  # of the area of three steps: a step that has more than this of it is a kick


@dataclass(frozen=True)
class Estimate:
    """At each output time of a stage."""

    values: np.ndarray
    spread: np.ndarray  # between the two finest steps
    step: np.ndarray
    hidden: np.ndarray  # the part of `step` that only finer steps can see
    mesh: np.ndarray
    fixed: np.ndarray  # what refinement cannot change
    transient: np.ndarray  # just after a jump in a wide band, where the tolerance applies only to the error before it

    @property
    def controlled(self) -> np.ndarray:
        return self.step + self.mesh + self.fixed

    @property
    def error(self) -> np.ndarray:
        return self.controlled + self.transient

    def __getitem__(self, outputs: slice) -> Self:
        return type(self)(*(one[outputs] for one in vars(self).values()))


class Estimator:
    """Runs one drive on one problem, on whichever grids it is asked about."""

    advice = ""  # ends the warning if the tolerance is out of reach

    def __init__(
        self,
        problem: Problem,
        signals: Signals,
        times: np.ndarray,
        options: Options,
        checkpoint: Checkpoint | None = None,
        method: Method | None = None,
    ) -> None:
        self.problem, self.signals, self.times, self.options = problem, signals, times, options
        self.layout, self._checkpoint = problem.layout(signals.controls), checkpoint
        system, unit = problem.system, problem.unit
        self.drive = survey(signals, unit, options.tolerance)
        self.first = first_grids(system, self.drive, signals.end, options)
        self._values: dict[tuple[int, float, int, int], np.ndarray] = {}

        self.method = method or make_method(problem, signals.controls, self.drive, self.first, options)
        distance = self.layout.targets.distance
        self.hidden = Hidden(
            system, signals, self.drive, options, self._observe, distance, self.method.for_replay, problem.heaviest
        )
        if system.center > LARGEST_DENSE and not options.time_step:  # a smaller one's time goes into compiling
            self.first = self.hidden.without_replays(self.first, times)
        self.is_wide = has_wide_band(system)
        self.exempt = self._just_after_jump(times)

    def _just_after_jump(self, times: np.ndarray) -> np.ndarray:
        since = self.drive.since_jump(times)
        return (
            self.is_wide & (since < times) & (since < 0.999 * min(1 / self.problem.unit, _SETTLING * self.signals.end))
        )

    def _anchors(self, times: np.ndarray) -> np.ndarray:
        """Each time or, just after a jump, the last jump that did not follow another so closely."""
        calm = self.drive.jumps[~self._just_after_jump(self.drive.jumps)]
        return np.where(self._just_after_jump(times), calm[np.searchsorted(calm, times, "right") - 1], times)

    def _observe(self, signals: Signals, runs: list[Run]) -> list[np.ndarray]:
        found = self.method.executor.observe(self.layout, signals, runs, self._checkpoint)
        return np.split(found, np.cumsum([len(run.places) for run in runs]))[:-1]

    def estimate(self, grids: Grids, outputs: slice) -> Estimate:
        times, options = self.times[outputs], self.options
        both = np.concatenate([times, self._anchors(times)])
        witnesses, short, long = self._witnesses(both)
        distance = self.layout.targets.distance
        ensemble, check = self.method.ensemble(grids), self.method.ensemble(grids, checking=True)
        level = 1 if grids.is_thinned else 2  # a coarser step would filter out some of the noise of thinning
        wanted = {
            (id(one), k * grids.step): one for one, k in [(ensemble, 4), (ensemble, 2), (ensemble, 1), (check, level)]
        }
        keys = [(*key, outputs.start, outputs.stop) for key in wanted]
        missing = {key: one for key, one in zip(keys, wanted.values()) if key not in self._values}
        runs = [make_run(one, key[1], witnesses, self.drive.jumps) for key, one in missing.items()]
        found = self._observe(self.signals, runs) if runs else []
        self._values = {key: value for key, value in self._values.items() if key in keys} | dict(zip(missing, found))
        coarse, middle, fine, checked = (self._values[key] for key in keys)

        values, spread = richardson(middle, fine), distance(fine - middle)
        step = STEP_SAFETY * distance(values - richardson(coarse, middle))
        if not options.extrapolate:
            values, step = fine, step + spread / 3
        hidden = self.hidden.error(grids, both) + self._kicks(grids, both)
        for_step = np.where(self.lag(grids, both)[:, None] > _LOST_PHASE, long, short)
        for_mesh = long if self.method.errors_last else short
        step = running_max(step, for_step) * self._slowness(grids, both) + hidden
        mesh = running_max(distance(checked - (fine if level == 1 else middle)), for_mesh)
        mesh = self.method.safety * mesh + ensemble.defect
        rounding = _ROUNDING[options.precision] * (10 + np.sqrt(times / grids.step))
        fixed = self.method.drift * bool(self.signals.controls) * times + rounding
        own, anchored = slice(len(times)), slice(len(times), None)
        places, transient = short[own, 1] - 1, (step + mesh)[own] * self.exempt[outputs]
        return Estimate(
            values[places], spread[places], step[anchored], hidden[anchored], mesh[anchored], fixed, transient
        )

    def _witnesses(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The times with some before them, and a short and a long range among those for each time.

        An error that oscillates may pass through 0 at one time, but not at all of them.
        """
        since = self.drive.since_jump(times)
        short = _GLANCE * np.minimum(since, 2 / max(self.problem.unit, self.drive.amplitude))
        near = (times[:, None] - short[:, None] * [0.37, 0.999])[np.abs(np.diff(times, prepend=0)) > short / 2]

        ages = np.outer(since, np.geomspace(1 - _BEAT, 1, _PER_BEAT, endpoint=False)).ravel()
        jumps, ages = np.repeat(times - since, _PER_BEAT)[ages > 0], ages[ages > 0]
        cells = np.column_stack([np.searchsorted(self.drive.jumps, jumps + ages), np.log(ages) * _PER_BEAT // _BEAT])
        far = (jumps + ages)[np.unique(cells, axis=0, return_index=True)[1]]

        witnesses = np.unique(np.concatenate([times, near.ravel(), far]))
        first, earliest, last = (np.searchsorted(witnesses, times - span) for span in (short, _BEAT * since, 0))
        return witnesses, np.column_stack([first, last + 1]), np.column_stack([earliest, last + 1])

    def lag(self, grids: Grids, times: np.ndarray) -> np.ndarray:
        """Of the fastest state. Once its phase is lost the runs beat, and now and then agree for a long while."""
        fastest = self.problem.system.fastest + self.drive.amplitude
        return grids.step**2 * fastest**3 * self.drive.since_jump(times) / 12

    def _slowness(self, grids: Grids, times: np.ndarray) -> np.ndarray:
        """A wide band answers a jump as t log t, which the first few steps after it approach only slowly."""
        steps = self.drive.since_jump(times) / grids.step
        near = self.is_wide & (steps > 0) & (steps < _SLOW_STEPS)
        return np.where(
            near, 4 - 2 * np.log(np.where(near, steps / _SLOW_STEPS, 1)), np.where(self._just_after_jump(times), 2, 1)
        )

    def _kicks(self, grids: Grids, times: np.ndarray) -> np.ndarray:
        """A term with the area a inside one step turns a state by 2 atan(a / 2), and all grids agree on that error."""
        columns, entries = self.layout.columns, self.layout.engine.center.hamiltonian
        if (columns.amplitude < 0).all():
            return np.zeros(len(times))
        sizes = np.zeros((len(columns.amplitude), self.layout.size))
        np.add.at(sizes, (entries.drive // 2, entries.row), np.abs(entries.coefficient))
        edges = np.arange(grids.steps + 1) * grids.step
        table = tabulate(self.signals, columns, edges[:-1], edges[1:])[1]
        areas = np.abs(table) @ (sizes.max(axis=1) * (columns.amplitude >= 0)) * grids.step
        alone = areas > _KICK * np.convolve(np.pad(areas, 1), np.ones(3), "valid")
        return np.cumsum(np.append(0, alone * areas**3 / 4))[np.searchsorted(edges[:-1], times)]
