"""The noise at zero frequency under a constant drive: in which frame it is found, and by which method.

A constant drive is built into the junction. In the frame of one condensate, a gate is a level, a phase is that of a
gap, and the bias of a normal lead shifts its bands and its Fermi level. If no other condensate turns in that frame, the
junction is at rest. If one does, the ladder counts the charge that leaves it.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from jaxbdg._util import checks
from jaxbdg._util.arrays import (
    AnyArray,
    add_at,
    is_hidden,
    is_traced,
    namespace,
    numpy_rules,
    with_derivatives_of,
)
from jaxbdg._util.sparse import is_sparse, nonzeros, to_dense
from jaxbdg._util.threads import serial_blas
from jaxbdg.drive.controls import Drive
from jaxbdg.periodic.angles import Tones
from jaxbdg.periodic.ladder import evaluate
from jaxbdg.periodic.ladder.electrode import can_fold
from jaxbdg.periodic.ladder.noise import NoiseLadder
from jaxbdg.periodic.ladder.plan import LadderPlan
from jaxbdg.periodic.lattice import SAME
from jaxbdg.periodic.state import check_agreement
from jaxbdg.response.fluctuations import NoiseAtRest
from jaxbdg.stationary.traced import check_smooth_on_real_axis
from jaxbdg.system.junction import Junction, PointContact, numbers_of, untraced, with_numbers, with_phase
from jaxbdg.system.leads import Lead, is_superconducting
from jaxbdg.system.nambu import energy_scale, to_nambu

_TINY = 1e-7  # of the energy scale: the temperature whose slopes stand for those at 0. A panel needs such a width.


class _Constants(NamedTuple):
    """A constant drive, by the places on which it acts. What it leaves out is 0."""

    biases: dict[str, Any]
    phases: dict[str, Any]
    gates: list[tuple[tuple[int, ...], Any]]

    def with_bias(self, lead: str, added: Any) -> "_Constants":
        """The drive with a further bias on one lead."""
        return self._replace(biases=self.biases | {lead: self.biases.get(lead, 0.0) + added})

    def bias_in(self, lead: str, reference: Any) -> Any:
        """The bias of a lead in the frame that has this `reference`."""
        return self.biases.get(lead, 0.0) - (0.0 if reference is None else reference)


class _Frame(NamedTuple):
    """A frame in which at most one condensate turns."""

    reference: Any  # its bias, or None for the junction's own frame
    turning: str | None  # the terminal of that condensate


@numpy_rules
def zero_frequency_noise(
    junction: Junction, tones: Tones, lead: str, tolerance: float, added: Float[AnyArray, " biases"] | None = None
) -> Float[AnyArray, "..."]:
    """The noise of a lead under these `tones`, or under each of some biases that are `added` on that lead.

    All numbers may carry derivatives. Where one of many has no noise it is NaN, with a warning.
    """
    checks.lead_name("noise", lead, tuple(junction.leads))
    if is_hidden(numbers_of(junction), tones, added):
        raise TypeError(
            "noise plans with its numbers, which jit and vmap hide. Ask for it outside them, or under grad."
        )
    if (warmed := _warmed(junction)) is not None:
        plain_added = None if added is None else checks.plain_value("biases", added)
        cold = zero_frequency_noise(untraced(junction), tones.untraced(), lead, tolerance, plain_added)
        return with_derivatives_of(cold, zero_frequency_noise(warmed, tones, lead, tolerance, added))
    drive, biases = _constants(junction, tones), np.zeros(1) if added is None else added
    frames = [_frame(junction, drive.with_bias(lead, bias), lead) for bias in biases]
    noises: list[Any] = [None] * len(biases)
    with serial_blas():
        # Where it is the lead itself that turns, its bias does not change the junction, and one ladder serves all.
        if (own := np.flatnonzero([turning == lead for _, turning in frames])).size:
            reference = frames[own[0]].reference
            relative = drive.with_bias(lead, biases[own]).bias_in(lead, reference)
            for k, noise in zip(
                own.tolist(), _on_ladder(_in_frame(junction, drive, reference), lead, relative, tolerance)
            ):
                noises[k] = noise
        for k, (reference, turning) in enumerate(frames):
            if turning != lead:
                at_point = drive.with_bias(lead, biases[k])
                static = _in_frame(junction, at_point, reference)
                if turning is None:
                    noises[k] = _at_rest(static, lead, tolerance)
                else:
                    (noises[k],) = _on_ladder(
                        static, turning, at_point.bias_in(turning, reference) + np.zeros(1), tolerance
                    )
    for k, noise in enumerate(noises):
        if isinstance(noise, checks.NoSteadyState):
            if added is None:
                raise noise
            checks.warn(f"The noise at the bias {checks.plain_value('biases', biases)[k]:g} is NaN. {noise}")
            noises[k] = np.nan
    return namespace(noises).array(noises[0] if added is None else noises)


def _warmed(junction: Junction) -> Junction | None:
    """The junction with a tiny temperature in place of each traced one that is 0, or None if it has none.

    Noise starts linearly in T, from the states within T of a Fermi level. At T = 0 no energy of an integral lies there.
    """
    numbers, tiny = numbers_of(junction), _TINY * energy_scale(untraced(junction))
    cold = [
        own
        for own in (numbers, *numbers["leads"])
        if is_traced(own["temperature"]) and checks.plain_value("temperature", own["temperature"]) == 0
    ]
    for own in cold:
        own["temperature"] += tiny
    return with_numbers(junction, numbers) if cold else None


def _constants(junction: Junction, tones: Tones) -> _Constants:
    """The drive, which is refused unless it is made of constant biases, phases and gates."""
    planned, names, drive = tones.untraced(), list(junction.leads), _Constants({}, {}, [])
    for owner, is_felt in zip(tones.owners, planned.is_felt):
        if is_felt or tones.controls[owner].kind not in ("bias", "phase", "gate"):
            remedy = "Make it a number" if is_felt else "Build it into the junction"
            raise ValueError(
                f"noise is known under constant biases, phases and gates, and not under {tones.controls[owner].label}"
                f"{', which changes in time' * bool(is_felt)}. {remedy}, or leave it out."
            )
    angles = tones.angles(planned)
    for control, rate, offset in zip(tones.controls, angles.rates, angles.offsets.real):
        if control.kind == "gate":
            drive.gates.append((control.where, rate))
        else:
            values, value = (drive.biases, rate) if control.kind == "bias" else (drive.phases, offset)
            values[names[control.where[0]]] = value
    return drive


def _condensates(junction: Junction) -> tuple[list[str], bool]:
    """The terminals that have a pairing field, and whether the center has one that touches no electrode."""
    rows, columns, _ = nonzeros(junction.pairing)
    touches = {name: np.isin(rows, sites) | np.isin(columns, sites) for name, sites in junction.electrodes.items()}
    paired = [name for name, lead in junction.leads.items() if is_superconducting(lead) or np.any(touches.get(name))]
    return paired, not np.any([np.zeros(len(rows), bool), *touches.values()], axis=0).all()


def _frame(junction: Junction, drive: _Constants, lead: str) -> _Frame:
    """The frame in which the noise of this lead can be found. Raises a `ValueError` if there is none."""
    plain = untraced(junction)
    paired, has_own_pairing = _condensates(plain)
    has_own_pairing |= is_traced(junction.pairing)  # whose zeros have derivatives too

    def common(names: list[str]) -> list[Any]:
        """The one bias of these terminals and the center's own pairing, as a list. It is empty if they have several."""
        biases = [None] * has_own_pairing + [drive.biases.get(name) for name in names] or [None]
        known = [checks.plain_value("bias", 0.0 if bias is None else bias) for bias in biases]
        if np.ptp(known) > SAME * energy_scale(plain):
            return []
        if len(biases) > 1 and is_traced(biases):
            raise ValueError("noise has no derivative by a bias that two superconductors share, since it jumps there.")
        return biases[:1]

    if frames := common(paired):
        return _Frame(frames[0], None)
    # Between two terminals, all that one sends in leaves through the other.
    keeps_charge = len(junction.leads) == 2 and not has_own_pairing
    candidates = list(junction.leads) if keeps_charge else [lead]
    for name in sorted(candidates, key=lambda name: (bool(junction.electrodes.get(name)), name != lead)):
        is_cut = not junction.electrodes.get(name) or can_fold(to_nambu(plain), name)
        if is_cut and (frames := common([other for other in paired if other != name])):
            return _Frame(frames[0], name)
    raise ValueError(
        f"noise[{lead!r}] is not known for this junction and these biases. If superconductors have different ones, it "
        "is known for a lead against which all others have one bias, and with two leads for the other as well. An "
        "electrode must lie between that lead and all else, and only hoppings may leave it."
    )


