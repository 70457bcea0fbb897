"""From a request to a method with its initial state. All that can be refused is checked before the slow work starts."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxbdg._util import checks
from jaxbdg._util.arrays import is_staging
from jaxbdg._util.sparse import as_leaves
from jaxbdg.drive.controls import Drive
from jaxbdg.drive.signals import NEEDS_PREPARE, Signals
from jaxbdg.drive.survey import Survey
from jaxbdg.pulses import describe, has_unknown_knots
from jaxbdg.stationary.open_system import OpenSystem
from jaxbdg.stationary.self_consistent import initial_state
from jaxbdg.system.junction import Junction, contents
from jaxbdg.system.leads import Lead
from jaxbdg.system.nambu import energy_scale, to_nambu
from jaxbdg.transient.choice import check_circuits, is_outgrown, may_split, ports_if_reduced, with_method
from jaxbdg.transient.contour.method import ContourMethod
from jaxbdg.transient.contour.parts import conserved_parts
from jaxbdg.transient.contour.splitting import heaviest
from jaxbdg.transient.ensemble import Ensemble
from jaxbdg.transient.grids.grids import first_grids, survey_for
from jaxbdg.transient.grids.size import passed_limit, too_many_amplitudes
from jaxbdg.transient.method import Method, Refinable
from jaxbdg.transient.options import Options
from jaxbdg.transient.reduced.method import ReducedMethod
from jaxbdg.transient.reduced.ports import Ports
from jaxbdg.transient.run.checkpoint import Checkpoint, digest
from jaxbdg.transient.run.team import Team
from jaxbdg.transient.single.method import SingleMethod
from jaxbdg.transient.states.method import StatesMethod

_BRIEFEST, _NOMINAL = 1e-6, 1e-3  # the least length of a planned run, and that for t = 0 alone, in 1 / energy scale
_SHORTEST, _LONGEST = 1e-4, 1e6  # runs, in the junction's own times: beyond these, a forgotten ħ is likelier
_IN_FASTEST = 16  # samples of a user's function in the junction's shortest time,
_IN_UNIT = 256, 4096  # and the least and the most in 1 / its energy scale
_SAMPLES, _OFF_JUMPS = 1001, 0.9997  # of the drive in a fingerprint, and a factor on their times. Files rely on both.


class Request(NamedTuple):
    """The arguments of a run, each checked on its own."""

    junction: Junction | tuple[Junction, ...]  # the latter is an ensemble
    times: Float[np.ndarray, " times"]
    drive: Drive
    options: Options

    @property
    def members(self) -> list["Member"]:
        """Each junction with its options, in which an ensemble may name another junction to follow for each."""
        junctions, followed = each_junction(self.junction), self.options.occupations
        each = followed if isinstance(followed, tuple) else [followed] * len(junctions)
        return [Member(junction, replace(self.options, occupations=own)) for junction, own in zip(junctions, each)]


class Member(NamedTuple):
    """One junction of a request."""

    junction: Junction
    options: Options


def each_junction(junction: Junction | tuple[Junction, ...]) -> tuple[Junction, ...]:
    """The junctions of an ensemble, or the only one."""
    return (junction,) if isinstance(junction, Junction) else junction


def start(request: Request, is_only_drive: bool = False) -> tuple[Refinable, Signals, Checkpoint | None]:
    """The chosen method with its initial state, the drive as plain numbers, and the checkpoint if one is wanted.

    If this `is_only_drive` that the method will see, the method may rely on what the drive conserves.
    """
    (_, times, drive, options), members = request, request.members
    check_circuits(options, drive.controls)
    signals = frozen_signals(request.junction, times, drive)
    operators, checkpoint = options.operators or {}, None
    if options.checkpoint is not None:
        prints = [_fingerprint(junction, times, signals, operators, own) for junction, own in members]
        fingerprint = prints[0] if isinstance(request.junction, Junction) else digest(prints)
        checkpoint = Checkpoint(options.checkpoint, fingerprint, options.checkpoint_interval, Team(options.devices))
    nambus = [to_nambu(junction) for junction, _ in members]
    surveyed = survey_for(options, signals, max(nambu.unit for nambu in nambus))
    reduced = [
        _start_reduced(ports, replace(options, method="reduced"), times, signals, surveyed, is_only_drive)
        for ports in ports_if_reduced(nambus, options, drive.controls, operators, surveyed)
    ]
    methods: Sequence[Method] = reduced
    if not reduced or is_outgrown(reduced, options, surveyed):
        systems = [OpenSystem(nambu) for nambu in nambus]
        if options.method == "auto" and len(members) > 1:  # all need the same, and only "states" serves every junction
            chosen = {
                with_method(options, system, [], surveyed, drive.controls, len(times)).method for system in systems
            }
            common = "states" if "states" in chosen else "contour"
            members = [Member(junction, replace(own, method=common)) for junction, own in members]
        methods = [
            _start_member(*member, system, times, drive, surveyed, operators, is_only_drive)
            for member, system in zip(members, systems)
        ]
    method = methods[0] if isinstance(request.junction, Junction) else Ensemble(methods, drive.controls)
    return method, signals, checkpoint


def _start_reduced(
    ports: Ports,
    options: Options,
    times: Float[np.ndarray, " times"],
    signals: Signals,
    surveyed: Survey,
    is_only_drive: bool,
) -> ReducedMethod:
    """The reduced method of one junction, which has these `ports`."""
    grids = first_grids(ports.system, surveyed, options)
    method = ReducedMethod(ports, options, signals, surveyed, grids, is_only_drive)
    _refuse_or_doubt(method.passed_limit(grids, len(times)), ports.system, times)
    return method


def _start_member(
    junction: Junction,
    options: Options,
    system: OpenSystem,
    times: Float[np.ndarray, " times"],
    drive: Drive,
    surveyed: Survey,
    operators: dict[str, Any],
    is_only_drive: bool,
) -> Method:
    """The method of one junction, which has this `system`."""
    parts = (
        conserved_parts(system, drive.controls) if is_only_drive and may_split(system, options, drive.controls) else []
    )
    systems = [part.system for part in parts]
    options = with_method(options, system, systems, surveyed, drive.controls, len(times))
    is_contour = options.method == "contour"

    grids = first_grids(system, surveyed, options)
    too_much = passed_limit(heaviest(system, systems) if is_contour else system, grids, len(times), options)
    _refuse_or_doubt(too_much, system, times)

    initial = initial_state(
        junction,
        system,
        operators,
        tolerance=options.tolerance,
        filling=options.filling,
        interaction=options.interaction,
        occupations=options.occupations if isinstance(options.occupations, Junction) else bool(options.occupations),
        needs_every_level=not is_contour or options.observe is None,  # which leaves out the bound share
        max_energy=options.max_energy,
        coherent=options.coherent,
    )
    if is_contour:
        return ContourMethod(initial, options, surveyed, grids, drive.controls, parts)
    if options.method == "states":
        return StatesMethod(initial, options, surveyed, grids)
    method = SingleMethod(initial, options, surveyed, grids)
    probes, states = method.starts.rows.overlaps.shape
    if too_much := too_many_amplitudes(system.center + probes, states, len(times), options):
        raise ValueError(f"This run would take {too_much}.")
    return method


def _refuse_or_doubt(too_much: str | None, system: OpenSystem, times: Float[np.ndarray, " times"]) -> None:
    """Refuses a run that would take `too_much`. That error, or else a warning, tells if the units look wrong."""
    doubt = _doubt_of_units(system, float(times[-1]))
    if too_much:
        raise ValueError(f"This run would take {too_much}. {doubt}".strip())
    if doubt:
        checks.warn(doubt)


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


def largest_scale(junction: Junction | tuple[Junction, ...]) -> float:
    """The energy scale of a junction, or the largest in an ensemble."""
    return max(map(energy_scale, each_junction(junction)))


def planned_end(junction: Junction | tuple[Junction, ...], times: Float[np.ndarray, " times"]) -> float:
    """How long a run is planned for. A mesh for a shorter one would reach so deep that it lost the junction."""
    return max(float(times[-1]) or _NOMINAL / largest_scale(junction), _BRIEFEST / largest_scale(junction))


def frozen_signals(
    junction: Junction | tuple[Junction, ...], times: Float[np.ndarray, " times"], drive: Drive
) -> Signals:
    """The drive as plain numbers, which planning needs. Under `jit` there are none, and it raises an error."""
    if is_staging():
        raise TypeError(NEEDS_PREPARE)
    return Signals(drive, planned_end(junction, times), min(map(_search_spacing, each_junction(junction))), frozen=True)


def _search_spacing(junction: Junction) -> float:
    """The time between the samples of a user's function. It follows the energies of the center and its contacts."""
    contacts = [
        np.abs(lead.coupling).max() if isinstance(lead, Lead) else lead.gamma for lead in junction.leads.values()
    ]
    fastest, unit = max([abs(junction.hamiltonian).max(), *contacts]), energy_scale(junction)
    return 1 / float(unit * np.clip(_IN_FASTEST * fastest / unit, *_IN_UNIT))


def check_search(request: Request) -> None:
    """Refuses a run that is too long for its limit on the steps, before users' functions are searched throughout."""
    length, options = float(request.times[-1]) * largest_scale(request.junction), request.options
    if length > options.max_steps and any(map(has_unknown_knots, request.drive.pulses)):
        raise ValueError(
            f"This run would take a function of t through {length:.1e} of the junction's time scales, and the limit is "
            f"{options.max_steps:,}. Raise max_steps, or shorten the run. Check the units of times too: ħ = 1."
        )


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
    extras = sorted((options.filling or {}).items()), jax.tree.map(as_leaves, operators), followed
    return digest(
        [contents(junction), times, drive, settings, extras, describe(options.interaction), options.observe],
        np.complex64,
    )
