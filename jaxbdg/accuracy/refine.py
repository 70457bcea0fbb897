"""Refines the time step and the rows until the tolerance holds.

The first moments after the start usually need the finest grids, so they get short runs of their own, called stages.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxbdg.accuracy.estimate import Estimate, Estimator
from jaxbdg.accuracy.grids import Grids, excess, excess_rows, is_stuck
from jaxbdg.accuracy.hidden import RESOLVED
from jaxbdg.system import checks

_EARLY = 0.4  # of a stage: failures up to here are mended by a shorter stage
_MOST_WORK = 2e9  # rows times steps: refinement stops here, or at a multiple of the first run if that is more
_MOST_GROWTH = 64  # that multiple
_MESH_SHARE, _STEP_SHARE = 0.4, 0.6  # of the tolerance: a grid with a larger error is refined, and aims at this
_SMALLER = 0.25, 0.85  # the same for the step: a bolder guess may overshoot, and a timid one needs another round
_HALF = 0.47, 0.58  # factors that are rounded to a half, which reuses two of the three runs
_SCRAMBLED = 30  # the lag of the fastest state beyond which half the step does not bring the runs back in phase
_HIDDEN_SHARE = 0.3  # of the step's error: above this, the step is chosen to resolve what it hides
_HIDDEN_SMALLER = 0.25, 0.7  # and then shrinks by a factor in this range
_FINEST_MESH, _FINEST_STEP = 1e-7, 2.0**-30  # of the first ones: grids beyond these have stopped helping
_BRIEF = 1e-3  # of a stage: the length of a further one for t = 0 alone


class Stage(NamedTuple):
    outputs: slice
    grids: Grids
    estimate: Estimate


class Attempt(NamedTuple):
    """The largest errors that some grids left at the times that failed."""

    grids: Grids
    step: float
    mesh: float


def refine(estimator: Estimator) -> list[Stage]:
    """Stages that cover the output times, the earliest first. Warns if the tolerance is out of reach."""
    stages: list[Stage] = []
    attempts: list[Attempt] = []
    grids, times, tolerance = estimator.first, estimator.times, estimator.options.tolerance
    if too_many := excess_rows(estimator.method.ensemble(grids).rows, estimator.options):
        raise ValueError(f"This run would take {too_many}.")
    count = len(times)
    while count:
        estimate = estimator.estimate(grids, slice(0, count))
        failing = ~(estimate.controlled <= tolerance)
        failed = int(np.flatnonzero(failing)[-1]) + 1 if failing.any() else 0
        finer: Grids | str = grids
        if failed:
            failing &= times[:count] >= _EARLY * times[failed - 1]  # earlier ones can have a stage of their own
            attempts.append(Attempt(grids, estimate.step[failing].max(), estimate.mesh[failing].max()))
            finer = _finer(estimator, attempts, estimate, failing)
        if isinstance(finer, str):
            worst = int(np.argmax(np.nan_to_num(estimate.controlled, nan=np.inf)))
            checks.warn(
                f"The estimated error reaches {estimate.error[worst]:.1e} at t = {times[worst]:.4g}, above the "
                f"tolerance {tolerance:g}. {finer}.{estimator.advice}"
            )
            finer, failed = grids, 0
        if not failed or times[failed - 1] <= _EARLY * grids.duration:
            kept = slice(failed, count)
            if failed < count:
                stages.insert(0, Stage(kept, grids, estimate[kept]))
                attempts.clear()
            count = failed
        grids = finer
    return stages


def _finer(estimator: Estimator, attempts: list[Attempt], estimate: Estimate, failing: np.ndarray) -> Grids | str:
    """Grids for the failing times, or what stands in the way."""
    (grids, step, mesh), options, system = attempts[-1], estimator.options, estimator.problem.system
    method = estimator.method
    last, room = estimator.times[: len(failing)][failing][-1], np.maximum(options.tolerance - estimate.fixed, 0)
    if not np.isfinite(estimate.error).all():
        return "The propagation overflowed. Check the size of the drive"
    if not room[failing].all():
        return "Rounding and the fit of the leads' memory allow no better. Raise tolerance"
    coarse_mesh = (failing & (estimate.mesh > _MESH_SHARE * room)).any() and not options.states
    coarse_step = (failing & (estimate.step > _STEP_SHARE * room)).any()

    if obstacle := method.obstacle(grids):
        coarse_mesh = False
        if step < mesh or options.time_step:
            return obstacle
    # A smaller step shows more of the mesh's error, so only attempts with the same step can tell of progress.
    mesh_errors = [one.mesh / (_MESH_SHARE * options.tolerance) for one in attempts if one.grids.step == grids.step]
    if coarse_mesh and is_stuck(mesh_errors):
        return method.when_stuck
    # Until the step follows the phase of the fastest state through the whole run, an error may stay as it is.
    step_errors = {one.grids.step: one.step for one in attempts if one.grids.step**2 * system.fastest**3 * last < 1}
    if coarse_step and is_stuck(list(step_errors.values())):
        return (
            "A smaller time step does not lower it, so the drive is rough on every scale near that time. Smooth "
            "the pulse, or move the output time away from its jump"
        )

    finer = method.finer(grids, mesh_errors) if coarse_mesh else grids
    if finer.tolerance == grids.tolerance and finer.cutoff > grids.cutoff:
        coarse_step &= step > 2 * mesh  # the noise of thinning shows in the estimate of the step too
    if coarse_step and not options.time_step:
        is_hidden = (failing & (estimate.hidden > _HIDDEN_SHARE * estimate.step)).any()
        finer = replace(finer, step=_smaller_step(estimator, attempts, is_hidden, last))
    if finer == grids or (coarse_step and options.time_step and finer.tolerance < estimator.first.tolerance / 4):
        return "Make time_step smaller, make states and cutoff larger, or leave them out"
    if finer.tolerance < estimator.first.tolerance * _FINEST_MESH or finer.step < estimator.first.step * _FINEST_STEP:
        return "Finer grids do not help. Raise tolerance, or widen the narrowest resonance or pulse"
    if last <= _EARLY * grids.duration:
        finer = finer.shortened(last or _BRIEF * grids.duration, options)
    if too_much := excess(estimator.problem.heaviest, finer, len(failing), options):
        return f"Finer grids would take {too_much}"
    work, first = (one.steps * method.ensemble(one).rows for one in (grids, estimator.first))
    if work * finer.duration / grids.duration > max(_MOST_WORK, _MOST_GROWTH * first):
        return "Finer grids would take very long. Raise tolerance, or set time_step and cutoff"
    if too_many := excess_rows(method.ensemble(finer).rows, options):
        return f"Finer grids would take {too_many}"
    return finer


def _smaller_step(estimator: Estimator, attempts: list[Attempt], is_hidden: bool, time: float) -> float:
    """Aims a little below the tolerance: at nearly fourth order or, where that falls short, at second order."""
    grids, error, _ = attempts[-1]
    fell_short = any(one.grids.step > grids.step and one.grids.duration == grids.duration for one in attempts)
    fell_short |= estimator.lag(grids, np.array([time]))[0] > _SCRAMBLED
    factor = (_STEP_SHARE * estimator.options.tolerance / error) ** (1 / 2 if fell_short or is_hidden else 1 / 3.5)
    if is_hidden:  # a hidden error hardly falls before the step resolves its cause
        factor = min(
            factor, float(np.clip(RESOLVED / (grids.step * estimator.problem.system.fastest), *_HIDDEN_SMALLER))
        )
    return grids.step * (0.5 if _HALF[0] < factor < _HALF[1] else float(np.clip(factor, *_SMALLER)))
