"""The solver that `prepare` returns."""

import warnings
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxbdg.accuracy.estimate import Estimator, Stage
from jaxbdg.arrays import AnyArray, host_or_jit, is_staging, known_value, namespace, serial_blas, to_device
from jaxbdg.assembly.layout import Layout
from jaxbdg.drive.controls import Drive, parse_drive
from jaxbdg.drive.signals import NEEDS_PREPARE, Signals
from jaxbdg.execution.run import richardson
from jaxbdg.observables import Observables
from jaxbdg.pulses import describe
from jaxbdg.results.record import Record
from jaxbdg.results.result import Result
from jaxbdg.system.checks import AccuracyWarning
from jaxbdg.system.junction import Junction
from jaxbdg.version import __version__

_OUT_OF_RANGE = 4  # times the tolerance


class Solver:
    """A pure function from a drive to a `Result`, on fixed grids. It works under `jit`, `grad`, `jacfwd` and `vmap`.

    Only the drive given in a call acts: the one given to `prepare` served to choose the grids. The `error` of a result
    is a rough estimate that costs nothing, and grows when the drive leaves the range that the grids suit.
    """

    def __init__(self, junction: Junction, estimator: Estimator, stages: list[Stage]) -> None:
        self.junction, self.times = junction, estimator.times
        self._problem, self._options, self._executor = estimator.problem, estimator.options, estimator.executor
        self._end, self._searched, self._exempt = estimator.signals.end, estimator.signals.searched, estimator.exempt
        self._stages = [(stage.outputs, stage.grids) for stage in stages]
        self._runs = [estimator.runs(stage) for stage in stages]
        self._planned_error = np.concatenate([stage.estimate.error for stage in stages])
        self._calibration = np.concatenate([self._calibrate(stage) for stage in stages])

    def _calibrate(self, stage: Stage) -> np.ndarray:
        """The error after extrapolation goes as the square of the spread before it. This is their ratio."""
        usual, estimate = ~self._exempt[stage.outputs], stage.estimate
        ratio = estimate.error[usual].max(initial=0) / max(estimate.spread[usual].max(initial=0), 1e-15) ** 2
        return np.full(len(usual), ratio)

    @property
    def settings(self) -> dict[str, Any]:
        """The grids that were chosen: those of each stage serve the output times up to its `until`."""
        stages = [
            {
                "until": float(self.times[outputs][-1]),
                "time_step": float(grids.step),
                "steps": sum(run.steps for run in runs),
                "rows": len(runs[0].ensemble.states),
                "cutoff": float(grids.cutoff),
            }
            for (outputs, grids), runs in zip(self._stages, self._runs)
        ]
        options = self._options
        return {
            "jaxbdg": __version__,
            "tolerance": options.tolerance,
            "energy_scale": self._problem.unit,
            "extrapolate": bool(options.extrapolate),
            "precision": options.precision,
            "poles": [len(fit.poles) for fit in self._executor.fits],
            "filling": [[int(level), float(value)] for level, value in (options.filling or {}).items()],
            "interaction": options.interaction and describe(options.interaction),
            "stages": stages,
        }

    def __repr__(self) -> str:
        stages = [", ".join(f"{k}={v:.6g}" for k, v in stage.items()) for stage in self.settings["stages"]]
        return "\n  ".join([f"Solver for {self.junction!r}, tolerance {self._options.tolerance:g}", *stages])

    @jax.enable_x64(True)
    def __call__(
        self, *, bias: Any = None, gate: Any = None, peierls: Any = None, pairing: Any = None, terms: Any = None
    ) -> Result:
        drive = parse_drive(self.junction, bias, gate, peierls, pairing, terms)
        values, error = self._evaluate(drive)
        known = known_value(error)
        if known is not None:
            worst = np.where(self._exempt, 0, known - self._planned_error).max()
            if not worst <= _OUT_OF_RANGE * self._options.tolerance:
                warnings.warn(
                    f"This drive is outside the range that the solver was prepared for: its error may reach "
                    f"{known.max():.0e}. Call prepare with it, or check with solver.estimate_error.",
                    AccuracyWarning,
                    stacklevel=3,
                )
        return self._result(drive, values, error)

    @jax.enable_x64(True)
    def estimate_error(
        self, *, bias: Any = None, gate: Any = None, peierls: Any = None, pairing: Any = None, terms: Any = None
    ) -> Float[np.ndarray, " times"]:
        """The full estimate of this solver's error for a drive, at the cost of about three calls. Not under `jit`."""
        return self._error_of(parse_drive(self.junction, bias, gate, peierls, pairing, terms))

    def _error_of(self, drive: Drive) -> np.ndarray:
        if is_staging():
            raise TypeError(NEEDS_PREPARE)
        signals = Signals(drive, self._end, self._problem.unit, frozen=True)
        estimator = Estimator(self._problem, signals, self.times, self._options, executor=self._executor)
        with serial_blas():
            estimates = [estimator.estimate(grids, outputs) for outputs, grids in self._stages]
        # The estimator interpolates around this drive's jumps, and the solver around those it was prepared for.
        gap = self._observe(signals)[0] - np.concatenate([one.values for one in estimates])
        return np.concatenate([one.error for one in estimates]) + estimator.layout.targets.distance(gap)

    def _evaluate(self, drive: Drive) -> tuple[AnyArray, AnyArray]:
        values, spread = self._observe(Signals(drive, self._end, self._problem.unit, searched=self._searched))
        spread = self._problem.layout(drive.controls).targets.distance(_constant(spread))
        xp = namespace(spread)
        return values, xp.maximum(self._planned_error, xp.minimum(self._calibration * spread**2, spread))

    def _observe(self, signals: Signals) -> tuple[AnyArray, AnyArray]:
        layout = self._problem.layout(signals.controls)
        with serial_blas():
            return _combined(
                self._executor.observe(layout, signals, [run for runs in zip(*self._runs) for run in runs]), self.times
            )

    def _result(self, drive: Drive, values: AnyArray, error: AnyArray) -> Result:
        layout: Layout = self._problem.layout(drive.controls)
        unpack = layout.targets.unpack
        described = {control.label: describe(pulse) for control, pulse in zip(drive.controls, drive.pulses)}
        parts = {"bound": values[:, 1], "continuum": values[:, 0] - values[:, 1]}
        fields = unpack(values[:, 0]) | {name: Observables(**unpack(part)) for name, part in parts.items()}
        arrays = {name: one for name, one in fields.items() if name not in ("pairs", "bonds")}
        fields |= to_device(arrays | {"times": self.times, "error": error})
        return Result(**fields, record=Record(self.junction, self.settings | {"drive": described}))


def _constant(value: AnyArray) -> AnyArray:
    known = known_value(value)
    return jax.lax.stop_gradient(value) if known is None else known


@host_or_jit
def _combined(found: AnyArray, times: AnyArray) -> tuple[AnyArray, AnyArray]:
    coarse, fine = found[: len(times)], found[-len(times) :]
    return richardson(coarse, fine), fine - coarse
