"""Which method a run takes."""

from dataclasses import replace

from jaxbdg.accuracy.contour import ContourMethod
from jaxbdg.accuracy.grids import Grids, contour_columns, excess, first_grids
from jaxbdg.accuracy.method import Method
from jaxbdg.accuracy.states import StatesMethod
from jaxbdg.assembly.layout import LARGEST_DENSE
from jaxbdg.assembly.problem import Problem
from jaxbdg.drive.survey import Survey
from jaxbdg.execution.contour import ContourExecutor
from jaxbdg.execution.states import StatesExecutor
from jaxbdg.options import Options
from jaxbdg.stationary.mesh import least_rows
from jaxbdg.stationary.open_system import OpenSystem

_FIT_SHARE = 0.2  # of the tolerance, for the states' fit of the memory. Less would mean more poles.
_ROWS_PER_PORT = 40  # that a real mesh needs for its band edges, however short the run


def with_method(options: Options, system: OpenSystem, drive: Survey, duration: float, outputs: int) -> Options:
    """In place of "auto", the cheaper method. A real row costs about as much as a column of the contour's carry.

    The choice ignores the devices, so that they never change a result.
    """
    if not system.nambu.is_thermal:
        if options.method == "contour":
            raise ValueError("A lead with a mu or temperature of its own needs method='states'. Leave out method.")
        return replace(options, method="states")
    if options.method != "auto":
        return options
    states, contour = replace(options, method="states"), replace(options, method="contour")
    grids = first_grids(system, drive, duration, states)
    if system.center > LARGEST_DENSE or excess(system, grids, outputs, contour):
        return states
    rows = least_rows(system, grids.mesh) + _ROWS_PER_PORT * len(system.contacts)
    return contour if contour_columns(system) < rows else states


def make_method(problem: Problem, drive: Survey, first: Grids, options: Options) -> Method:
    system, unit = problem.system, problem.unit
    span = max(first.duration, 1 / unit)
    reach = system.reach + drive.amplitude + drive.frequency
    if options.method == "contour":
        return ContourMethod(problem, ContourExecutor(options), first, span, reach)
    fits = problem.fit_leads(span, reach, _FIT_SHARE * options.tolerance / span)
    return StatesMethod(problem, StatesExecutor(options, fits))
