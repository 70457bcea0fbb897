"""Which method a run takes."""

from collections.abc import Sequence
from dataclasses import replace

from jaxbdg.drive.controls import Control
from jaxbdg.drive.survey import Survey
from jaxbdg.stationary.initial import Problem
from jaxbdg.stationary.mesh import least_rows
from jaxbdg.stationary.open_system import OpenSystem
from jaxbdg.system.nambu import PeriodicLead
from jaxbdg.transient.contour.executor import ContourExecutor, PartsExecutor
from jaxbdg.transient.contour.method import ContourMethod, PartsMethod
from jaxbdg.transient.contour.splitting import Part, heaviest
from jaxbdg.transient.grids.grids import Grids, contour_columns, excess, first_grids
from jaxbdg.transient.layout import LARGEST_DENSE
from jaxbdg.transient.method import Method
from jaxbdg.transient.options import Options
from jaxbdg.transient.states.method import StatesMethod
from jaxbdg.transient.states.rows import StatesExecutor

_FIT_SHARE = 0.2  # of the tolerance, for the states' fit of the memory. Less would mean more poles.
_ROWS_PER_PORT = 40  # that a real mesh needs for its band edges, however short the run
_ROWS_PER_LEVEL = 5  # of a large center, most of which are resonances
_COLUMNS_PER_ROW = 2  # of the contour's carry cost as much as a dense real row, whose memory has twice the poles
_BLOCK = 8  # steps, as is usual
_WORTH_SPLITTING = 48  # Nambu orbitals: a smaller center gains less than its parts cost to find and to fit


def may_split(system: OpenSystem, options: Options) -> bool:
    """Whether to look for independent parts. Levels need not respect them, and a wide band needs its holes."""
    names_levels = options.filling is not None or options.occupations
    is_periodic = all(isinstance(lead, PeriodicLead) for lead in system.nambu.leads)
    return system.center >= _WORTH_SPLITTING and is_periodic and options.method != "states" and not names_levels


def with_method(options: Options, system: OpenSystem, parts: Sequence[Part], drive: Survey, outputs: int) -> Options:
    """In place of "auto", the cheaper method. The choice ignores the devices, so that they never change a result."""
    if system.nambu.is_broadened and (options.filling or options.occupations):
        if options.method == "states" or not system.nambu.is_thermal:
            raise ValueError(
                "With dynes, filling and occupations need method='contour', which takes no interaction, states, cutoff "
                "or lead with a filling of its own, and gives no Green's functions. Leave out dynes, or those."
            )
        return replace(options, method="contour")
    if not system.nambu.is_thermal:
        if options.method == "contour":
            raise ValueError("A lead with a mu or temperature of its own needs method='states'. Leave out method.")
        return replace(options, method="states")
    if options.method != "auto":
        return options
    states, contour = replace(options, method="states"), replace(options, method="contour")
    grids = first_grids(system, drive, states)
    if excess(heaviest(system, parts), grids, outputs, contour):
        return states
    rows = least_rows(system, grids.mesh) + _ROWS_PER_PORT * len(system.contacts)
    if system.center <= LARGEST_DENSE and not parts:
        return contour if contour_columns(system) < _COLUMNS_PER_ROW * rows else states
    rows += _ROWS_PER_LEVEL * system.size + len(system.edges) * len(system.contacts)
    of_contour = sum(_dense_cost(one) for one in [part.system for part in parts] or [system])
    return contour if of_contour < rows * _banded_cost(system) else states


def _dense_cost(system: OpenSystem) -> float:
    """Multiplications in a step of the contour: its block is built and read, and takes its share of the carry."""
    inputs = system.size + _BLOCK * len(system.contacts)
    return inputs**2 * (2 * system.size + (contour_columns(system) + 3 * inputs) / _BLOCK)


def _banded_cost(system: OpenSystem) -> float:
    """The same for one real row, whose small products run at about half the speed."""
    return 2 * (3 * system.size * max(system.bandwidth, _BLOCK) + len(system.contacts) * contour_columns(system) / 2)


def make_method(
    problem: Problem, controls: tuple[Control, ...], drive: Survey, first: Grids, options: Options
) -> Method:
    span = max(first.duration, 1 / problem.unit)
    reach = problem.system.reach + drive.amplitude + drive.frequency
    if problem.parts:
        return PartsMethod(problem, PartsExecutor(options, layouts=problem.part_layouts(controls)), first, span, reach)
    if options.method == "contour":
        return ContourMethod(problem, ContourExecutor(options), first, span, reach)
    fits = problem.fit_leads(span, reach, _FIT_SHARE * options.tolerance / span)
    return StatesMethod(problem, StatesExecutor(options, fits))
