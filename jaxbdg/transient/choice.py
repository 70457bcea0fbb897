"""Which method a run takes: the one that its options need, or else the one that is cheapest.

The costs are counts of multiplications. They bear only on speed.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from jaxbdg._util import checks
from jaxbdg.drive.controls import Control, has_circuit
from jaxbdg.drive.survey import Survey
from jaxbdg.stationary.mesh import least_rows
from jaxbdg.stationary.open_system import OpenSystem
from jaxbdg.system.junction import too_large_for_dense
from jaxbdg.system.nambu import Nambu, PeriodicLead
from jaxbdg.transient.contour.splitting import heaviest
from jaxbdg.transient.grids.grids import first_grids
from jaxbdg.transient.grids.size import contour_columns, passed_limit
from jaxbdg.transient.layout import is_small
from jaxbdg.transient.options import Options
from jaxbdg.transient.reduced.method import ReducedMethod
from jaxbdg.transient.reduced.ports import Ports, unserved_drive
from jaxbdg.transient.reduced.series import reduced_cost, stepping_cost

_ROWS_PER_PORT = 40  # that a real mesh needs for its band edges, however short the run
_ROWS_PER_LEVEL = 5  # of a large center, most of which are resonances
_COLUMNS_PER_ROW = 2  # of the contour's carry cost as much as a dense real row, whose memory has twice the poles
_BLOCK = 8  # steps, as is usual
_RUNS, _REFINED = 3, 3  # through all steps in a round, and the steps of all rounds over their first guess
_DIAGONALISATIONS = 20  # cubes of the size of the center, for its levels, or of the contour's carry, for its fits
_WORTH_REDUCING = 48  # Nambu orbitals: the model of a smaller center is no smaller than the other methods' carry
_TIGHTEST_REDUCED = 1e-5  # tolerance: below this, models grow fast and often fail to converge
_CLEARLY = 2  # times cheaper must the reduced method be, because its size is the hardest to guess
_LONG_WORK = 2e11  # about a minute
_WORTH_SPLITTING = 48  # Nambu orbitals: a smaller center gains less than its parts cost to find and to fit


def ports_if_reduced(
    nambus: Sequence[Nambu], options: Options, controls: tuple[Control, ...], operators: dict[str, Any], drive: Survey
) -> list[Ports]:
    """The ports of each junction if the run takes the reduced method, and otherwise none.

    A center that only this method could take is refused if it does not apply. A run that it would spare long work, but
    for `observe`, is told so.
    """
    sites, obstacles = nambus[0].sites, (_obstacle(nambu, options, controls) for nambu in nambus)
    too_large, obstacle = too_large_for_dense(sites), next(filter(None, obstacles), None)
    if options.method == "reduced" and obstacle:
        raise ValueError(f"method='reduced' does not serve {obstacle}. Leave out that, or method.")
    if options.method == "reduced" and options.observe is None:
        raise ValueError(f"method='reduced' needs observe, such as observe={list(nambus[0].lead_names[:1])}.")
    if options.method not in ("auto", "reduced") or obstacle:
        if too_large:
            reason = f"does not serve {obstacle}" if obstacle else f"is not {options.method!r}"
            raise ValueError(f"junction has {too_large}. Only the method 'reduced' keeps it sparse, and that {reason}.")
        return []
    is_forced = options.method == "reduced" or bool(too_large)
    if not is_forced and (2 * sites <= _WORTH_REDUCING or options.tolerance < _TIGHTEST_REDUCED):
        return []
    # Off the real axis, the end states of the leads may stay in their self-energies.
    systems = [OpenSystem.unsplit(nambu) for nambu in nambus]
    observed = options.observe or nambus[0].lead_names[:1]
    all_ports = [Ports(system, controls, operators, observed) for system in systems]
    of_others = sum(_cayley_cost(system, drive, options) for system in systems)
    if not is_forced and of_others < _CLEARLY * sum(reduced_cost(ports, drive) for ports in all_ports):
        return []
    if options.observe is None and of_others > _LONG_WORK:
        checks.warn(
            f"This run follows every density and current of {sites:,} orbitals, and may take long. If a few currents "
            f"or operators are enough, observe={list(observed)} makes it far faster. Give a method by name to turn "
            "this warning off.",
            UserWarning,
        )
    return all_ports if options.observe else []


def is_outgrown(methods: Sequence[ReducedMethod], options: Options, drive: Survey) -> bool:
    """Whether the first models have come out so large that another method is cheaper, if `options` leave the choice."""
    if options.method != "auto" or too_large_for_dense(methods[0].system.nambu.sites):
        return False
    of_models = sum(stepping_cost(method.rows(method.first).count, method.first.steps.count) for method in methods)
    return of_models > _CLEARLY * sum(_cayley_cost(method.system, drive, options) for method in methods)


def _obstacle(nambu: Nambu, options: Options, controls: tuple[Control, ...]) -> str | None:
    """What the reduced method does not serve in this run, or None."""
    unserved = {
        "an interaction": options.interaction is not None,
        "a circuit": has_circuit(controls),
        "filling": bool(options.filling),
        "occupations": bool(options.occupations),
        "a lead with a mu or temperature of its own": not nambu.is_thermal,
        "precision='single'": options.precision == "single",
    }
    return next((name for name, is_there in unserved.items() if is_there), None) or unserved_drive(nambu, controls)


def check_circuits(options: Options, controls: tuple[Control, ...]) -> None:
    """Refuses a circuit that these options do not serve. A solver may get one that it was not prepared with."""
    if has_circuit(controls) and options.precision == "single":
        raise ValueError("A circuit needs precision='double', because its voltage is the slope of a flux that grows.")
    if has_circuit(controls) and options.method == "reduced":
        raise ValueError(
            "method='reduced' does not serve a circuit. Give the circuit to prepare, and leave out method."
        )


def may_split(system: OpenSystem, options: Options, controls: tuple[Control, ...]) -> bool:
    """Whether to look for independent parts. Levels and feedback may join them, and a wide band needs its holes."""
    if options.interaction is not None or has_circuit(controls):
        return False
    names_levels = options.filling is not None or options.occupations
    is_periodic = all(isinstance(lead, PeriodicLead) for lead in system.nambu.leads)
    return system.center >= _WORTH_SPLITTING and is_periodic and options.method != "states" and not names_levels


def with_method(
    options: Options,
    system: OpenSystem,
    parts: Sequence[OpenSystem],
    drive: Survey,
    controls: tuple[Control, ...],
    outputs: int,
) -> Options:
    """The options with a method in place of "auto". The choice ignores the devices, so they never change a result.

    `parts` are the independent parts that the contour method would run, and `outputs` is the number of output times.
    """
    if options.method == "single":
        return options
    if system.nambu.is_broadened and (options.filling or options.occupations):
        if options.method == "states" or not system.nambu.is_thermal:
            raise ValueError(
                "With dynes, filling and occupations need method='contour', which takes no states, cutoff "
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
        # A circuit turns the noise of a thinned mesh into noise of its voltage.
        return contour if has_circuit(controls) or contour_columns(system) < _COLUMNS_PER_ROW * rows else states
    steps = _RUNS * _REFINED * grids.steps.count
    of_contour = sum(_contour_cost(part, steps, options) for part in parts or [system])
    return contour if of_contour < steps * _banded_cost(system, rows) else states


def _cayley_cost(system: OpenSystem, drive: Survey, options: Options) -> float:
    """Multiplications in all runs of the cheaper one of "contour" and "states", with their search for the levels."""
    to_see_ringing = drive.is_abrupt * drive.end * system.reach
    steps = _RUNS * max(_REFINED * first_grids(system, drive, options).steps.count, to_see_ringing)
    rows = len(system.contacts) * (_ROWS_PER_PORT + drive.end * system.nambu.unit)  # without making their mesh
    of_rows = min(_contour_cost(system, steps, options), steps * _banded_cost(system, rows))
    return of_rows + _DIAGONALISATIONS * system.size**3


def _contour_cost(system: OpenSystem, steps: float, options: Options) -> float:
    """Multiplications in the contour's fits and in so many steps, if the drive touches one of two leads.

    Each amplitude of the basis, and each force, meets the whole carry. Unless few are observed, the center is read too.
    """
    ports, columns = len(system.contacts), contour_columns(system)
    center = system.size * (options.observe is None)
    of_step = columns**2 * (ports + center / _BLOCK / 2) + center * (center + _BLOCK * ports) ** 2
    return steps * of_step + _DIAGONALISATIONS * columns**3


def _banded_cost(system: OpenSystem, rows: float) -> float:
    """Multiplications in a step of so many real rows, and of those for the center's resonances and the band edges.

    They take banded solves, and count double because small products run half as fast.
    """
    rows += _ROWS_PER_LEVEL * system.size + len(system.edges) * len(system.contacts)
    return (
        2
        * rows
        * (3 * system.size * max(system.band.width, _BLOCK) + len(system.contacts) * contour_columns(system) / 2)
    )
