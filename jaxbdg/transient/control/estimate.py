"""Runs one drive on given grids, and estimates the error.

**The step.** A run with the steps h gives v(h) = v + a h² + b h⁴ + ..., and the result is the extrapolation
(4 v(h) - v(2h)) / 3 = v - 4b h⁴. A third run, with 4h/3, gives b as the second divided difference in h², and so

    4b h⁴ = 12/7 v(h) - 81/35 v(4h/3) + 3/5 v(2h).

That is exact for small steps. It stays close for a wave of amplitude A that has drifted by the phase θ: the error and
the estimate both rise as 2Aθ², and level off at 1.7 A and 2.9 A once the phase is lost. Steps in the ratio 1 : 2 : 4
would give an estimate between 1.3 and 15 times the error.

**What is out of sight.** Where the step grows beyond `sight.VISIBLE`, the fast part of that estimate is measured just
before. It is the amplitude of whatever rings then, and is charged to all later times, until the step is fine again.

**The rows.** One run is repeated with better rows: on a finer mesh, or from tighter fits. Both count as the mesh.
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
_NOISE = 3.5  # a noise σ gives the step's estimate 2 · 2.9 σ, and that of the mesh 1.2 · 1.4 σ
_AMPLE = 1 + 1e-6  # so that rounding does not decide what a range of times holds
_LOST_PHASE = 0.5  # the angle by which the fastest state lags before the runs may beat
_BEAT = 0.4  # of the time since the last jump: they never agree by chance for longer
_PER_BEAT = 8  # times at which they are compared
_GLANCE = 0.25  # of the time since the last jump, or of a slow swing: so far back is each time's error also looked for
_LISTENING = np.array(
    [0.31, 0.36, 0.44, 0.49, 0.58, 0.65, 0.69, 0.76, 0.81]
)  # where in a cell. Uneven, against aliases.
_ROUNDING = {"double": 1e-14, "single": 3e-7}  # of one step
_NEAR_OUTPUT = 4  # a solver serves all outputs but those within the spacing of its times, over this, after a jump


def step_error(fine: np.ndarray, between: np.ndarray, coarse: np.ndarray) -> np.ndarray:
    """Minus the error of `richardson(coarse, fine)`, from the runs with the steps h, 4h/3 and 2h."""
    return 12 / 7 * fine - 81 / 35 * between + 3 / 5 * coarse


class Ringing(NamedTuple):
    """What passes out of sight where the step grows."""

    time: float
    step: float  # before it
    size: float


@dataclass(frozen=True)
class Estimate:
    """At each output time."""

    values: np.ndarray
    spread: np.ndarray  # between the two runs that give the values
    step: np.ndarray
    hidden: np.ndarray  # the ringing that the step can no longer see
    rows: np.ndarray
    fixed: np.ndarray  # what refinement cannot change
    at_jumps: Float[np.ndarray, " jumps"]  # the step's error just before each jump of the drive
    ringing: list[Ringing]

    @property
    def error(self) -> np.ndarray:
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
        """With the limits on the step that this drive needs."""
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
        steps, distance, jumps = grids.steps, self.targets.distance, self.drive.jumps
        times = np.concatenate([self.times, jumps[jumps < self.signals.end]])
        growths = self._growths(steps.guide)
        listened = steps.guide.edges[growths, None] + np.diff(steps.guide.edges)[growths, None] * _LISTENING
        witnesses, short, long = self._witnesses(times, listened.ravel())

        rows, better = self.method.rows(grids), self.method.rows(grids, checking=True)
        compared = FINE if grids.is_thinned else COARSE  # a coarser step would filter out some of the noise of thinning
        asked = [(rows, steps.guide, count) for count in (COARSE, BETWEEN, FINE)]
        asked += [] if steps.is_own_guide else [(rows, steps.cells, count) for count in (COARSE, FINE)]
        runs = [make_run(*one, witnesses, self.signals.end) for one in [*asked, (better, steps.cells, compared)]]
        found = observe(self.method, self.signals, runs, self._checkpoint)
        *by_run, checked = np.split(found, len(runs))
        guided, miss = richardson(by_run[0], by_run[2]), step_error(*by_run[2::-1])
        coarse, fine = by_run[3:] or by_run[::2]

        values = richardson(coarse, fine) if self.options.extrapolate else fine
        is_beating = self.lag(steps.guide, times) > _LOST_PHASE
        own_steps = steps.guide.steps[preceding(steps.guide.edges, witnesses, steps.end)]
        safety = np.where(own_steps > self.sight.stiff_from, STIFF_SAFETY, _SAFETY)
        if not isinstance(self.options.interaction, Hubbard | None):
            safety[:] = _FEEDBACK_SAFETY
        step = running_max(
            safety * distance(miss) + distance(values - guided), np.where(is_beating[:, None], long, short)
        )
        of_rows = distance(checked - (fine if compared == FINE else coarse))
        mesh = self.method.safety * running_max(of_rows, long if self.method.errors_last else short) + rows.defect
        if grids.is_thinned:  # its noise differs from run to run, so the step's estimate has it too, several times over
            step = np.maximum(step - _NOISE * mesh, step / _NOISE)
        ringing = self._ringing(steps.guide, growths, miss[np.searchsorted(witnesses, listened)])
        rounding = _ROUNDING[self.options.precision] * (10 + np.sqrt(Steps.summed(steps.cells, 0, self.times)))
        places, count = np.searchsorted(witnesses, self.times), len(self.times)
        return Estimate(
            values=values[places],
            spread=distance(fine[places] - coarse[places]),
            step=step[:count],
            hidden=self._out_of_sight(steps.guide, ringing),
            rows=mesh[:count],
            fixed=self.method.drift * bool(self.signals.controls) * self.times + rounding,
            at_jumps=step[count:],
            ringing=ringing,
        )

    def _witnesses(self, times: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The times with some before them and the `others`, and a short and a long range among those for each time.

        An error that oscillates may pass through 0 at one time, but not at all of them.
        """
        since = self.drive.since_jump(times)
        short = _GLANCE * np.minimum(since, 2 / max(self.method.initial.unit, self.drive.amplitude))
        near = (times[:, None] - short[:, None] * [0.37, 0.999])[np.abs(np.diff(times, prepend=0)) > short / 2]

        ages = np.outer(since, np.geomspace(1 - _BEAT, 1, _PER_BEAT, endpoint=False)).ravel()
        jumps, ages = np.repeat(times - since, _PER_BEAT)[ages > 0], ages[ages > 0]
        bins = np.column_stack(
            [
                np.searchsorted(self.drive.jumps, jumps + ages),
                np.log(ages * self.method.initial.unit) * _PER_BEAT // _BEAT,
            ]
        )
        far = (jumps + ages)[np.unique(bins, axis=0, return_index=True)[1]]

        witnesses = np.unique(np.concatenate([times, near.ravel(), far, others]))
        first, earliest, last = (
            np.searchsorted(witnesses, times - _AMPLE * span) for span in (short, _BEAT * since, 0)
        )
        return witnesses, np.column_stack([first, last + 1]), np.column_stack([earliest, last + 1])

    def lag(self, cells: Cells, times: np.ndarray) -> np.ndarray:
        """Σ (Eh)³ / 12 of the fastest state since the last jump. Once its phase is lost, the runs beat."""
        now, at_jump = (Steps.summed(cells, 3, one) for one in (times, times - self.drive.since_jump(times)))
        return self.sight.fastest**3 * (now - at_jump) / 12

    def _growths(self, cells: Cells) -> Int[np.ndarray, " growths"]:
        """The cells that are followed by a larger step, which does not see all that can ring."""
        steps, is_needed = cells.steps, cells.edges[1:-1] < self.signals.end
        return np.flatnonzero((steps[1:] > steps[:-1]) & (steps[1:] * self.sight.fastest > VISIBLE) & is_needed)

    def _ringing(
        self, cells: Cells, growths: np.ndarray, miss: Complex[np.ndarray, "growths listened 2 observables"]
    ) -> list[Ringing]:
        """The fast part of the step's error in those cells. The slow part, a parabola, stays in sight."""
        slow = np.linalg.qr(np.vander(_LISTENING, 3))[0]
        fast = np.einsum("ab,gb...->ga...", np.eye(len(slow)) - slow @ slow.T, miss)
        sizes = self.targets.distance(fast).max(axis=1)
        return list(map(Ringing, cells.edges[growths + 1].tolist(), cells.steps[growths].tolist(), sizes.tolist()))

    def _out_of_sight(self, cells: Cells, ringing: list[Ringing]) -> Float[np.ndarray, " times"]:
        """At each output time, the most that has passed out of sight since the step last saw everything."""
        visible = np.append(cells.edges[:-1][cells.steps * self.sight.fastest <= VISIBLE], np.inf)
        hidden = np.zeros(len(self.times))
        for time, _, size in ringing:
            hidden_until = visible[np.searchsorted(visible, time)]
            own = slice(*np.searchsorted(self.times, [time, hidden_until], "right"))
            hidden[own] = np.maximum(hidden[own], size)
        return hidden


def running_max(values: np.ndarray, windows: Int[np.ndarray, "count 2"]) -> np.ndarray:
    """The largest of the values in each range of indices."""
    return np.maximum.reduceat(np.append(values, 0), windows.ravel())[::2]
