"""Runs one drive on given grids, and estimates the error at each output time. It has three sources.

**The step.** A run with the steps h gives v(h) = v + a h² + b h⁴ + ..., and the result is the extrapolation
(4 v(h) - v(2h)) / 3 = v - 4b h⁴. A third run, with 4h/3, gives b as the second divided difference in h², and so

    4b h⁴ = 12/7 v(h) - 81/35 v(4h/3) + 3/5 v(2h).

That is exact for small steps. It stays close for a wave of amplitude A that has drifted by the phase θ: the error and
the estimate both rise as 2Aθ², and level off at 1.7 A and 2.9 A once the phase is lost. Steps in the ratio 1 : 2 : 4
would give an estimate between 1.3 and 15 times the error.

**What is out of sight.** Where the step grows beyond `sight.VISIBLE`, the fast part of that estimate is measured just
before. It is the amplitude of whatever rings then, and is charged to all later times, until the step is fine again.

**The rows.** One run is repeated with better rows: on a finer mesh, or from tighter fits. Fits that one round has
found to be far better than needed are not checked again in the next.

An error that oscillates can pass through 0 just at an output. So the runs are also compared at some earlier times, and
each output is charged the largest difference in a window before it: see `windows`.
"""

import functools
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from jaxbdg._util.arrays import AnyArray
from jaxbdg.drive.jumps import preceding
from jaxbdg.drive.signals import Signals
from jaxbdg.drive.targets import Targets
from jaxbdg.system.interactions import Hubbard
from jaxbdg.transient.control.chaos import SAMPLES, Parting, void_correction
from jaxbdg.transient.control.windows import make_windows
from jaxbdg.transient.execute import observe
from jaxbdg.transient.grids.cells import Cells
from jaxbdg.transient.grids.grids import Grids, first_grids, survey_for
from jaxbdg.transient.grids.sight import STEPS_TO_OUTPUT, VISIBLE, Sight
from jaxbdg.transient.grids.steps import Steps
from jaxbdg.transient.method import Refinable
from jaxbdg.transient.run.checkpoint import Checkpoint
from jaxbdg.transient.run.nodes import BETWEEN, COARSE, FINE, make_run, richardson

# Factors on the step's estimate, where the error has a term of lower order than h⁴. A kink adds h³, which leaves 1.3
# times its estimate. Stiff leads add h² log h, and 1.93. Mean fields that follow a current at once are not converged
# within a step, which adds h, and 3.9. So does an exponential step in a wide band, whose fastest states lag by
# half of it.
_SAFETY, STIFF_SAFETY, _FIRST_ORDER_SAFETY = 1.3, 2.0, 4.0
_NOISE_IN_STEP = 3.5  # a noise σ gives the step's estimate 2 · 2.9 σ, and that of the rows 1.2 · 1.4 σ
_ROUNDING = {"double": 1e-14, "single": 3e-7}  # of one step. Steps add up as a random walk,
_ROUNDING_AT_REST = 10  # and the sums at rest leave so many times as much.
_UNCHECKED = 0.2  # of the tolerance: so much may be charged for the rows, to spare a later round their check
_LOST_PHASE = 0.5  # the angle by which the fastest state lags before the runs may beat
_NEAR_OUTPUT = 4  # a solver serves all outputs but those within the spacing of its times, over this, after a jump
_FIRST_WATCHED, _WATCHED = 10, 16  # in 1 / the largest energy, and so many times from there in each factor e
# Where in a cell its ringing is measured. The spacing is uneven, so that no frequency can hide between them.
_IN_CELL = np.array([0.31, 0.36, 0.44, 0.49, 0.58, 0.65, 0.69, 0.76, 0.81])


def step_error(
    fine: Complex[AnyArray, "..."], between: Complex[AnyArray, "..."], coarse: Complex[AnyArray, "..."]
) -> Any:
    """Minus the error of `richardson(coarse, fine)`, from the runs with the steps h, 4h/3 and 2h."""
    return 12 / 7 * fine - 81 / 35 * between + 3 / 5 * coarse  # derived above


class Ringing(NamedTuple):
    """What passes out of sight where the step grows."""

    time: float
    step: float  # before it
    size: float


