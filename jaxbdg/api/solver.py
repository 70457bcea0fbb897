"""The solver that `prepare` returns, and what it shares with that of `prepare_evolution`."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from dataclasses import replace
from typing import Any, Generic, TypeVar

import jax
import numpy as np
from jaxtyping import Complex, Float

from jaxbdg._util import checks
from jaxbdg._util.arrays import AnyArray, known_value, namespace, to_device
from jaxbdg._util.callbacks import notify_host
from jaxbdg.api.arguments import Bias, Circuits, Gate, Pairing, Peierls, Terms, parse_common_drive
from jaxbdg.api.arrival import check_arrival
from jaxbdg.api.planning import run_once
from jaxbdg.drive.controls import Drive, has_circuit
from jaxbdg.pulses import describe
from jaxbdg.results.record import Record
from jaxbdg.results.result import Result
from jaxbdg.system.junction import Junction
from jaxbdg.system.nambu import energy_scale
from jaxbdg.system.observables import UNOBSERVED, Observables, assembled
from jaxbdg.transient.choice import check_circuits
from jaxbdg.transient.control.plan import Plan
from jaxbdg.transient.method import CayleyMethod
from jaxbdg.transient.start import Request, frozen_signals

# In tolerances. On random drives, the true error stays below 1.5 while the rough one is below 2.
_SUSPECT, _IN_DOUBT = 1.5, 2  # rough errors, from which a plain call finds the full one, and a program warns
_WRONG = 5  # a least error, from which a program raises
_REMEDY = (
    "Under jit and vmap a solver cannot refine. Call prepare or prepare_evolution with this drive, or call the solver "
    "outside them. warn=False leaves this check out."
)
_CHAOS = (
    " A circuit that runs freely needs finer steps than a locked one. A chaotic one loses its phase with any, and only "
    "its means over long times hold."
)


ResultT = TypeVar("ResultT")


class PreparedRuns(ABC, Generic[ResultT]):
    """Runs drives on the grids of one plan, and plans anew for those that the grids do not suit."""

    def __init__(self, request: Request, plan: Plan) -> None:
        self.junction, self.times, self._plan = request.junction, plan.times, plan
        options, member = replace(request.options, checkpoint=None), plan.method.members[0]
        if isinstance(member, CayleyMethod) and (fields := member.initial.field_map):
            options = replace(options, interaction=fields.interaction)  # as it is now, whatever its closure becomes
        self._request = request._replace(options=options)

    @property
    def settings(self) -> dict[str, Any]:
        """The method and the grids that were chosen. "stages" has one entry, with the largest and the smallest step."""
        return self._plan.settings

    def __repr__(self) -> str:
        settings = self.settings
        unused = ["cutoff"] if settings["method"] != "states" else []
        stages = [
            ", ".join(f"{k}={v:.6g}" for k, v in stage.items() if k not in unused) for stage in settings["stages"]
        ]
        junction = self.junction
        name = repr(junction) if isinstance(junction, Junction) else f"{len(junction)} junctions like {junction[0]!r}"
        return "\n  ".join([f"{type(self).__name__} for {name}, tolerance {settings['tolerance']:g}", *stages])

    @jax.enable_x64(True)
    def __call__(
        self,
        *,
        bias: Bias | None = None,
        gate: Gate | None = None,
        phase: Bias | None = None,
        peierls: Peierls | None = None,
        pairing: Pairing | None = None,
        terms: Terms | None = None,
        circuit: Circuits | None = None,
        warn: bool = True,
    ) -> ResultT:
        """Run one drive.

        Args:
            bias, gate, phase, peierls, pairing, terms, circuit: as for `simulate`. Their numbers may be traced.
            warn: whether to check the error. A plain call then plans anew for a drive that the grids do not suit. Under
                `jit` and `vmap` it cannot, and gives an `AccuracyWarning` if the tolerance may be missed. That takes
                one call from the program to the host, and JAX keeps no such program in its cache on disk. With a
                circuit it also takes a third run. With False the call checks nothing.

        Returns:
            The result at the solver's times. That of an ensemble has a first axis for its junctions, and each has
            the `error` of the worst.

        Raises:
            RuntimeError: from a program, if the tolerance is surely missed.
        """
        drive = self._drive(
            bias=bias, gate=gate, phase=phase, peierls=peierls, pairing=pairing, terms=terms, circuit=circuit
        )
        return self._call(drive, warn)

    @jax.enable_x64(True)
    def estimate_error(
        self,
        *,
        bias: Bias | None = None,
        gate: Gate | None = None,
        phase: Bias | None = None,
        peierls: Peierls | None = None,
        pairing: Pairing | None = None,
        terms: Terms | None = None,
        circuit: Circuits | None = None,
    ) -> Float[np.ndarray, " times"]:
        """The full estimate of this solver's error, at the cost of about three calls. It does not work under `jit`.

        Args:
            bias, gate, phase, peierls, pairing, terms, circuit: the drive, as for `simulate`.

        Returns:
            The estimated error at each of the solver's times, in the measure of the tolerance.
        """
        drive = self._drive(
            bias=bias, gate=gate, phase=phase, peierls=peierls, pairing=pairing, terms=terms, circuit=circuit
        )
        return self._plan.estimate_error(frozen_signals(self.junction, self.times, drive))

    def _drive(self, **pulses: Any) -> Drive:
        """The arguments of a call, checked."""
        drive = parse_common_drive(self.junction, **pulses)
        check_circuits(self._plan.options, drive.controls)
        return drive

    @abstractmethod
    def _result(self, drive: Drive, plan: Plan, values: AnyArray, error: AnyArray, warn: bool) -> ResultT:
        """What a call returns, from a plan's values and their error."""

    def _call(self, drive: Drive, warn: bool) -> ResultT:
        """The result of a drive that has been checked."""
        return self._result(drive, *self._run(drive, warn), warn)

    def _run(self, drive: Drive, warn: bool) -> tuple[Plan, AnyArray, AnyArray]:
        """The plan that serves this drive, with its values and their error."""
        plan = self._plan
        values, error, least = plan.evaluate(drive, is_watched=warn)
        allowed = max(plan.options.tolerance, plan.error.max())
        if not warn:
            return plan, values, error
        if (known := known_value(error)) is None:
            excess = namespace(error).stack([error.max(), least.max()]) / allowed
            tell = _tell_of_circuit if has_circuit(drive.controls) else _tell
            notify_host(tell, excess.astype("float32"))  # the caller may have turned double precision off
            return plan, values, error
        if not known.max() <= _SUSPECT * allowed:
            if least.max() < allowed and known.max() < 1:  # or else the full estimate could only confirm it
                error = plan.estimate_error(frozen_signals(self.junction, self.times, drive))
            if not error.max() <= _SUSPECT * allowed:
                return run_once(self._request._replace(drive=drive))
        check_arrival(self.junction, plan, drive, known_value(values))
        return plan, values, error


