"""Refines the time step and the energy mesh until the tolerance holds.

The first moments after the start usually need the finest grids, so they get short runs of their own, called stages.
"""

import warnings
from dataclasses import replace

import numpy as np

from jaxbdg.solver.grids import Grids, excess
from jaxbdg.solver.planner import Estimate, Planner, Stage
from jaxbdg.system.checks import AccuracyWarning

_EARLY = 0.4  # of a stage: failures up to here are mended by a shorter stage
_MOST_WORK = 2e9  # rows times steps: refinement stops here, or at 64 times the first run if that is more


def refine(planner: Planner) -> list[Stage]:
    """Stages that cover the output times, the earliest first. Warns if the tolerance is out of reach."""
    stages: list[Stage] = []
    grids, times, tolerance = planner.first, planner.times, planner.options.tolerance
    count = len(times)
    while count:
        estimate = planner.estimate(grids, slice(0, count))
        failing = ~(estimate.controlled <= tolerance)
        failed = int(np.flatnonzero(failing)[-1]) + 1 if failing.any() else 0
        finer = _finer(planner, grids, estimate, failing) if failed else grids
        if isinstance(finer, str):
            worst = int(np.argmax(np.nan_to_num(estimate.controlled, nan=np.inf)))
            warnings.warn(
                f"The estimated error reaches {estimate.error[worst]:.1e} at t = {times[worst]:.4g}, above the "
                f"tolerance {tolerance:g}. {finer}.",
                AccuracyWarning,
                stacklevel=5,
            )
            finer, failed = grids, 0
        if not failed or times[failed - 1] <= _EARLY * grids.duration:
            kept = slice(failed, count)
            if failed < count:
                stages.insert(0, Stage(kept, grids, Estimate(*(one[kept] for one in vars(estimate).values()))))
            count = failed
        grids = finer
    return stages


def _finer(planner: Planner, grids: Grids, estimate: Estimate, failing: np.ndarray) -> Grids | str:
    """Grids for the failing times, or what stands in the way."""
    options, times = planner.options, planner.times[: len(failing)]
    last = times[failing][-1]
    failing = failing & (times >= _EARLY * last)  # earlier ones can have a stage of their own
    room = np.maximum(options.tolerance - estimate.fixed, 0)
    finer = grids
    step, mesh = (np.max(one[failing]) for one in (estimate.step, estimate.mesh))
    coarse_mesh = (failing & (estimate.mesh > 0.4 * room)).any() and not options.states
    coarse_step = (failing & (estimate.step > 0.6 * room)).any()
    if coarse_mesh and grids.is_thinned and not options.cutoff:
        deeper = float(np.clip((mesh / (0.4 * options.tolerance)) ** (2 / 3), 1.3, 6))
        finer = replace(finer, cutoff=deeper * grids.cutoff)
        coarse_step &= step > 2 * mesh  # the noise of thinning shows in the estimate of the step too
    elif coarse_mesh:
        finer = finer.finer_mesh(1)
    if coarse_step and not options.time_step:
        # Aim a little below the tolerance at fourth order or, if that has fallen short in a wide band, at the
        # second order of its tail. Exactly half a step reuses two of the three runs.
        fell_short = planner.is_wide and grids.step < planner.first.step and grids.duration == planner.first.duration
        factor = (0.6 * options.tolerance / step) ** (1 / 2 if fell_short else 1 / 4)
        finer = replace(finer, step=finer.step * (0.5 if 0.47 < factor < 0.58 else np.clip(factor, 0.25, 0.85)))
    if not np.isfinite(estimate.error).all():
        return "The propagation overflowed. Check the size of the drive"
    if not room[failing].all():
        return "Rounding and the fit of the leads' memory allow no better. Raise tolerance"
    if finer == grids or (coarse_step and options.time_step and finer.tolerance < planner.first.tolerance / 4):
        return "Make time_step smaller, make states and cutoff larger, or leave them out"
    if finer.tolerance < planner.first.tolerance / 4**6 or finer.step < planner.first.step / 2**30:
        return "Finer grids do not help. Raise tolerance, or widen the narrowest resonance or pulse"
    if last <= _EARLY * grids.duration:
        finer = finer.shortened(last or grids.duration / 1000, options)
    if too_much := excess(planner.problem.system, finer, len(failing), options):
        return f"Finer grids would take {too_much}"
    work, first = (one.steps * len(planner.ensemble(one).states) for one in (grids, planner.first))
    if work * finer.duration / grids.duration > max(_MOST_WORK, 64 * first):
        return "Finer grids would take very long. Raise tolerance, or set time_step and cutoff"
    return finer
