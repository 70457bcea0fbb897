"""From a request to a method with its initial state. All that can be refused is checked before the slow work starts."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbdg._util import checks
from jaxbdg._util.arrays import is_staging
from jaxbdg.drive.controls import Drive
from jaxbdg.drive.signals import NEEDS_PREPARE, Signals
from jaxbdg.drive.survey import survey
from jaxbdg.drive.targets import check_operators
from jaxbdg.pulses import describe
from jaxbdg.stationary.open_system import OpenSystem
from jaxbdg.stationary.self_consistent import initial_state
from jaxbdg.system.junction import Junction, contents
from jaxbdg.system.nambu import energy_scale, to_nambu
from jaxbdg.transient.choice import may_split, with_method
from jaxbdg.transient.contour.method import ContourMethod
from jaxbdg.transient.contour.parts import conserved_parts
from jaxbdg.transient.contour.splitting import heaviest
from jaxbdg.transient.grids.grids import first_grids
from jaxbdg.transient.grids.size import passed_limit
from jaxbdg.transient.method import Method
from jaxbdg.transient.options import Options
from jaxbdg.transient.run.checkpoint import Checkpoint, digest
from jaxbdg.transient.run.team import Team
from jaxbdg.transient.states.method import StatesMethod

_BRIEFEST, _NOMINAL = 1e-6, 1e-3  # the least length of a planned run, and that for t = 0 alone, in 1 / energy scale
_SHORTEST, _LONGEST = 1e-4, 1e6  # runs, in the junction's own times: beyond these, a forgotten ħ is likelier
_SAMPLES, _OFF_JUMPS = 1001, 0.9997  # of the drive in a fingerprint, and a factor on their times. Files rely on both.


class Request(NamedTuple):
    """The arguments of a run, each checked on its own."""

    junction: Junction
    times: Float[np.ndarray, " times"]
    drive: Drive
    options: Options


def start(request: Request, is_only_drive: bool = False) -> tuple[Method, Signals, Checkpoint | None]:
    """The chosen method with its initial state, the drive as plain numbers, and the checkpoint if one is wanted.

    If this `is_only_drive` that the method will see, the method may rely on what the drive conserves.
    """
    junction, times, drive, options = request
    signals, operators = frozen_signals(junction, times, drive), check_operators(options.operators, junction.sites)
    checkpoint = None
    if options.checkpoint is not None:
        fingerprint = _fingerprint(junction, times, signals, operators, options)
        checkpoint = Checkpoint(options.checkpoint, fingerprint, options.checkpoint_interval, Team(options.devices))
    system = OpenSystem(to_nambu(junction))
    surveyed = survey(signals, system.nambu.unit, options.tolerance)
    parts = conserved_parts(system, drive.controls) if is_only_drive and may_split(system, options) else []
    systems = [part.system for part in parts]
    options = with_method(options, system, systems, surveyed, len(times))
    is_contour = options.method == "contour"

    grids, doubt = first_grids(system, surveyed, options), _doubt_of_units(system, float(times[-1]))
    if too_much := passed_limit(heaviest(system, systems) if is_contour else system, grids, len(times), options):
        raise ValueError(f"This run would take {too_much}. {doubt}".strip())
    if doubt:
        checks.warn(doubt)

    initial = initial_state(
        junction,
        system,
        operators,
        tolerance=options.tolerance,
        filling=options.filling,
        interaction=options.interaction,
        occupations=options.occupations,
        needs_every_level=not is_contour,
    )
    if is_contour:
        return ContourMethod(initial, options, surveyed, grids, drive.controls, parts), signals, checkpoint
    return StatesMethod(initial, options, surveyed, grids), signals, checkpoint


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
        "6.582e-10 µeV s, 0.6582 µeV ns, 6.582e-16 eV s, or 1.055e-34 J s. jaxbdg.units has the factors for µeV."
    )


def planned_end(junction: Junction, times: Float[np.ndarray, " times"]) -> float:
    """How long a run is planned for. A mesh for a shorter one would reach so deep that it lost the junction."""
    return max(float(times[-1]) or _NOMINAL / energy_scale(junction), _BRIEFEST / energy_scale(junction))


def frozen_signals(junction: Junction, times: Float[np.ndarray, " times"], drive: Drive) -> Signals:
    """The drive as plain numbers, which planning needs. Under `jit` there are none, and it raises an error."""
    if is_staging():
        raise TypeError(NEEDS_PREPARE)
    return Signals(drive, planned_end(junction, times), energy_scale(junction), frozen=True)


def _fingerprint(
    junction: Junction, times: Float[np.ndarray, " times"], signals: Signals, operators: Any, options: Options
) -> str:
    """The digest by which a checkpoint knows its problem.

    It is taken in single precision, so that the last digits of another machine's functions do not matter.
    """
    samples = signals(
        np.union1d(np.linspace(0, signals.end, _SAMPLES), signals.knots[signals.knots < signals.end]) * _OFF_JUMPS
    )
    drive = [[control.kind, control.where] for control in signals.controls], samples
    settings = [options.tolerance, options.time_step or 0, options.cutoff or 0, options.states or 0, options.precision]
    followed = contents(options.occupations) if isinstance(options.occupations, Junction) else options.occupations
    extras = sorted((options.filling or {}).items()), operators, followed, describe(options.interaction)
    return digest([contents(junction), times, drive, settings, extras], np.complex64)