class Solver(PreparedRuns[Result]):
    """A pure function from a drive to a `Result`, on fixed grids. It works under `jit`, `grad`, `jacfwd` and `vmap`.

    `prepare` makes one. Only the drive given in a call acts: the one given to `prepare` served to choose the grids. The
    `error` of a result is a rough estimate. For a drive that the grids do not suit, a plain call plans anew.

    Its attributes `junction` and `times` are those that it was prepared for. An ensemble's `junction` is a tuple.

    Example:
        >>> import jaxbdg as jb
        >>> solver = jb.prepare(jb.models.dot(), [1.0, 2.0], bias={"L": 1.0})
        >>> bool(solver.estimate_error(bias={"L": 0.5}).max() < 1e-3)
        True
    """

    def _result(self, drive: Drive, plan: Plan, values: AnyArray, error: AnyArray, warn: bool) -> Result:
        return make_result(self.junction, drive, plan, values, error)


def _tell(excess: Float[np.ndarray, "... 2"], remark: str = "") -> None:
    """Runs on the host. `excess` holds the rough and the least error in tolerances, for a batch."""
    rough, least = excess.reshape(-1, 2).T
    if (least > _WRONG).any():
        raise RuntimeError(
            f"This drive misses the tolerance by {np.nanmax(least):.0f} times or more. {_REMEDY}{remark}"
        )
    if not (rough <= _IN_DOUBT).all():
        checks.warn(
            "This drive is outside the range that the solver was prepared for, and may miss the tolerance, as the "
            f"result's `error` shows. {_REMEDY}{remark}"
        )


_tell_of_circuit = functools.partial(_tell, remark=_CHAOS)


def make_result(
    junction: Junction | tuple[Junction, ...],
    drive: Drive,
    plan: Plan,
    values: Complex[AnyArray, "times ..."],
    error: Float[AnyArray, " times"],
) -> Result:
    """The `Result` of a drive, from the flat vectors of its total and its bound observables."""
    targets = plan.method.members[0].layout(drive.controls).targets
    values = values if isinstance(junction, Junction) else values.swapaxes(0, 1)
    total, shares = values[..., 0, :], dict[str, Any](bound=UNOBSERVED, continuum=UNOBSERVED)
    if targets.observed is None:
        bound = values[..., 1, :]
        shares = {
            "bound": Observables(**targets.unpack(bound)),
            "continuum": Observables(**targets.unpack(total - bound)),
        }
    voltage = {name: total[..., k].real for name, k in targets.voltage_of.items()}
    fields = targets.unpack(total) | shares | {"voltage": voltage}
    fields |= to_device({name: array for name, array in fields.items() if name not in ("pairs", "bonds")})
    return assembled(Result, **fields, **shared_fields(junction, drive, plan, error))


def shared_fields(
    junction: Junction | tuple[Junction, ...], drive: Drive, plan: Plan, error: Float[AnyArray, " times"]
) -> dict[str, Any]:
    """The times, the error, the record and the stamp of a result. An ensemble's have a first axis."""
    described = {control.label: describe(pulse) for control, pulse in zip(drive.controls, drive.pulses)}
    settings, arrays = plan.settings | {"drive": described}, {"times": plan.times, "error": error}
    if isinstance(junction, Junction):
        return to_device(arrays) | {"record": Record(junction, settings)}
    records = [Record(member, settings | {"energy_scale": energy_scale(member)}) for member in junction]
    shape = len(junction), len(plan.times)
    arrays = {name: namespace(array).broadcast_to(array, shape) for name, array in arrays.items()}
    return to_device(arrays) | {"record": records[0], "_stamp": np.stack([each.stamp(shape[1:]) for each in records])}
