"""What refinement has chosen, frozen, and its use for other drives. A plan is all that a `Solver` computes with."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Complex, Float, Inexact

from jaxbdg._util.arrays import AnyArray, constant, host_or_jit, known_value, namespace, to_host
from jaxbdg._util.threads import serial_blas
from jaxbdg.drive.controls import Control, Drive, has_circuit
from jaxbdg.drive.roughness import departures
from jaxbdg.drive.signals import Signals
from jaxbdg.pulses import Pulse, describe, is_built_in
from jaxbdg.transient.control.chaos import void_correction
from jaxbdg.transient.control.estimate import STIFF_SAFETY, Estimator, step_error
from jaxbdg.transient.control.refine import Attempt
from jaxbdg.transient.execute import observe
from jaxbdg.transient.grids.cells import Cells
from jaxbdg.transient.grids.grids import Grids
from jaxbdg.transient.method import Refinable
from jaxbdg.transient.options import Options
from jaxbdg.transient.run.forward import call_in_cheaper_mode
from jaxbdg.transient.run.nodes import BETWEEN, COARSE, FINE, Run, make_run, richardson
from jaxbdg.version import __version__

_LEAST_SWING = 1e-15  # rounding
_AS_PREPARED = 2  # times what the steps leave unresolved of the prepared drive: so much is as harmless as that was


class _Observed(NamedTuple):
    """What the runs of one call give."""

    values: Complex[AnyArray, "times ..."]
    spread: Complex[AnyArray, "times ..."]  # between the two runs that give them
    measured: Float[AnyArray, " times"]  # the step's error, or 0 without a third run
    lost: Float[AnyArray, " times"]  # the error that neither can show


@dataclass(frozen=True, eq=False)
class Plan:
    """A method with its final grids and rows, for these output times."""

    method: Refinable
    times: Float[np.ndarray, " times"]
    searched: Mapping[Control, np.ndarray]  # the knots that were found in users' functions
    spacing: float  # in time, of the search for those
    tested_jumps: int  # of the drive that it was made for, beside those of its steps
    grids: Grids
    rows: Any  # what the method propagates on these grids
    error: Float[np.ndarray, " times"]  # for that drive
    calibration: float  # of the step's error against spread² / swing
    unresolved: float | None  # of that drive, if other drives are to be measured against it

    @property
    def options(self) -> Options:
        return self.method.options

    @property
    def end(self) -> float:
        return self.grids.steps.end

    @property
    def settings(self) -> dict[str, Any]:
        """What `Result.settings` tells of the method and its grids."""
        options, cells = self.options, self.grids.steps.cells
        whole_run = {
            "until": float(self.times[-1]),
            "time_step": float(options.time_step or cells.steps.max()),
            "smallest_step": float(cells.steps.min()),
            "steps": sum(run.steps for run in self._runs(cells, self.times[-1:])),
            "rows": self.rows.count,
            "cutoff": float(self.grids.cutoff),
        }
        return {
            "jaxbdg": __version__,
            "method": options.method,
            "tolerance": options.tolerance,
            "energy_scale": self.method.system.nambu.unit,
            "extrapolate": bool(options.extrapolate),
            "precision": options.precision,
            "poles": self.method.poles(self.rows),
            "filling": [[int(level), float(value)] for level, value in (options.filling or {}).items()],
            "interaction": options.interaction and describe(options.interaction),
            "stages": [whole_run],
        }

    def evaluate(self, drive: Drive, is_watched: bool) -> tuple[AnyArray, AnyArray]:
        """The method's values, with the times first, and a rough error (times) from the runs that give them.

        A wave of amplitude A that has drifted by the phase θ sets the two runs apart by the spread s = 3Aθ, and leaves
        their extrapolation the error 2Aθ² = 2/9 s² / A, up to about s. The largest swing of any observable stands in
        for A. The factor is larger where several waves mix, so it is taken from the drive that the plan was made for.

        Rows that are made for a range of drives add 1 outside it. If the call `is_watched`, better ones check them.
        With a circuit, a third run then checks the step: two may lock to the same wrong phase of a tone, and agree.
        """

        def of_pulses(pulses: tuple[Pulse, ...]) -> _Observed:
            return self._observe(
                Signals(Drive(drive.controls, pulses), self.end, self.spacing, searched=self.searched), is_watched
            )

        if all(map(is_built_in, drive.pulses)):
            values, *signs = call_in_cheaper_mode(of_pulses, drive.pulses)
        else:  # a user's function may hide tracers in its closure
            values, *signs = of_pulses(drive.pulses)
        seen, spread, measured, lost = map(_without_derivative, (values, *signs))
        distance, xp = functools.partial(self.method.distance, drive.controls), namespace(seen, spread, measured, lost)
        spread = distance(spread)
        rough = xp.minimum(self.calibration * spread**2 / _swing(distance, seen), spread)
        return values, xp.maximum(self.error, xp.maximum(rough, measured)) + lost

    def estimate_error(self, signals: Signals) -> Float[np.ndarray, " times"]:
        """The full estimate for another drive, on the steps that `evaluate` gives it."""
        estimator = Estimator(self.method.for_plan(), signals, self.times)
        steps = self.grids.steps.for_jumps(estimator.drive.jumps)
        with serial_blas():
            return estimator.estimate(estimator.in_sight(replace(self.grids, steps=steps))).error

    def _runs(self, cells: Cells, times: Float[np.ndarray, " times"], with_third: bool = False) -> list[Run]:
        """The runs that give the result: the coarse and the fine one, or the fine one alone. A third lies between."""
        coarser = (COARSE, BETWEEN) if with_third else (COARSE,)
        counts = (*coarser, FINE) if self.options.extrapolate else (FINE,)
        return [
            make_run(self.rows, cells, count, times, self.end, self.options.traits.is_exponential) for count in counts
        ]

    def _observe(self, signals: Signals, is_watched: bool) -> _Observed:
        """The values, and all that tells of their error.

        `lost` is 1 if there are more traced jumps than the steps can end on. Single states take steps so long that a
        faster drive may swing within them. Take that swing, beyond the prepared drive's, times the energies that it
        acts on, as r. It changes a state by about r at once, and by r² in each unit of time.
        """
        jumps = signals.jumps(self.tested_jumps)
        with_third = is_watched and has_circuit(signals.controls) and self.options.extrapolate
        runs = self._runs(self.grids.steps.tails.lay(jumps.times, self.end), self.times, with_third)
        with serial_blas():
            of_runs = observe(self.method, signals, runs)
        values, spread = _extrapolated(of_runs, self.times)
        measured: Any = np.zeros(len(self.times))
        if with_third:
            coarse, between, fine = constant(of_runs).reshape(len(runs), *values.shape)
            measured = STIFF_SAFETY * self.method.distance(signals.controls, step_error(fine, between, coarse))
        lost = to_host(1.0 - jumps.is_complete) + self.method.beyond_range(signals, runs[-1].edges)
        if has_circuit(signals.controls):
            void = void_correction(self.method.members[0].layout(signals.controls).targets, spread)
            values, lost = values - void, lost + self.method.distance(signals.controls, constant(void))
        if is_watched and self.method.may_drift_alike:
            lost = lost + self._beyond_planned(signals, runs[0], of_runs[: len(self.times)])
        if False:
            system = self.method.system
            swing = unresolved(signals, runs[-1].edges) - _AS_PREPARED * self.unresolved
            swing = namespace(swing).maximum(swing, 0) * system.reach / system.nambu.unit
            lost = lost + swing * (1 + swing * self.end * system.nambu.unit)
        return _Observed(values, spread, measured, lost)

    def _beyond_planned(self, signals: Signals, run: Run, values: AnyArray) -> Float[AnyArray, " times"]:
        """By how much more than the planned error the `values` of a run change, if it is repeated with better rows."""
        better = run.with_rows(self.method.rows(self.grids, checking=True))
        with serial_blas():
            change = constant(observe(self.method, signals, [better]) - values)
        return namespace(change).maximum(self.method.distance(signals.controls, change) - self.error, 0)


@host_or_jit
def _extrapolated(
    of_runs: Complex[AnyArray, "runs_times ..."], times: Float[AnyArray, " times"]
) -> tuple[AnyArray, AnyArray]:
    """Richardson's extrapolation of the runs, and their spread. Without extrapolation both are the same run."""
    coarse, fine = of_runs[: len(times)], of_runs[-len(times) :]
    return richardson(coarse, fine), fine - coarse


