"""The solver that `prepare` returns."""

from __future__ import annotations

from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxbdg.accuracy.plan import Plan
from jaxbdg.api.arguments import Bias, Gate, Pairing, Peierls, Terms
from jaxbdg.api.arrival import check_arrival
from jaxbdg.api.start import frozen_signals
from jaxbdg.arrays import AnyArray, known_value, to_device
from jaxbdg.drive.controls import Drive, parse_drive
from jaxbdg.observables import Observables
from jaxbdg.pulses import describe
from jaxbdg.results.record import Record
from jaxbdg.results.result import Result
from jaxbdg.system import checks
from jaxbdg.system.junction import Junction

_OUT_OF_RANGE = 4  # times the tolerance


class Solver:
    """A pure function from a drive to a `Result`, on fixed grids. It works under `jit`, `grad`, `jacfwd` and `vmap`.

    Only the drive given in a call acts: the one given to `prepare` served to choose the grids. The `error` of a result
    is a rough estimate that costs nothing, and grows when the drive leaves the range that the grids suit.
    """

    def __init__(self, junction: Junction, plan: Plan) -> None:
        self.junction, self.times, self._plan = junction, plan.times, plan

    @property
    def settings(self) -> dict[str, Any]:
        """The grids that were chosen: those of each stage serve the output times up to its `until`."""
        return self._plan.settings

    def __repr__(self) -> str:
        settings = self.settings
        unused = ["cutoff"] if settings["method"] == "contour" else []
        stages = [
            ", ".join(f"{k}={v:.6g}" for k, v in stage.items() if k not in unused) for stage in settings["stages"]
        ]
        return "\n  ".join([f"Solver for {self.junction!r}, tolerance {settings['tolerance']:g}", *stages])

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
    ) -> Result:
        """The result for this drive, whose arguments are those of `simulate`."""
        plan = self._plan
        drive = parse_drive(
            self.junction, bias=bias, gate=gate, phase=phase, peierls=peierls, pairing=pairing, terms=terms
        )
        values, error = plan.evaluate(drive)
        if (known := known_value(error)) is not None:
            worst = np.where(plan.exempt, 0, known - plan.error).max()
            if not worst <= _OUT_OF_RANGE * plan.options.tolerance:
                checks.warn(
                    f"This drive is outside the range that the solver was prepared for: its error may reach "
                    f"{known.max():.0e}. Call prepare with it, or check with solver.estimate_error."
                )
            check_arrival(self.junction, plan, drive)
        return make_result(self.junction, plan, drive, values, error)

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
    ) -> Float[np.ndarray, " times"]:
        """The full estimate of this solver's error for a drive, at the cost of about three calls. Not under `jit`."""
        drive = parse_drive(
            self.junction, bias=bias, gate=gate, phase=phase, peierls=peierls, pairing=pairing, terms=terms
        )
        return self._plan.estimate_error(frozen_signals(self.junction, self.times, drive))


def make_result(junction: Junction, plan: Plan, drive: Drive, values: AnyArray, error: AnyArray) -> Result:
    unpack = plan.problem.layout(drive.controls).targets.unpack
    described = {control.label: describe(pulse) for control, pulse in zip(drive.controls, drive.pulses)}
    parts = {"bound": values[:, 1], "continuum": values[:, 0] - values[:, 1]}
    fields: dict[str, Any] = unpack(values[:, 0]) | {name: Observables(**unpack(part)) for name, part in parts.items()}
    arrays = {name: one for name, one in fields.items() if name not in ("pairs", "bonds")}
    fields |= to_device(arrays | {"times": plan.times, "error": error})
    return Result(**fields, record=Record(junction, plan.settings | {"drive": described}))