def _in_frame(junction: Junction, drive: _Constants, reference: Any) -> Junction:
    """The junction with its gates, phases and normal leads' biases built in, where energies count from `reference`."""
    paired, shifts, leads = _condensates(untraced(junction))[0], list(drive.gates), dict(junction.leads)
    if reference is not None:
        named = sum((junction.electrodes.get(name, ()) for name in paired), ())
        shifts.append((tuple(np.setdiff1d(range(junction.sites), named)), -reference))
    for name, lead in junction.leads.items():
        if name not in paired and (name in drive.biases or reference is not None):
            shift = drive.bias_in(name, reference)
            bands = {"onsite": lead.onsite + shift * np.eye(len(lead.onsite))} if isinstance(lead, Lead) else {}
            leads[name] = replace(lead, mu=(junction.mu if lead.mu is None else lead.mu) + shift, **bands)
            shifts.append((junction.electrodes.get(name, ()), drive.biases.get(name, 0.0)))
    hamiltonian = junction.hamiltonian
    levels: Any = np.zeros(junction.sites)
    for sites, shift in shifts * (not isinstance(junction, PointContact)):  # which no finite energy can move
        levels = add_at(levels, np.array(sites, int), shift) if len(sites) else levels
    if is_traced(levels) or (levels.any() and not is_sparse(hamiltonian)):
        hamiltonian = to_dense(hamiltonian) + namespace(levels).diag(levels)
    elif levels.any():
        hamiltonian = hamiltonian + scipy.sparse.diags_array(levels)
    static = replace(junction, hamiltonian=hamiltonian, leads=leads)
    for name, phase in drive.phases.items():
        static = with_phase(static, name, phase)
    return static