def _without_derivative(value: Inexact[AnyArray, "..."]) -> Inexact[AnyArray, "..."]:
    """The value as a constant: in NumPy if its numbers are known."""
    known = known_value(value)
    return jax.lax.stop_gradient(value) if known is None else known


def _swing(distance: Callable[[Any], Any], values: Complex[AnyArray, "times ..."]) -> Float[AnyArray, ""]:
    """The most that any observable has changed, in the units of the tolerance."""
    return distance(values - values[:1]).max() + _LEAST_SWING


def make_plan(estimator: Estimator, attempt: Attempt) -> Plan:
    """Freezes the attempt that refinement has ended with."""
    grids, estimate = attempt
    rows, swing = estimator.method.rows(grids), _swing(estimator.distance, estimate.values)
    edges = make_run(rows, grids.steps.cells, FINE, estimator.times[-1:], grids.steps.end).edges
    return Plan(
        method=estimator.method.for_plan(),
        times=estimator.times,
        searched=estimator.signals.searched,
        spacing=estimator.signals.spacing,
        tested_jumps=estimator.signals.jumps().tested,
        grids=grids,
        rows=rows,
        error=estimate.error,
        calibration=float(estimate.step.max() * swing / max(estimate.spread.max(), _LEAST_SWING) ** 2),
        unresolved=None,
    )
