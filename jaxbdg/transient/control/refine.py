"""Refines the time steps and the rows until the tolerance holds at every output time.

Each round estimates the error, and asks which of its sources is too large at the failing times: the rows get better,
the steps shrink, or they stay fine for longer after a jump. Steps shrink only where that error stems from. A time at
which the tolerance is out of reach is given up alone, and the others are refined further.

The numbers here bear on how many rounds that takes, and not on the result's error, which is estimated anew in each.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Shaped

from jaxbdg._util import checks
from jaxbdg.drive.jumps import preceding
from jaxbdg.transient.control.estimate import Estimate, Estimator
from jaxbdg.transient.grids.cells import Limit
from jaxbdg.transient.grids.grids import Grids, is_stuck
from jaxbdg.transient.grids.sight import FADING, FINEST
from jaxbdg.transient.grids.size import too_many_rows
from jaxbdg.transient.grids.steps import Steps
from jaxbdg.transient.options import Options

_MOST_WORK = 2e9  # rows times steps: refinement stops here, or at a multiple of the first run if that is more
_MOST_GROWTH = 64  # that multiple
_ROWS_SHARE, _HIDDEN_SHARE = 0.55, 0.25  # of the tolerance: at a failing time, a larger error of either kind is refined
_THINNING_NOISE = 8  # times the rows' error: so much of the others may be its noise, whose size varies from run to run
_ECHO = 2  # the same for rows that are not thinned
_ECHO_IN_SLOPE = 20  # the same with a circuit. Its voltage is a slope, in which a finer step sees more of that noise.
_REFINED = 0.25  # of such an error is left after a round, at the most
_AIM = 0.8  # of the room that those leave to the step. More would often need another round, and less more steps.
_SMALLER = 0.25, 0.85  # the factor on a step in one round: a bolder guess may overshoot, and a timid one does nothing
_INHERITED = 0.3  # of the aim: if the error before a jump is larger, the steps before it shrink too
_STAIR = 1.2  # the least factor between the caps of one round, since each size of the step needs its matrices
_GENTLER = 3  # the factor on the stride in one round
_LONGER = 2, 16  # the factor on the time for which ringing is followed, in one round
_FINEST_MESH = 1e-7  # of the first one: a mesh beyond this has stopped helping
_UNDER_FIXED_STEP = 1 / 4  # the same, if a step that the user has fixed is too large as well
_MOST_ROUNDS = 10  # about twice as many as the hardest random junctions need
_ASTRAY = 1e-3  # a run whose circuits miss less charge is only inaccurate, and is returned with a warning
_CHAOTIC = (
    "The circuit's motion is chaotic, or on the edge between two outcomes: runs with finer steps part hardly later, at "
    "t = {:.3g}. Later values show one possible motion, of which only means over long times hold. More damping ends "
    "chaos"
)
_ROUGH = (
    "Finer grids do not lower it, so the drive is rough on every scale near that time, or the current diverges there. "
    "Smooth the pulse, or move the output time away from its jump"
)


class Attempt(NamedTuple):
    """One round of refinement."""

    grids: Grids
    estimate: Estimate


class Obstacle(NamedTuple):
    """Why some of the failing times cannot be mended."""

    reason: str
    times: Bool[np.ndarray, " times"] | bool = True


class _Blame(NamedTuple):
    """At each output time, which sources of the error are to be refined. More than one may be."""

    rows: Bool[np.ndarray, " times"]
    step: Bool[np.ndarray, " times"]
    hidden: Bool[np.ndarray, " times"]
    is_noise: Bool[np.ndarray, " times"]  # whether the other estimates only show the rows' error again
    for_step: Float[np.ndarray, " times"]  # the part of the tolerance that the other sources will leave to the step


def refine(estimator: Estimator) -> Attempt:
    """The grids that meet the tolerance. Warns of the times at which it is out of reach."""
    grids, tolerance, attempts = estimator.first, estimator.options.tolerance, []
    if too_much := _beyond_limits(estimator, grids):
        raise ValueError(f"This run would take {too_much}.")
    reasons = np.full(len(estimator.times), "", object)
    while True:
        attempts.append(Attempt(grids, estimator.estimate(grids)))
        is_off = ~(attempts[-1].estimate.error <= tolerance)
        while (failing := is_off & (reasons == "")).any():
            finer = _finer(estimator, attempts, failing)
            if isinstance(finer, Grids):
                grids = finer
                break
            reasons[failing & finer.times] = finer.reason
        else:
            if is_off.any():
                _check_circuits(estimator, attempts[-1])
                _warn(estimator, attempts[-1].estimate.error, is_off, reasons)
            return attempts[-1]


def _check_circuits(estimator: Estimator, attempt: Attempt) -> None:
    """Raises a `RuntimeError` if the steps of the last attempt have not solved the equations of the circuits."""
    if not attempt.estimate.missed <= max(estimator.options.tolerance, _ASTRAY):
        remedy = "Make time_step smaller, give" if estimator.options.time_step else "Give"
        raise RuntimeError(
            f"circuit: its equation did not converge in steps of up to {attempt.grids.steps.largest:.2g}. The voltage "
            f"may have run away, as it does if the source is more than the junction can carry. {remedy} the circuit a "
            "capacitance or a smaller resistance, or weaken its source."
        )


def _warn(
    estimator: Estimator,
    error: Float[np.ndarray, " times"],
    is_off: Bool[np.ndarray, " times"],
    reasons: Shaped[np.ndarray, " times"],
) -> None:
    """Tells the user which times miss the tolerance, and the reason at the worst of them."""
    worst, times = int(np.argmax(np.nan_to_num(error, nan=np.inf))), estimator.times[is_off]
    where = f"{len(times)} of the {len(is_off)} times miss it, from {times[0]:.9g} to {times[-1]:.9g}. "
    checks.warn(
        f"The estimated error reaches {error[worst]:.1e} at t = {estimator.times[worst]:.9g}, above the tolerance "
        f"{estimator.options.tolerance:g}. {where * (not is_off.all())}{reasons[worst]}.{estimator.advice}"
        f"{estimator.method.advice}"
    )


def _beyond_limits(estimator: Estimator, grids: Grids) -> str | None:
    """Which of the user's limits these grids would pass, by a guess and then by their real rows."""
    too_much = estimator.method.passed_limit(grids, len(estimator.times))
    return too_much or too_many_rows(estimator.method.rows(grids).count, estimator.options)


