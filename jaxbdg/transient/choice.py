"""Which method a run takes: the one that its options need, or else the one whose step is cheaper.

The costs are counts of multiplications. They bear only on speed.
"""

from collections.abc import Sequence
from dataclasses import replace

from jaxbdg.drive.survey import Survey
from jaxbdg.stationary.mesh import least_rows
from jaxbdg.stationary.open_system import OpenSystem
from jaxbdg.system.nambu import PeriodicLead
from jaxbdg.transient.contour.splitting import heaviest
from jaxbdg.transient.grids.grids import first_grids
from jaxbdg.transient.grids.size import contour_columns, passed_limit
from jaxbdg.transient.layout import is_small
from jaxbdg.transient.options import Options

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


def with_method(
    options: Options, system: OpenSystem, parts: Sequence[OpenSystem], drive: Survey, outputs: int
) -> Options:
    """The options with a method in place of "auto". The choice ignores the devices, so they never change a result.

    `parts` are the independent parts that the contour method would run, and `outputs` is the number of output times.
    """
    if options.method == "single":
        return options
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
    if passed_limit(heaviest(system, parts), grids, outputs, contour):
        return states
    rows = least_rows(system, grids.mesh) + _ROWS_PER_PORT * len(system.contacts)
    if is_small(system) and not parts:
        return contour if contour_columns(system) < _COLUMNS_PER_ROW * rows else states
    rows += _ROWS_PER_LEVEL * system.size + len(system.edges) * len(system.contacts)
    of_contour = sum(_dense_cost(part) for part in parts or [system])
    return contour if of_contour < rows * _banded_cost(system) else states


def _dense_cost(system: OpenSystem) -> float:
    """Multiplications in a step of the contour: its block is built and read, and takes its share of the carry."""
    inputs = system.size + _BLOCK * len(system.contacts)
    return inputs**2 * (2 * system.size + (contour_columns(system) + 3 * inputs) / _BLOCK)


def _banded_cost(system: OpenSystem) -> float:
    """Multiplications in a step of one real row with banded solves, doubled because small products run half as fast."""
    return 2 * (3 * system.size * max(system.bandwidth, _BLOCK) + len(system.contacts) * contour_columns(system) / 2)
