"""What refinement has chosen, frozen, and its use for other drives."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxbdg.accuracy.estimate import Estimator
from jaxbdg.accuracy.grids import Grids
from jaxbdg.accuracy.method import Method
from jaxbdg.accuracy.refine import Stage
from jaxbdg.arrays import AnyArray, host_or_jit, known_value, namespace, serial_blas
from jaxbdg.assembly.problem import Problem
from jaxbdg.drive.controls import Control, Drive
from jaxbdg.drive.signals import Signals
from jaxbdg.execution.forward import call_in_cheaper_mode
from jaxbdg.execution.run import Run, make_run, richardson
from jaxbdg.options import Options
from jaxbdg.pulses import Pulse, describe, is_built_in
from jaxbdg.version import __version__

_LEAST_SPREAD = 1e-15  # rounding


class PlannedStage(NamedTuple):
    outputs: slice
    grids: Grids
    runs: tuple[Run, ...]  # that give its values, the finest last


@dataclass(frozen=True, eq=False)
class Plan:
    problem: Problem
    method: Method
    times: Float[np.ndarray, " times"]
    end: float
    searched: Mapping[Control, np.ndarray]  # the knots that were found in users' functions
    stages: tuple[PlannedStage, ...]
    error: Float[np.ndarray, " times"]  # for the drive that it was made for
    exempt: Bool[np.ndarray, " times"]  # from the tolerance
    calibration: Float[np.ndarray, " times"]  # of that error against the square of the spread between the two runs

    @property
    def options(self) -> Options:
        return self.method.executor.options

    @property
    def settings(self) -> dict[str, Any]:
        stages = [
            {
                "until": float(self.times[outputs][-1]),
                "time_step": float(grids.step),
                "steps": sum(run.steps for run in runs),
                "rows": runs[0].ensemble.rows,
                "cutoff": float(grids.cutoff),
            }
            for outputs, grids, runs in self.stages
        ]
        options = self.options
        return {
            "jaxbdg": __version__,
            "method": options.method,
            "tolerance": options.tolerance,
            "energy_scale": self.problem.unit,
            "extrapolate": bool(options.extrapolate),
            "precision": options.precision,
            "poles": self.method.poles(self.stages[-1].runs[0].ensemble),
            "filling": [[int(level), float(value)] for level, value in (options.filling or {}).items()],
            "interaction": options.interaction and describe(options.interaction),
            "stages": stages,
        }

    def evaluate(self, drive: Drive) -> tuple[AnyArray, AnyArray]:
        """The total and the bound observables, and an estimate of their error that costs nothing."""

        def observe(pulses: tuple[Pulse, ...]) -> tuple[AnyArray, AnyArray]:
            own = Drive(drive.controls, pulses)
            return self._observe(Signals(own, self.end, self.problem.unit, searched=self.searched))

        hides_tracers = not all(map(is_built_in, drive.pulses))
        values, spread = observe(drive.pulses) if hides_tracers else call_in_cheaper_mode(observe, drive.pulses)
        known = known_value(spread)
        spread = jax.lax.stop_gradient(spread) if known is None else known
        spread, xp = self.problem.layout(drive.controls).targets.distance(spread), namespace(spread)
        return values, xp.maximum(self.error, xp.minimum(self.calibration * spread**2, spread))

    def estimate_error(self, signals: Signals) -> Float[np.ndarray, " times"]:
        estimator = Estimator(self.problem, signals, self.times, self.options, method=self.method.for_plan())
        with serial_blas():
            estimates = [estimator.estimate(stage.grids, stage.outputs) for stage in self.stages]
        # The estimator interpolates around this drive's jumps, and the plan around those it was made for.
        difference = self._observe(signals)[0] - np.concatenate([one.values for one in estimates])
        return np.concatenate([one.error for one in estimates]) + estimator.layout.targets.distance(difference)

    def _observe(self, signals: Signals) -> tuple[AnyArray, AnyArray]:
        by_step = zip(*(stage.runs for stage in self.stages))
        runs, layout = [run for same_step in by_step for run in same_step], self.problem.layout(signals.controls)
        with serial_blas():
            return _extrapolated(self.method.executor.observe(layout, signals, runs), self.times)


@host_or_jit
def _extrapolated(found: AnyArray, times: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Also returns the spread. Without extrapolation the two runs are the same one."""
    coarse, fine = found[: len(times)], found[-len(times) :]
    return richardson(coarse, fine), fine - coarse


def make_plan(estimator: Estimator, stages: list[Stage]) -> Plan:
    planned, calibration = [], []
    for outputs, grids, estimate in stages:
        ensemble, times = estimator.method.ensemble(grids), estimator.times[outputs]
        steps = (2 * grids.step, grids.step) if estimator.options.extrapolate else (grids.step,)
        runs = tuple(make_run(ensemble, step, times, estimator.drive.jumps) for step in steps)
        planned.append(PlannedStage(outputs, grids, runs))
        usual = ~estimator.exempt[outputs]
        spread = estimate.spread[usual].max(initial=_LEAST_SPREAD)
        calibration.append(np.full(len(times), estimate.error[usual].max(initial=0) / spread**2))
    return Plan(
        problem=estimator.problem,
        method=estimator.method.for_plan(),
        times=estimator.times,
        end=estimator.signals.end,
        searched=estimator.signals.searched,
        stages=tuple(planned),
        error=np.concatenate([stage.estimate.error for stage in stages]),
        exempt=estimator.exempt,
        calibration=np.concatenate(calibration),
    )
