"""From a request to its plan: for one drive, or for a solver and for derivatives."""

from dataclasses import replace

import numpy as np

from jaxbdg._util.arrays import AnyArray, is_traced
from jaxbdg._util.threads import serial_blas
from jaxbdg.api.arrival import check_arrival
from jaxbdg.drive.circuit import ELEMENTS
from jaxbdg.drive.survey import survey
from jaxbdg.pulses import Step
from jaxbdg.system.junction import Junction
from jaxbdg.transient.control.estimate import Estimator
from jaxbdg.transient.control.plan import Plan, make_plan
from jaxbdg.transient.control.refine import refine
from jaxbdg.transient.start import Request, frozen_signals, largest_scale, planned_end, start

_FAINT, _ADDED = 0.02, 0.2  # in units of the junction's energy scale: a faint drive, and the step that is added to it


def run_once(request: Request) -> tuple[Plan, AnyArray, AnyArray]:
    """The plan for one drive, with its values and their error. Under `grad` the values carry their derivatives."""
    junction, times, drive, _ = request
    midway = np.array([planned_end(junction, times) / 2])
    if not is_traced([pulse(midway) for pulse in drive.pulses], drive.pulses):
        plan, planned_values = _solve(request, is_only_drive=isinstance(junction, Junction))
        check_arrival(junction, plan, drive, planned_values)
        return plan, planned_values, plan.error
    plan, _, is_own = plan_for_derivatives(request)
    values = plan.evaluate(drive, is_watched=False).values
    return plan, values, plan.error if is_own else plan.estimate_error(frozen_signals(junction, times, drive))


def plan_for_derivatives(request: Request) -> tuple[Plan, np.ndarray, bool]:
    """The plan, the values that were found on the way to it, and whether it was made on the drive itself.

    Any grid is exact for a drive of 0, but derivatives there are not. So a faint drive is planned with a step added.
    Single states add up what a drive does over the whole run, so for them both sizes shrink in a long one.
    """
    junction, times, drive, options = request
    unit = largest_scale(junction)
    surveyed = survey(frozen_signals(junction, times, drive), unit, options.tolerance)
    lever = max(surveyed.end * unit * _FAINT, 1) if options.traits.keeps_phases else 1
    is_own = not drive.controls or lever * surveyed.amplitude >= _FAINT * unit or len(surveyed.jumps) > 1
    if not is_own:
        k = next(k for k, control in enumerate(drive.controls) if control.kind not in ELEMENTS)
        step = Step(_ADDED / lever * (1 if drive.controls[k].is_angle else unit))
        drive = replace(drive, pulses=(*drive.pulses[:k], drive.pulses[k] + step, *drive.pulses[k + 1 :]))
    return *_solve(request._replace(drive=drive)), is_own


def _solve(request: Request, is_only_drive: bool = False) -> tuple[Plan, np.ndarray]:
    """The plan, and the observables that were found on the way to it."""
    with serial_blas(is_reproducible=request.options.checkpoint is not None):  # only the same plan can resume
        method, signals, checkpoint = start(request, is_only_drive)
        estimator = Estimator(method, signals, request.times, checkpoint, is_only_drive)
        attempt = refine(estimator)
        if checkpoint is not None:
            checkpoint.save()
        return make_plan(estimator, attempt), attempt.estimate.values