@dataclass(frozen=True)
class Estimate:
    """The observables at each output time, and their error by its source."""

    values: Complex[np.ndarray, "times ..."]
    spread: Float[np.ndarray, " times"]  # between the two runs that give the values
    step: Float[np.ndarray, " times"]  # of the time steps
    hidden: Float[np.ndarray, " times"]  # the ringing that the step can no longer see
    rows: Float[np.ndarray, " times"]  # of the mesh or the fits
    fixed: Float[np.ndarray, " times"]  # what refinement cannot change
    at_jumps: Float[np.ndarray, " jumps"]  # the step's error just before each jump of the drive
    ringing: list[Ringing]
    parting: Parting = field(default=Parting(), kw_only=True)  # of the circuits' fluxes in those two runs
    missed: float = field(default=0.0, kw_only=True)  # the charge by which the steps have missed Kirchhoff's law

    @property
    def error(self) -> Float[np.ndarray, " times"]:
        """The whole error, which the tolerance bounds."""
        return self.step + self.hidden + self.rows + self.fixed


class _Runs(NamedTuple):
    """What the runs of one estimate give at the times at which they are compared, with the times first."""

    values: np.ndarray  # the result
    spread: np.ndarray  # between the fine and the coarse run that give it
    of_step: np.ndarray  # `step_error` on the guide's cells
    off_guide: np.ndarray  # the result less that on the guide's cells, which is 0 if they are the same
    of_rows: np.ndarray  # what better rows change


class _Checked(NamedTuple):
    """The last rows that were compared with better ones."""

    rows: Any
    steps: int  # of the finest run in that round
    error: Float[np.ndarray, " times"]


