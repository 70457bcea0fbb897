"""Whether a drive turns its junction into the one whose levels are followed."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxbdg._util import checks
from jaxbdg._util.sparse import to_dense
from jaxbdg.drive.controls import Control, Drive
from jaxbdg.drive.jumps import INSTANT
from jaxbdg.drive.table import integrate
from jaxbdg.system.junction import Junction, turned_pairing
from jaxbdg.transient.control.plan import Plan
from jaxbdg.transient.method import CayleyMethod, Method
from jaxbdg.transient.start import each_junction, frozen_signals

_CLOSE = 2e-3  # in radians, and in units of the junction's energy scale
_FELT = 1e-12  # weight of a level in a normal lead, from which that lead's gauge matters


def check_arrival(junction: Junction | tuple[Junction, ...], plan: Plan, drive: Drive, values: Any) -> None:
    """Warns if another junction's levels are followed, and at no output time has the drive turned this one into it.

    The plan's `values` under this drive tell by how much its circuits have turned their leads.
    """
    for k, (member, method) in enumerate(zip(each_junction(junction), plan.method.members)):
        own = values if isinstance(junction, Junction) else values[:, k]
        if (miss := _closest(member, method, plan.times, drive, own)) > _CLOSE:
            name = "target" if plan.options.method == "single" else "occupations"
            checks.warn(
                f"{name}: at none of the times has the drive turned the junction into this one. At best, a lead's "
                f"phase or an entry of the center is off by {miss:.2g}, so the junction never has these levels. "
                "Check each lead's phase and the gates: phase= adds to a phase, and a bias U turns it by -2∫U dt."
            )
            return


def _closest(
    junction: Junction, method: Method, times: Float[np.ndarray, " times"], drive: Drive, observed: np.ndarray
) -> float:
    """By how much the driven junction misses the one whose levels are followed, at the best of the times."""
    other = method.options.occupations
    if not isinstance(other, Junction) or not isinstance(method, CayleyMethod) or not (pieces := method.initial.pieces):
        return 0.0
    signals = frozen_signals(junction, times, drive)
    moments = np.maximum(times, INSTANT * signals.end)
    # Between output times that lie far apart, a tone needs further points to be integrated.
    areas = integrate(signals, np.append(moments, np.linspace(0, times[-1], 2 + int(times[-1] * method.reach))))
    values = {
        control: (now, area[: len(times)]) for control, now, area in zip(signals.controls, signals(moments), areas)
    }
    phases = np.zeros((len(junction.leads), len(times)))
    for control, (value, area) in values.items():
        if control.kind in ("bias", "phase"):
            phases[control.where[0]] += value if control.kind == "phase" else -2 * area
    for name, place in method.layout(drive.controls).targets.flux_of.items():
        phases[list(junction.leads).index(name)] -= 2 * observed[:, 0, place].real
    weights = np.diag(pieces.among_tails).real.reshape(-1, len(pieces.levels))[1:].max(axis=1)
    misses = np.abs(np.angle(np.exp(1j * (phases + 2 * np.array(pieces.angles)[:, None])))) * (weights > _FELT)[:, None]
    of_phases = misses.max(axis=0, initial=0)
    closest = np.inf
    for k in np.argsort(of_phases):
        if of_phases[k] >= closest or closest <= _CLOSE:
            break
        now = {control: np.asarray(value)[k] for control, (value, _) in values.items()}
        # The fields of an interaction are not known here.
        is_known = method.options.interaction is None
        of_center = _distance(junction, other, now, phases[:, k]) / method.initial.unit if is_known else 0
        closest = min(closest, max(of_phases[k], of_center))
    return closest


def _distance(
    junction: Junction, other: Junction, values: dict[Control, complex], phases: Float[np.ndarray, " leads"]
) -> float:
    """The largest entry by which the center differs from the other's, under these values of the drive and phases."""
    normal, pairing = to_dense(junction.hamiltonian).copy(), to_dense(junction.pairing).copy()
    for control, value in sorted(values.items(), key=lambda pair: pair[0].kind != "peierls"):
        if control.kind == "peierls":
            normal[control.where] *= np.exp(1j * value)
            normal[control.where[::-1]] *= np.exp(-1j * value)
        elif control.kind == "gate":
            normal[control.where, control.where] += value
        elif control.kind == "terms":
            for i, j, entry in control.where:
                normal[i, j] += entry * value
        elif control.kind == "pairing":
            pairing[control.where] += value
            pairing[control.where[::-1]] += (
                value * (len(set(control.where)) > 1) * (1 if junction.form == "singlet" else -1)
            )
    for name, phase in zip(junction.leads, phases):
        pairing = turned_pairing(junction, pairing, name, np.exp(1j * phase))
    return float(max(np.abs(normal - other.hamiltonian).max(), np.abs(pairing - other.pairing).max()))
