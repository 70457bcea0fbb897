"""Runs one drive on given grids, and estimates the error at each output time. It has three parts.

**The step.** A run with the steps h gives v(h) = v + a h² + b h⁴ + ..., and the result is the extrapolation (4 v(h) -
v(2h)) / 3 = v - 4b h⁴. A third run, with 4h/3, gives b as the second divided difference in h², and so

    4b h⁴ = 12/7 v(h) - 81/35 v(4h/3) + 3/5 v(2h).

That is exact for small steps. It stays close for a wave of amplitude A that has drifted by the phase θ: the error and
the estimate both rise as 2Aθ², and level off at 1.7 A and 2.9 A once the phase is lost. Steps in the ratio 1 : 2 : 4
would give an estimate between 1.3 and 15 times the error.

**What is out of sight.** Where the step grows beyond `sight.VISIBLE`, the fast part of that estimate is measured just
before. It is the amplitude of whatever rings then, and is charged to all later times, until the step is fine again.

**The rows.** One run is repeated with better rows: on a finer mesh, or from tighter fits.

An error that oscillates can pass through 0 just at an output. So the runs are also compared at some earlier times, and
each output is charged the largest difference in a window before it.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

from jaxbdg.drive.jumps import preceding
from jaxbdg.drive.signals import Signals
from jaxbdg.drive.survey import survey
from jaxbdg.system.interactions import Hubbard
from jaxbdg.transient.execute import observe
from jaxbdg.transient.grids.cells import Cells
from jaxbdg.transient.grids.grids import Grids, first_grids
from jaxbdg.transient.grids.sight import STEPS_TO_OUTPUT, VISIBLE, Sight
from jaxbdg.transient.grids.steps import Steps
from jaxbdg.transient.method import Method
from jaxbdg.transient.run.checkpoint import Checkpoint
from jaxbdg.transient.run.nodes import BETWEEN, COARSE, FINE, make_run, richardson

# On the step's error. A kink adds a term h³, which leaves 1.3 times its estimate. Stiff leads add h² log h, and 1.93.
# Fields that follow a current at once are not converged within a step, which adds h, and 3.9.
_SAFETY, STIFF_SAFETY, _FEEDBACK_SAFETY = 1.3, 2.0, 4.0
_NOISE_IN_STEP = 3.5  # a noise σ gives the step's estimate 2 · 2.9 σ, and that of the rows 1.2 · 1.4 σ
_AMPLE = 1 + 1e-6  # so that rounding does not decide what a range of times holds
_LOST_PHASE = 0.5  # the angle by which the fastest state lags before the runs may beat
_BEAT = 0.4  # of the time since the last jump: they never agree by chance for longer
_PER_BEAT = 8  # times at which they are compared
_SHORT = 0.25  # of the time since the last jump, or of a slow swing: the short window
_NEAR = 0.37, 0.999  # of that short window: where in it. The last keeps clear of rounding at its end.
# Where in a cell its ringing is measured. The spacing is uneven, so that no frequency can hide between them.
_IN_CELL = np.array([0.31, 0.36, 0.44, 0.49, 0.58, 0.65, 0.69, 0.76, 0.81])
_ROUNDING = {"double": 1e-14, "single": 3e-7}  # of one step
_NEAR_OUTPUT = 4  # a solver serves all outputs but those within the spacing of its times, over this, after a jump
_ROUNDING_AT_REST = 10  # times that: what the sums at rest leave. Steps add to it as a random walk.


def step_error(
    fine: Complex[np.ndarray, "..."], between: Complex[np.ndarray, "..."], coarse: Complex[np.ndarray, "..."]
) -> Complex[np.ndarray, "..."]:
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

    @property
    def error(self) -> Float[np.ndarray, " times"]:
        """The whole error, which the tolerance bounds."""
        return self.step + self.hidden + self.rows + self.fixed


class Estimator:
    """Runs one drive on one problem, on whichever grids it is asked about."""

    advice = ""  # ends the warning if the tolerance is out of reach

    def __init__(
        self,
        method: Method,
        signals: Signals,
        times: Float[np.ndarray, " times"],
        checkpoint: Checkpoint | None = None,
        is_only_drive: bool = True,
    ) -> None:
        """Unless it `is_only_drive`, the first grids have steps that will suit other drives too."""
        self.method, self.signals, self.times, self.options = method, signals, times, method.options
        self.system, self._checkpoint = method.initial.system, checkpoint
        self.targets = method.layout(signals.controls).targets
        self.drive = survey(signals, self.system.nambu.unit, self.options.tolerance)
        self.sight = Sight(self.system, signals, self.drive, self.options.tolerance)
        self.first = self.in_sight(first_grids(self.system, self.drive, self.options, is_only_drive))

    def in_sight(self, grids: Grids) -> Grids:
        """The grids with the limits on the step that this drive needs before its error can be seen: see `Sight`."""
        largest, spacings = grids.steps.largest, np.diff(np.unique(self.times))
        closest = np.median(spacings) / _NEAR_OUTPUT if spacings.size else np.inf
        steps = grids.steps.paced(stride=self.sight.stride(self.times), stiff_from=self.sight.stiff_from)
        steps = replace(
            steps.limited(self.sight.after_jumps(largest, self.times)),
            rough=tuple(self.sight.of_roughness(largest, self.times)),
            after_any_jump=min(VISIBLE / self.sight.fastest, closest / STEPS_TO_OUTPUT),
        )
        return replace(grids, steps=steps)

    def estimate(self, grids: Grids) -> Estimate:
        """Makes the runs on these grids, and compares them.

        Three runs through the guide's cells measure the step, and a fourth with better rows measures those. If the
        result has to come from other cells, as a solver's or a user's, two more runs give it, and it is measured
        against the guide.
        """
        steps, distance, jumps = grids.steps, self.targets.distance, self.drive.jumps
        times = np.concatenate([self.times, jumps[jumps < self.signals.end]])
        growths = self._growths(steps.guide)
        probed_at = steps.guide.edges[growths, None] + np.diff(steps.guide.edges)[growths, None] * _IN_CELL
        compared_at, short, long = self._comparisons(times, probed_at.ravel())

        rows, better = self.method.rows(grids), self.method.rows(grids, checking=True)
        checked_count = (
            FINE if grids.is_thinned else COARSE
        )  # a coarser step would filter out some of the noise of thinning
        asked = [(rows, steps.guide, count) for count in (COARSE, BETWEEN, FINE)]
        asked += [] if steps.is_own_guide else [(rows, steps.cells, count) for count in (COARSE, FINE)]
        runs = [make_run(*run, compared_at, self.signals.end) for run in [*asked, (better, steps.cells, checked_count)]]
        observed = np.asarray(observe(self.method, self.signals, runs, self._checkpoint))
        *by_run, checked = np.split(observed, len(runs))
        guided, miss = richardson(by_run[0], by_run[2]), step_error(*by_run[2::-1])
        coarse, fine = by_run[3:] or by_run[::2]

        values = richardson(coarse, fine) if self.options.extrapolate else fine
        is_beating = self.lag(steps.guide, times) > _LOST_PHASE
        own_steps = steps.guide.steps[preceding(steps.guide.edges, compared_at, steps.end)]
        safety = np.where(own_steps > self.sight.stiff_from, STIFF_SAFETY, _SAFETY)
        if not isinstance(self.options.interaction, Hubbard | None):
            safety[:] = _FEEDBACK_SAFETY
        step = running_max(
            safety * distance(miss) + distance(values - guided), np.where(is_beating[:, None], long, short)
        )
        of_rows = distance(checked - (fine if checked_count == FINE else coarse))
        of_method = self.method.safety * running_max(of_rows, long if self.method.errors_last else short) + rows.defect
        if grids.is_thinned:  # its noise differs from run to run, so the step's estimate has it too, several times over
            step = np.maximum(step - _NOISE_IN_STEP * of_method, step / _NOISE_IN_STEP)
        ringing = self._ringing(steps.guide, growths, miss[np.searchsorted(compared_at, probed_at)])
        rounding = _ROUNDING[self.options.precision] * (
            _ROUNDING_AT_REST + np.sqrt(Steps.summed(steps.cells, 0, self.times))
        )
        places, count = np.searchsorted(compared_at, self.times), len(self.times)
        return Estimate(
            values=values[places],
            spread=distance(fine[places] - coarse[places]),
            step=step[:count],
            hidden=self._out_of_sight(steps.guide, ringing),
            rows=of_method[:count],
            fixed=self.method.drift * bool(self.signals.controls) * self.times + rounding,
            at_jumps=step[count:],
            ringing=ringing,
        )

    def _comparisons(
        self, times: Float[np.ndarray, " times"], others: Float[np.ndarray, " others"]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The times at which the runs are compared, and for each of `times` a short and a long window among them.

        The windows are ranges of indices that end with their time. The short one spans a fraction of the gap's or the
        drive's period. The long one spans a fraction of the time since the last jump, and serves where the runs may
        beat. The `others` are merely included.
        """
        since = self.drive.since_jump(times)
        short = _SHORT * np.minimum(since, 2 / max(self.method.initial.unit, self.drive.amplitude))
        near = (times[:, None] - short[:, None] * _NEAR)[np.abs(np.diff(times, prepend=0)) > short / 2]

        ages = np.outer(since, np.geomspace(1 - _BEAT, 1, _PER_BEAT, endpoint=False)).ravel()
        jumps, ages = np.repeat(times - since, _PER_BEAT)[ages > 0], ages[ages > 0]
        bins = np.column_stack(
            [
                np.searchsorted(self.drive.jumps, jumps + ages),
                np.log(ages * self.method.initial.unit) * _PER_BEAT // _BEAT,
            ]
        )
        far = (jumps + ages)[np.unique(bins, axis=0, return_index=True)[1]]

        compared_at = np.unique(np.concatenate([times, near.ravel(), far, others]))
        first, earliest, last = (
            np.searchsorted(compared_at, times - _AMPLE * span) for span in (short, _BEAT * since, 0)
        )
        return compared_at, np.column_stack([first, last + 1]), np.column_stack([earliest, last + 1])

    def lag(self, cells: Cells, times: Float[np.ndarray, " times"]) -> Float[np.ndarray, " times"]:
        """The phase Σ (Eh)³ / 12 that the fastest state has lost since the last jump. Beyond a radian the runs beat."""
        now, at_jump = (Steps.summed(cells, 3, moment) for moment in (times, times - self.drive.since_jump(times)))
        return self.sight.fastest**3 * (now - at_jump) / 12  # the error of 2 atan(Eh / 2)

    def _growths(self, cells: Cells) -> Int[np.ndarray, " growths"]:
        """The cells that are followed by a larger step, which does not see all that can ring."""
        steps, is_needed = cells.steps, cells.edges[1:-1] < self.signals.end
        return np.flatnonzero((steps[1:] > steps[:-1]) & (steps[1:] * self.sight.fastest > VISIBLE) & is_needed)

    def _ringing(
        self,
        cells: Cells,
        growths: Int[np.ndarray, " growths"],
        miss: Complex[np.ndarray, "growths in_cell 2 observables"],
    ) -> list[Ringing]:
        """The fast part of the step's error in those cells. The slow part, a parabola, stays in sight."""
        slow = np.linalg.qr(np.vander(_IN_CELL, 3))[0]
        fast = np.einsum("ab,gb...->ga...", np.eye(len(slow)) - slow @ slow.T, miss)
        sizes = self.targets.distance(fast).max(axis=1)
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


def running_max(values: Float[np.ndarray, " n"], windows: Int[np.ndarray, "count 2"]) -> Float[np.ndarray, " count"]:
    """The largest of the values in each range of indices."""
    return np.maximum.reduceat(np.append(values, 0), windows.ravel())[::2]
