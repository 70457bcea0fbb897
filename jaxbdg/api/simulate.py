"""`simulate` and `prepare`."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from jaxbdg.accuracy.estimate import Estimator
from jaxbdg.accuracy.grids import excess, first_grids
from jaxbdg.accuracy.refine import refine
from jaxbdg.api.equilibrium import initial_problem
from jaxbdg.api.solver import Solver
from jaxbdg.arrays import is_staging, is_traced, serial_blas
from jaxbdg.assembly.targets import check_operators
from jaxbdg.drive.controls import Drive, parse_drive
from jaxbdg.drive.signals import NEEDS_PREPARE, Signals
from jaxbdg.drive.survey import survey
from jaxbdg.execution.checkpoint import Checkpoint, digest
from jaxbdg.execution.team import Team
from jaxbdg.options import Options, parse_options
from jaxbdg.pulses import Step, describe
from jaxbdg.results.result import Result
from jaxbdg.stationary.open_system import OpenSystem
from jaxbdg.system import checks
from jaxbdg.system.junction import Junction, check_junction
from jaxbdg.system.nambu import energy_scale, to_nambu

_WEAK = 0.02  # in units of the junction's energy scale
_BRIEFEST = 1e-9  # in its inverse
_SHORTEST, _LONGEST = 1e-4, 1e6  # runs, in the junction's own times: beyond these, a forgotten ħ is likelier


def simulate(
    junction: Junction,
    times: Any,
    *,
    bias: Any = None,
    gate: Any = None,
    peierls: Any = None,
    pairing: Any = None,
    terms: Any = None,
    tolerance: float = 1e-3,
    **options: Any,
) -> Result:
    """Follow a junction that is in equilibrium up to t = 0 and driven from then on.

    A pulse is one of `jaxbdg.pulses`, a number for a step at t = 0, or a function of t.

    Args:
        junction: what is simulated.
        times: the output times, ascending from 0 or later, at any spacing.
        bias: {lead name: pulse}, which raises the electron energies of that lead.
        gate: {site: pulse}, which raises the electron energy of that site. A key may be a tuple of sites.
        peierls: {(i, j): pulse}, a phase A that multiplies hamiltonian[i, j] by exp(iA).
        pairing: {site: pulse} or {(i, j): pulse}, a complex field that is added to the junction's pairing.
        terms: [(matrix, pulse)], Hermitian matrices that are added to the hamiltonian, each times its pulse.
        tolerance: the largest absolute error of densities, of pair amplitudes, and of currents in units of the
            junction's largest gap. An `AccuracyWarning` tells if it could not be met.
        **options: `filling`, `operators`, `occupations` and `interaction` extend the physics. `time_step`, `cutoff`,
            `states` and `extrapolate` fix the grids. `precision`, `devices`, `chunk`, `max_rows`, `max_steps`,
            `max_memory`, `progress`, `checkpoint` and `checkpoint_interval` say how to run. See docs/reference.md.

    Example:
        >>> import jaxbdg as jb
        >>> result = jb.simulate(jb.models.dot(), [1.0, 2.0], bias={"L": 1.0})
        >>> [round(float(current), 2) for current in result.current["L"]]
        [0.42, 0.29]
    """
    drive = parse_drive(check_junction(junction), bias, gate, peierls, pairing, terms)
    return _simulate(junction, checks.output_times(times), drive, parse_options(tolerance, options))


def prepare(
    junction: Junction,
    times: Any,
    *,
    bias: Any = None,
    gate: Any = None,
    peierls: Any = None,
    pairing: Any = None,
    terms: Any = None,
    tolerance: float = 1e-3,
    **options: Any,
) -> Solver:
    """Choose grids once, for drives like the given one. It takes the arguments of `simulate`, and as long.

    Give the strongest and fastest drive that you expect. The solver that it returns is a pure JAX function.
    """
    drive = parse_drive(check_junction(junction), bias, gate, peierls, pairing, terms)
    return _prepare(junction, checks.output_times(times), drive, parse_options(tolerance, options))[0]


def _simulate(junction: Junction, times: np.ndarray, drive: Drive, options: Options) -> Result:
    if is_traced([pulse(np.array([_end(junction, times) / 2])) for pulse in drive.pulses], drive.pulses):
        solver, is_own = _prepare(junction, times, drive, options)
        values, error = solver._evaluate(drive)
        return solver._result(drive, values, error if is_own else solver._error_of(drive))
    solver, values, error = _solve(junction, times, drive, options)
    return solver._result(drive, values, error)


def _prepare(junction: Junction, times: np.ndarray, drive: Drive, options: Options) -> tuple[Solver, bool]:
    """The solver, and whether it was planned on the drive itself.

    Any grid is exact for a drive of 0, but derivatives there are not. So a faint drive is planned with a step added.
    """
    unit = energy_scale(junction)
    found = survey(_frozen(junction, times, drive), unit, options.tolerance)
    is_own = not drive.controls or found.amplitude >= _WEAK * unit or len(found.jumps) > 1
    if not is_own:
        step = Step(10 * _WEAK * (1 if drive.controls[0].kind == "peierls" else unit))
        drive = replace(drive, pulses=(drive.pulses[0] + step, *drive.pulses[1:]))
    return _solve(junction, times, drive, options)[0], is_own


def _solve(junction: Junction, times: np.ndarray, drive: Drive, options: Options) -> tuple[Solver, Any, np.ndarray]:
    with serial_blas():
        estimator, checkpoint = start_estimator(junction, times, drive, options)
        stages = refine(estimator)
        if checkpoint is not None:
            checkpoint.save()
        error = np.concatenate([stage.estimate.error for stage in stages])
        return Solver(junction, estimator, stages), np.concatenate([stage.estimate.values for stage in stages]), error


def start_estimator(
    junction: Junction, times: np.ndarray, drive: Drive, options: Options
) -> tuple[Estimator, Checkpoint | None]:
    """Everything that can be refused is checked before the slow work starts."""
    signals, operators = _frozen(junction, times, drive), check_operators(options.operators, junction.sites)
    checkpoint = None
    if options.checkpoint is not None:
        fingerprint = _fingerprint(junction, times, signals, operators, options)
        checkpoint = Checkpoint(options.checkpoint, fingerprint, options.checkpoint_interval, Team(options.devices))
    system = OpenSystem(to_nambu(junction))
    grids = first_grids(system, survey(signals, system.nambu.unit, options.tolerance), signals.end, options)
    doubt = _doubt_of_units(system, float(times[-1]))
    if too_much := excess(system, grids, len(times), options):
        raise ValueError(f"This run would take {too_much}. {doubt}".strip())
    if doubt:
        warnings.warn(doubt, checks.AccuracyWarning, stacklevel=5)
    problem = initial_problem(junction, system, operators, options)
    return Estimator(problem, signals, times, options, checkpoint), checkpoint


def _doubt_of_units(system: OpenSystem, end: float) -> str:
    """A word for those whose times cannot be in the inverse unit of their energies."""
    fastest = max(system.nambu.unit, system.norm + system.broadening)
    if 0 < end * fastest < _SHORTEST:
        finding = f"only {end * fastest:.1e} of the junction's shortest time scale, so nothing happens in it"
    elif end * system.nambu.unit > _LONGEST:
        finding = f"{end * system.nambu.unit:.1e} times the inverse of the junction's energy scale"
    else:
        return ""
    return (
        f"times: the run lasts {finding}. Check the units: ħ = 1, so divide times by ħ in your unit of energy. It is "
        "6.582e-10 µeV s, 0.6582 µeV ns, 6.582e-16 eV s, or 1.055e-34 J s."
    )


def _end(junction: Junction, times: np.ndarray) -> float:
    """How long a run is planned for. A mesh for a shorter one would reach so deep that it lost the junction."""
    return max(float(times[-1]) or 1e-3 / energy_scale(junction), _BRIEFEST / energy_scale(junction))


def _frozen(junction: Junction, times: np.ndarray, drive: Drive) -> Signals:
    if is_staging():
        raise TypeError(NEEDS_PREPARE)
    return Signals(drive, _end(junction, times), energy_scale(junction), frozen=True)


def _fingerprint(junction: Junction, times: np.ndarray, signals: Signals, operators: Any, options: Options) -> str:
    """Of single precision, so that the last digits of another machine's functions do not matter."""
    leads = [[name, vars(lead)] for name, lead in junction.leads.items()]
    samples = signals(
        np.union1d(np.linspace(0, signals.end, 1001), signals.knots[signals.knots < signals.end]) * 0.9997
    )
    drive = [[control.kind, control.where] for control in signals.controls], samples
    settings = [options.tolerance, options.time_step or 0, options.cutoff or 0, options.states or 0, options.precision]
    extras = sorted((options.filling or {}).items()), operators, options.occupations, describe(options.interaction)
    return digest([vars(junction) | {"leads": leads}, times, drive, settings, extras], np.complex64)