def _finer(estimator: Estimator, attempts: list[Attempt], failing: Bool[np.ndarray, " times"]) -> Grids | Obstacle:
    """Grids for the failing times, or what stands in the way of some of them."""
    (grids, estimate), options, method, first = attempts[-1], estimator.options, estimator.method, estimator.first
    if not np.isfinite(estimate.error).all():
        return Obstacle("The propagation overflowed. Check the size of the drive")
    if (failing & (is_spent := estimate.fixed >= options.tolerance)).any():
        remedy = "Raise tolerance" + ", or give precision='double'" * (options.precision == "single")
        return Obstacle(f"Rounding and the fit of the leads' memory allow no better. {remedy}", is_spent)
    if _is_chaotic(attempts):
        return Obstacle(_CHAOTIC.format(estimate.parting.ends))
    if len(attempts) >= _MOST_ROUNDS:
        return Obstacle(_ROUGH)
    if obstacle := method.obstacle(grids):
        return Obstacle(obstacle)
    blame = _blame(options, attempts, failing, _ECHO_IN_SLOPE if estimator.signals.circuits else _ECHO)
    if stuck := _stuck(estimator, attempts, blame.rows, blame.step):
        return stuck

    finer = grids
    if blame.rows.any():
        alike = [attempt.estimate for attempt in attempts if attempt.grids.steps is grids.steps]
        errors = [np.where(blame.is_noise, earlier.error, earlier.rows)[blame.rows].max() for earlier in alike]
        finer = method.finer(grids, [error / (_ROWS_SHARE * options.tolerance) for error in errors])
        if finer.tolerance < first.tolerance * _FINEST_MESH:
            return Obstacle(method.when_stuck, blame.rows)
    if (blame.step | blame.hidden).any():
        if grids.steps.freedom != "fixed":
            finer = replace(finer, steps=_finer_steps(estimator, attempts, blame))
        elif finer.tolerance < first.tolerance * _UNDER_FIXED_STEP:  # the user's step is to blame, and not the rows
            finer = grids
    if finer is grids:
        return Obstacle("Make time_step smaller, make states and cutoff larger, or leave them out")

    work, first_work = (tried.steps.count * method.rows(rows).count for tried, rows in ((finer, grids), (first, first)))
    if work > max(_MOST_WORK, _MOST_GROWTH * first_work):
        return Obstacle("Finer grids would take very long. Raise tolerance, or set time_step and cutoff")
    if too_much := _beyond_limits(estimator, finer):
        return Obstacle(f"Finer grids would take {too_much}")
    return finer