class Estimator:
    """Runs one drive on one problem, on whichever grids it is asked about."""

    advice = ""  # ends the warning if the tolerance is out of reach

    def __init__(
        self,
        method: Refinable,
        signals: Signals,
        times: Float[np.ndarray, " times"],
        checkpoint: Checkpoint | None = None,
        is_only_drive: bool = True,
    ) -> None:
        """Unless it `is_only_drive`, the first grids have steps that will suit other drives too."""
        self.method, self.signals, self.times, self.options = method, signals, times, method.options
        self.system, self._checkpoint = method.system, checkpoint
        self._checked: _Checked | None = None
        self.distance = functools.partial(method.distance, signals.controls)
        self.drive = survey_for(self.options, signals, self.system.nambu.unit)
        self.sight = Sight(self.system, signals, self.drive, self.options.tolerance, self.options.traits.is_exponential)
        self.first = self.in_sight(first_grids(self.system, self.drive, self.options, is_only_drive))

    def in_sight(self, grids: Grids) -> Grids:
        """The grids with the limits on the step that this drive needs before its error can be seen: see `Sight`."""
        largest, spacings = grids.steps.largest, np.diff(np.unique(self.times))
        closest = np.median(spacings) / _NEAR_OUTPUT if spacings.size else np.inf
        steps = grids.steps.paced(stride=self.sight.stride(self.times), stiff_from=self.sight.stiff_from)
        of_packets = [] if self.options.packets is None else [self.sight.after_packets(self.times)]
        steps = replace(
            steps.limited([*self.sight.after_jumps(largest, self.times), *of_packets]),
            rough=tuple(self.sight.of_roughness(largest, self.times)),
            after_any_jump=min(VISIBLE / self.sight.fastest, closest / STEPS_TO_OUTPUT, self.sight.circuit_step),
        )
        return replace(grids, steps=steps)

    def estimate(self, grids: Grids) -> Estimate:
        """Makes the runs on these grids, and turns their differences into an error at each output time."""
        steps, distance, jumps, count = grids.steps, self.distance, self.drive.jumps, len(self.times)
        # Refinement also needs the error just before each jump, and the ringing in each cell before a larger step.
        times, growths = np.concatenate([self.times, jumps[jumps < self.signals.end]]), self._growths(steps.guide)
        in_cells = steps.guide.edges[growths, None] + np.diff(steps.guide.edges)[growths, None] * _IN_CELL
        watched = self._watched()
        throughout = np.linspace(0, self.times[-1], SAMPLES * bool(self.signals.circuits))
        others = np.concatenate([in_cells.ravel(), watched, throughout])
        observables = 1 if self.options.observe is not None else self.system.center
        windows = make_windows(self.drive, self.system.nambu.unit, times, others, observables)
        known = self._known_error_of_rows(grids)
        runs = self._run(grids, windows.times, checks_rows=known is None)

        of_step = self._safety(steps, windows.times) * distance(runs.of_step) + distance(runs.off_guide)
        step = windows.largest(of_step, is_long=self.lag(steps.guide, times) > _LOST_PHASE)
        of_rows = distance(runs.of_rows)
        if watched.size:
            of_rows = np.maximum(of_rows, np.maximum.accumulate(of_rows * (windows.times >= watched[0])))
        of_rows = self.method.safety * windows.largest(of_rows, is_long=self.method.errors_last)
        if known is None:
            self._checked = _Checked(self.method.rows(grids), steps.count, of_rows[:count].copy())
        else:
            of_rows[:count] = known
        of_rows += self.method.rows(grids).defect
        if grids.is_thinned:  # its noise differs from run to run, so the step's estimate has it too, several times over
            step = np.maximum(step - _NOISE_IN_STEP * of_rows, step / _NOISE_IN_STEP)
        ringing = self._ringing(steps.guide, growths, runs.of_step[np.searchsorted(windows.times, in_cells)])
        taken = Steps.summed(steps.cells, 0, self.times)
        summed = _ROUNDING_AT_REST + np.sqrt(taken) + self.method.steady_rounding * taken
        rounding = _ROUNDING[self.options.precision] * summed
        beyond = self.method.beyond_range(
            self.signals, make_run(self.method.rows(grids), steps.cells, FINE, self.times[-1:], steps.end).edges
        )
        outputs = np.searchsorted(windows.times, self.times)
        return Estimate(
            values=runs.values[outputs],
            spread=distance(runs.spread[outputs]),
            step=step[:count],
            hidden=self._out_of_sight(steps.guide, ringing),
            rows=of_rows[:count],
            fixed=self.method.drift * bool(self.signals.controls) * self.times + rounding + beyond,
            at_jumps=step[count:],
            ringing=ringing,
            **self._of_circuits(windows.times, runs),
        )

    @property
    def _targets(self) -> Targets:
        return self.method.members[0].layout(self.signals.controls).targets

    def _of_circuits(self, times: Float[np.ndarray, " compared"], runs: _Runs) -> dict[str, Any]:
        """The `parting` and the `missed` of an estimate, which are the worst of all circuits and members."""
        if not self.signals.circuits:
            return {}
        targets = self._targets
        apart = np.abs(runs.spread[..., 0, list(targets.flux_of.values())]).reshape(len(times), -1).max(axis=1)
        return {"parting": Parting.of(times, apart), "missed": float(np.abs(runs.values[..., 0, targets.missed]).max())}

    def _watched(self) -> Float[np.ndarray, " watched"]:
        """Times throughout the run, if rows that lose the same differ only for a while. That counts from then on."""
        first, last = _FIRST_WATCHED / self.sight.fastest, self.times[-1]
        if not self.method.may_drift_alike or first >= last:
            return np.zeros(0)
        return np.geomspace(first, last, 2 + int(_WATCHED * np.log(last / first)))

    def _known_error_of_rows(self, grids: Grids) -> Float[np.ndarray, " times"] | None:
        """The error that an earlier round has measured for the same fits, if that is too small to ask again.

        Finer steps see more of it, at most in proportion to their number. A circuit's voltage, a slope, can see more.
        """
        checked, method = self._checked, self.method
        if checked is None or checked.rows is not method.rows(grids) or self.signals.circuits:
            return None
        error = checked.error * grids.steps.count / checked.steps
        is_small = error.max() <= _UNCHECKED * self.options.tolerance
        return error if is_small and method.errors_last and not method.may_drift_alike else None

    def _run(self, grids: Grids, times: Float[np.ndarray, " compared"], checks_rows: bool) -> _Runs:
        """Three runs through the guide's cells measure the step, and a fourth with better rows measures the rows.

        If the result has to come from other cells, as a solver's or a user's, two more runs give it.
        """
        steps, rows = grids.steps, self.method.rows(grids)
        asked = [(rows, steps.guide, per_cell) for per_cell in (COARSE, BETWEEN, FINE)]
        asked += [] if steps.is_own_guide else [(rows, steps.cells, per_cell) for per_cell in (COARSE, FINE)]
        # The coarse step is the cheaper one for better rows, but it would filter out some of the noise of thinning.
        if checks_rows:
            asked += [(self.method.rows(grids, checking=True), steps.cells, FINE if grids.is_thinned else COARSE)]
        runs = [make_run(*arguments, times, self.signals.end, self.sight.is_exponential) for arguments in asked]
        observed = np.split(np.asarray(observe(self.method, self.signals, runs, self._checkpoint)), len(runs))

        with_better_rows = observed.pop() if checks_rows else None
        guide_coarse, guide_between, guide_fine, *of_result = observed
        coarse, fine = of_result or (guide_coarse, guide_fine)
        values = richardson(coarse, fine) if self.options.extrapolate else fine
        if self.signals.circuits and self.options.extrapolate:
            values = values - void_correction(self._targets, fine - coarse)
        return _Runs(
            values=values,
            spread=fine - coarse,
            of_step=step_error(guide_fine, guide_between, guide_coarse),
            off_guide=values - richardson(guide_coarse, guide_fine),
            of_rows=0 * fine if with_better_rows is None else with_better_rows - (fine if grids.is_thinned else coarse),
        )

    def _safety(self, steps: Steps, times: Float[np.ndarray, " compared"]) -> Float[np.ndarray, " compared"]:
        """The factor on `step_error` at each time, for the terms of lower order that it underrates."""
        lags = self.sight.is_exponential and np.isinf(self.system.band_reach)
        if lags or not isinstance(self.options.interaction, Hubbard | None):
            return np.full(len(times), _FIRST_ORDER_SAFETY)
        is_stiff = steps.guide.steps[preceding(steps.guide.edges, times, steps.end)] > self.sight.stiff_from
        return np.where(is_stiff, STIFF_SAFETY, _SAFETY)

    def lag(self, cells: Cells, times: Float[np.ndarray, " times"]) -> Float[np.ndarray, " times"]:
        """The phase Σ (Eh)³ / 12 that the fastest state has lost since the last jump. Beyond a radian the runs beat."""
        now, at_jump = (Steps.summed(cells, 3, moment) for moment in (times, times - self.drive.since_jump(times)))
        return self.sight.fastest**3 * (now - at_jump) / 12  # the error of 2 atan(Eh / 2)

    def _growths(self, cells: Cells) -> Int[np.ndarray, " growths"]:
        """The cells that are followed by a larger step, which does not see all that can ring."""
        steps, is_needed = cells.steps, (cells.edges[1:-1] < self.signals.end) & (not self.sight.is_exponential)
        return np.flatnonzero((steps[1:] > steps[:-1]) & (steps[1:] * self.sight.fastest > VISIBLE) & is_needed)

    def _ringing(
        self,
        cells: Cells,
        growths: Int[np.ndarray, " growths"],
        miss: Complex[np.ndarray, "growths in_cell ..."],
    ) -> list[Ringing]:
        """The fast part of the step's error in those cells. The slow part, a parabola, stays in sight."""
        slow = np.linalg.qr(np.vander(_IN_CELL, 3))[0]
        fast = np.einsum("ab,gb...->ga...", np.eye(len(slow)) - slow @ slow.T, miss)
        sizes = self.distance(fast).max(axis=1)
        return list(map(Ringing, cells.edges[growths + 1].tolist(), cells.steps[growths].tolist(), sizes.tolist()))

    def _out_of_sight(self, cells: Cells, ringing: list[Ringing]) -> Float[np.ndarray, " times"]:
        """At each output time, the most that has passed out of sight since the step last saw everything."""
        visible = np.append(cells.edges[:-1][cells.steps * self.sight.fastest <= VISIBLE], np.inf)
        hidden = np.zeros(len(self.times))
        for time, _, size in ringing:
            hidden_until = visible[np.searchsorted(visible, time)]
            affected = slice(*np.searchsorted(self.times, [time, hidden_until], "right"))
            hidden[affected] = np.maximum(hidden[affected], size)
        return hidden