def _at_rest(junction: Junction, lead: str, tolerance: float) -> Any:
    """The noise of a junction at rest, or the `NoSteadyState` that tells why it has none."""
    plain = untraced(junction)
    try:
        plan = NoiseAtRest(plain, lead, tolerance)
    except checks.NoSteadyState as refusal:
        return refusal
    if not plan.error <= plan.allowed:
        checks.warn(
            f"The estimated error of the noise is {plan.error:.1e}, above the {plan.allowed:.1e} that the tolerance "
            "allows. A resonance is too narrow to be resolved. Give the leads a larger dynes, or raise tolerance."
        )
    if not is_traced(numbers_of(junction)):
        return plan.value
    check_smooth_on_real_axis(junction, plain)
    moving: Any = plan.traced(junction)
    check_agreement(abs(moving - plan.value) / max(plan.value, energy_scale(plain)), tolerance)
    return with_derivatives_of(plan.value, moving)


def _on_ladder(junction: Junction, lead: str, biases: Float[AnyArray, " biases"], tolerance: float) -> list[Any]:
    """The noise under each of these biases on one lead, or a `NoSteadyState` where the ladder does not reach it."""
    plain = untraced(junction)
    if junction.electrodes.get(lead) and is_traced(numbers_of(junction), biases):
        raise ValueError("noise has no derivative across the electrode of a biased lead. Take finite differences.")
    no_tones = Tones.of(Drive(), energy_scale(plain))
    plan = LadderPlan(plain, no_tones, lead, tolerance, NoiseLadder)
    points = plan.points(checks.plain_value("biases", biases))
    found = np.flatnonzero([point is not None for point in points])
    noises = np.array([points[k].current for k in found])
    if found.size and is_traced(numbers_of(junction), biases):
        check_smooth_on_real_axis(junction, plain)
        moving = evaluate.here(plan, junction, no_tones, biases[found], [points[k] for k in found])
        check_agreement(abs(moving - noises) / np.maximum(noises, plan.unit), tolerance)
        noises = with_derivatives_of(noises, moving)
    refusal = checks.NoSteadyState(
        "noise: the bias is too small for its Andreev reflections to be counted, or a resonance is too narrow. Raise "
        "the bias or tolerance, or give the leads a small dynes."
    )
    by_point = dict(zip(found.tolist(), noises))
    return [by_point.get(k, refusal) for k in range(len(points))]