def _is_chaotic(attempts: list[Attempt]) -> bool:
    """Whether the last steps have kept the runs of a circuit together hardly longer than those of the round before."""
    if len(attempts) < 2 or np.isinf(parted := attempts[-2].estimate.parting.ends):
        return False
    before, now = (Steps.summed(attempt.grids.steps.cells, 0, np.array(parted)) for attempt in attempts[-2:])
    return attempts[-1].estimate.parting.is_chaotic(attempts[-2].estimate.parting, float(now / before))


def _blame(options: Options, attempts: list[Attempt], failing: Bool[np.ndarray, " times"], echo: float) -> _Blame:
    """Shares out the tolerance. The rows and the hidden ringing each have a share, and the step has the rest.

    The step's estimate may show the rows' error `echo` times over.
    """
    grids, estimate = attempts[-1]
    room, of_steps = options.tolerance - estimate.fixed, estimate.step + estimate.hidden
    # The noise of thinning shows in the other estimates too, and finer steps would only reveal more of it.
    is_noisy = grids.is_thinned and not options.cutoff and not options.states
    is_noise = is_noisy & (of_steps < _THINNING_NOISE * estimate.rows)
    if len(attempts) > 1 and attempts[-2].grids.tolerance == grids.tolerance and not options.states:
        # The error of any rows shows there, once finer steps have brought the step's error down to its size.
        is_noise |= of_steps < echo * estimate.rows
    rows = failing & ((estimate.rows > _ROWS_SHARE * room) | is_noise) & (not options.states)
    hidden = failing & (estimate.hidden > _HIDDEN_SHARE * room) & ~is_noise
    # What is refined is expected to fall well below its share, which leaves the step more room.
    for_rows = np.minimum(estimate.rows * (_REFINED if rows.any() else 1), _ROWS_SHARE * room)
    for_hidden = np.minimum(estimate.hidden * (_REFINED if hidden.any() else 1), _HIDDEN_SHARE * room)
    for_step = room - for_rows - for_hidden
    return _Blame(rows, failing & (estimate.step > for_step) & ~is_noise, hidden, is_noise, for_step)


def _finer_steps(estimator: Estimator, attempts: list[Attempt], blame: _Blame) -> Steps:
    """Steps that are smaller where their error is too large, and stay fine for longer where ringing is hidden."""
    grids, estimate = attempts[-1]
    steps = grids.steps
    if blame.step.any():
        # Each earlier choice of steps that has missed shows that the prediction is too hopeful.
        aim = _AIM ** len({attempt.grids.steps for attempt in attempts})
        steps = steps.shrunk(_allowed_steps(estimator, attempts, blame.step, aim * blame.for_step))
        if len(attempts) > 1 and (blame.step & (estimate.step > 2 * attempts[-2].estimate.step)).any():
            # Finer steps have made it worse, so it lies where they grow again.
            steps = steps.gentler(_GENTLER)
    if blame.hidden.any():
        steps = steps.limited(_following(estimator, attempts[-1], estimator.times[blame.hidden][-1]))
    return steps


def _stuck(
    estimator: Estimator,
    attempts: list[Attempt],
    bad_rows: Bool[np.ndarray, " times"],
    bad_step: Bool[np.ndarray, " times"],
) -> Obstacle | None:
    """The times whose error has not fallen in the last rounds that should have lowered it."""
    times, steps = estimator.times, attempts[-1].grids.steps
    # A smaller step shows more of the rows' error, so only attempts with the same steps can tell of progress.
    stuck = bad_rows & is_stuck([attempt.estimate.rows for attempt in attempts if attempt.grids.steps is steps])
    if stuck.any():
        return Obstacle(estimator.method.when_stuck, stuck)
    # Until the steps follow the phase of the fastest state, an error may stay as it is.
    by_steps = {attempt.grids.steps: attempt.estimate.step for attempt in attempts}
    errors = [np.where(estimator.lag(tried.guide, times) < 1, error, np.inf) for tried, error in by_steps.items()]
    at_floor = steps.cells.steps[preceding(steps.cells.edges, times, steps.end)] < FINEST * steps.end
    stuck = bad_step & (is_stuck(errors) | at_floor)
    return Obstacle(_ROUGH, stuck) if stuck.any() else None


def _allowed_steps(
    estimator: Estimator,
    attempts: list[Attempt],
    bad_step: Bool[np.ndarray, " times"],
    aims: Float[np.ndarray, " times"],
) -> Float[np.ndarray, " cells"]:
    """The step that each cell may have, for the error of the bad times to fall to their aims.

    The step at a bad time, and all larger ones before it, shrink by the factor that its error asks for. That goes back
    to the last jump before which the error was still small. Where that has not helped, all earlier steps shrink.
    """
    grids, estimate = attempts[-1]
    steps, times, aims = grids.steps, estimator.times[bad_step], aims[bad_step]
    needed, is_inherited = _shrinking(attempts, times, bad_step, aims)

    # The first and the last cell that shrink for each bad time.
    jumps = steps.jumps[: len(estimate.at_jumps)]
    is_clean = (estimate.at_jumps < _INHERITED * aims[:, None]) & ~is_inherited[:, None]
    is_clean &= np.arange(len(jumps)) <= preceding(jumps, times, steps.end)[:, None]
    middles = (steps.cells.edges[1:] + steps.cells.edges[:-1]) / 2
    firsts = np.searchsorted(middles, (jumps * is_clean).max(axis=1))
    lasts = preceding(steps.cells.edges, times, steps.end)
    present = steps.cells.steps
    allowed, own_steps = present.copy(), present[lasts]
    if is_inherited.any():
        allowed[: lasts[is_inherited].max() + 1] *= needed[is_inherited].min()
    # Larger steps would save little in a rest that is shorter than the stretch before it.
    lasts[steps.end - steps.cells.edges[lasts + 1] < times - steps.cells.edges[firsts]] = len(middles) - 1
    # Among the times that share their first cell, an earlier one adds a cap only if it needs more than the later ones.
    for first in np.unique(firsts):
        least_cap, least_factor, alike = np.inf, np.inf, np.flatnonzero(firsts == first)
        for k in alike[np.lexsort((needed[alike], -lasts[alike]))]:  # from the last time back
            cap, span = needed[k] * own_steps[k], slice(first, lasts[k] + 1)
            if cap < least_cap or needed[k] < least_factor:
                cap = min(cap, least_cap / _STAIR) if cap < least_cap else cap
                least_cap, least_factor = min(cap, least_cap), min(cap / own_steps[k], least_factor)
                allowed[span] = np.minimum(allowed[span], cap * np.maximum(present[span] / own_steps[k], 1))
    return allowed


def _shrinking(
    attempts: list[Attempt],
    times: Float[np.ndarray, " bad"],
    is_bad: Bool[np.ndarray, " times"],
    aims: Float[np.ndarray, " bad"],
) -> tuple[Float[np.ndarray, " bad"], Bool[np.ndarray, " bad"]]:
    """The factor (aim / error)^(1 / order) on the step at each bad time, and whether its error stems from earlier.

    The order is 4, or 3 if the leads are stiff and no circuit's phase drifts, or the one that the last round has shown.
    An error that fell more slowly than the step at its time was inherited from steps that did not shrink.
    """
    grids, estimate = attempts[-1]
    steps, errors = grids.steps, estimate.step[is_bad]
    highest = 3.0 if steps.largest > steps.pace.stiff_from and np.isinf(estimate.parting.begins) else 4.0
    order, is_inherited = np.full(len(times), highest), np.zeros(len(times), bool)
    if earlier := [attempt for attempt in attempts if attempt.grids.steps is not steps]:
        shrunk_by = _step_at(earlier[-1].grids.steps, times) / _step_at(steps, times)
        before = earlier[-1].estimate.step[is_bad]
        was_refined = (shrunk_by > 1) & (before > aims)
        observed = np.log(before[was_refined] / errors[was_refined]) / np.log(shrunk_by[was_refined])
        order[was_refined], is_inherited[was_refined] = np.clip(observed, highest - 1, 4), observed < 1
    return np.clip((aims / errors) ** (1 / order), *_SMALLER), is_inherited


def _step_at(steps: Steps, times: Float[np.ndarray, " times"]) -> Float[np.ndarray, " times"]:
    """The step of the finest run just before each time."""
    return steps.cells.steps[preceding(steps.cells.edges, times, steps.end)]


def _following(estimator: Estimator, attempt: Attempt, until: float) -> list[Limit]:
    """Limits that keep in sight whatever rings too much before the time `until`, until it should have faded."""
    steps, allowed = attempt.grids.steps, _AIM * _HIDDEN_SHARE * estimator.options.tolerance
    causes, limits = np.sort([*steps.jumps, *(limit.start for limit in steps.rough)]), []
    for time, step, size in attempt.estimate.ringing:
        if size > allowed and time < until:
            cause = causes[preceding(causes, np.array(time), steps.end)]
            longer = np.clip((size / allowed) ** (1 / FADING), *_LONGER)
            limits.append(Limit(time, cause + longer * (time - cause), step))
    return limits
