"""What refinement has chosen, frozen, and its use for other drives. A plan is all that a `Solver` computes with."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Complex, Float, Inexact

from jaxbdg._util.arrays import AnyArray, constant, host_or_jit, is_traced, known_value, namespace, to_host
from jaxbdg._util.threads import serial_blas
from jaxbdg.drive.controls import Control, Drive, has_circuit
from jaxbdg.drive.detail import needed_steps
from jaxbdg.drive.roughness import departures
from jaxbdg.drive.signals import Signals
from jaxbdg.pulses import Pulse, describe, is_built_in
from jaxbdg.transient.control.chaos import void_correction
from jaxbdg.transient.control.estimate import STIFF_SAFETY, Estimator, step_error
from jaxbdg.transient.control.refine import Attempt
from jaxbdg.transient.execute import observe
from jaxbdg.transient.grids.cells import CELL, Cells, Limit
from jaxbdg.transient.grids.grids import Grids
from jaxbdg.transient.method import Refinable
from jaxbdg.transient.options import Options
from jaxbdg.transient.run.forward import call_in_cheaper_mode, call_unless_differentiated
from jaxbdg.transient.run.nodes import BETWEEN, COARSE, FINE, Run, make_run, richardson
from jaxbdg.version import __version__

_LEAST_SWING = 1e-15  # rounding
_OVERRATED = 5  # times the true error: what a third run may show once the runs have drifted apart
_WINDOW = 4  # steps of the finest run, over which a drive should be a cubic
_AS_PREPARED = 2  # times the departure of the prepared drive from that: so much is as harmless as that was
_FELT = 0.1  # of a departure times the center's energy shows in an observable, at the most, on random drives


class Evaluated(NamedTuple):
    """What a plan gives for one drive."""

    values: Complex[AnyArray, "times ..."]
    error: Float[AnyArray, " times"]  # a rough one, which leans to the safe side
    least: Float[AnyArray, " times"]  # an error that it surely has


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
    departure: float  # the largest of that drive from a cubic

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
            "steps": sum(run.steps for run in self._runs(self.rows, cells, self.times[-1:])),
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

    def evaluate(self, drive: Drive, is_watched: bool) -> Evaluated:
        """The method's values, with the times first, and their error from the runs that give them.

        A wave of amplitude A that has drifted by the phase θ sets the two runs apart by the spread s = 3Aθ, and leaves
        their extrapolation the error 2Aθ² = 2/9 s² / A, up to about s. The largest swing of any observable stands in
        for A. The factor is larger where several waves mix, so it is taken from the drive that the plan was made for.
        The least error keeps the factor, and takes A as 1 or more, since few outputs may show no swing.

        Rows that are made for a range of drives add 1 outside it. If the call `is_watched`, better ones check them.
        With a circuit, a third run then checks the step: two may lock to the same wrong phase of a tone, and agree.
        """

        def of_pulses(pulses: tuple[Pulse, ...], limits: Sequence[Limit] = ()) -> _Observed:
            signals = Signals(Drive(drive.controls, pulses), self.end, self.spacing, searched=self.searched)
            return self._observe(signals, is_watched, limits)

        is_own_code = not all(map(is_built_in, drive.pulses))  # which may hide tracers in its closure
        limits = self._for_derivatives(drive)
        careful = functools.partial(of_pulses, limits=limits)
        if is_own_code:
            values, *signs = careful(drive.pulses)
        elif limits:
            in_cheaper_mode = functools.partial(call_in_cheaper_mode, careful)
            values, *signs = call_unless_differentiated(of_pulses, in_cheaper_mode, drive.pulses)
        else:
            values, *signs = call_in_cheaper_mode(of_pulses, drive.pulses)
        seen, spread, measured, lost = map(_without_derivative, (values, *signs))
        distance, xp = functools.partial(self.method.distance, drive.controls), namespace(seen, spread, measured, lost)
        spread, swing = distance(spread), _swing(distance, seen)
        rough = xp.maximum(xp.minimum(self.calibration * spread**2 / swing, spread), STIFF_SAFETY * measured)
        least = xp.maximum(2 / 9 * spread**2 / xp.maximum(swing + spread, 1), measured / _OVERRATED)
        return Evaluated(values, xp.maximum(self.error, rough) + lost, least)

    def _for_derivatives(self, drive: Drive) -> list[Limit]:
        """What a derivative by the drive's traced numbers needs beyond the planned steps. A `time_step` is kept."""
        options, planned = self.options, self.grids.steps.cells.steps.max()
        needed = [] if options.time_step else needed_steps(drive, self.end, not options.traits.keeps_phases)
        looser = max(options.tolerance / Options.tolerance, 1) ** 0.5  # their error falls as the square of the step
        return [Limit(start, stop, looser * step) for start, stop, step in needed if looser * step < planned]

    def estimate_error(self, signals: Signals) -> Float[np.ndarray, " times"]:
        """The full estimate for another drive, on the steps that `evaluate` gives it."""
        estimator = Estimator(self.method.for_plan(), signals, self.times)
        steps = self.grids.steps.for_jumps(estimator.drive.jumps)
        with serial_blas():
            return estimator.estimate(estimator.in_sight(replace(self.grids, steps=steps))).error

    def _runs(self, rows: Any, cells: Cells, times: Float[np.ndarray, " times"], with_third: bool = False) -> list[Run]:
        """The runs that give the result: the coarse and the fine one, or the fine one alone. A third lies between."""
        coarser = (COARSE, BETWEEN) if with_third else (COARSE,)
        counts = (*coarser, FINE) if self.options.extrapolate else (FINE,)
        return [make_run(rows, cells, count, times, self.end, self.options.traits.is_exponential) for count in counts]

    def _laid(self, jumps: Float[AnyArray, " segments"], limits: Sequence[Limit]) -> tuple[Any, Cells]:
        """The rows and the cells for a drive with these jumps. Beside traced ones, further limits hold throughout."""
        steps = self.grids.steps
        if not limits:
            return self.rows, steps.tails.lay(jumps, self.end)
        if (count := max((stop - start) / step for start, stop, step in limits)) > self.options.max_steps:
            raise ValueError(
                f"A derivative by this pulse would take {count:,.0f} time steps to resolve each of its numbers, and "
                f"the limit is {self.options.max_steps:,}. Raise max_steps, or give a Spline of fewer values."
            )
        if is_traced(jumps):
            steps = steps.paced(largest=min(limit.step for limit in limits))
            return self.method.rows(replace(self.grids, steps=steps)), steps.tails.lay(jumps, self.end)
        steps = steps.for_jumps(np.asarray(jumps)).limited(list(limits))
        return self.method.rows(replace(self.grids, steps=steps)), steps.guide

    def _observe(self, signals: Signals, is_watched: bool, limits: Sequence[Limit]) -> _Observed:
        """The values, and all that tells of their error.

        `lost` is 1 if there are more traced jumps than the steps can end on. A drive may also swing between the steps.
        An angle r by which it does so beyond the prepared drive changes a current by about r times the energies that it
        acts on, and a state by r² / 4 for good.
        """
        jumps = signals.jumps(self.tested_jumps)
        with_third = is_watched and has_circuit(signals.controls) and self.options.extrapolate
        with serial_blas():
            runs = self._runs(*self._laid(jumps.times, limits), self.times, with_third)
            of_runs = observe(self.method, signals, runs)
        values, spread = _extrapolated(of_runs, self.times)
        measured: Any = np.zeros(len(self.times))
        if with_third:
            coarse, between, fine = constant(of_runs).reshape(len(runs), *values.shape)
            measured = self.method.distance(signals.controls, step_error(fine, between, coarse))
        lost = to_host(1.0 - jumps.is_complete) + self.method.beyond_range(signals, runs[-1].edges)
        lost = lost + _is_just_after(jumps.times, runs[0]) * self.method.distance(signals.controls, constant(spread))
        if has_circuit(signals.controls):
            void = void_correction(self.method.members[0].layout(signals.controls).targets, spread)
            values, lost = values - void, lost + self.method.distance(signals.controls, constant(void))
        if is_watched and self.method.may_drift_alike:
            lost = lost + self._beyond_planned(signals, runs[0], of_runs[: len(self.times)])
        system, angles = self.method.system, _departures(signals, runs[-1].cells) - _AS_PREPARED * self.departure
        angles, energy = angles * (angles > 0), max((system.norm + system.broadening) / system.nambu.unit, 1)
        lost = lost + _FELT * energy * angles.max() + (angles**2).sum() / 4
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


def _departures(signals: Signals, cells: Cells) -> Float[AnyArray, " places"]:
    """Those of a drive from a cubic, in windows that fill the cells."""
    edges, fractions = cells.edges, np.arange(0, CELL, _WINDOW)[None] / CELL
    inner = edges[:-1, None] + (edges[1:] - edges[:-1])[:, None] * fractions
    return departures(signals, namespace(edges).append(inner, edges[-1]))


def _is_just_after(jumps: Float[AnyArray, " segments"], run: Run) -> Bool[AnyArray, " times"]:
    """Whether each output lies between a jump and the next midpoint, where the runs differ in the first order."""
    since, delays = constant(run.times[:, None] - jumps[None]), constant(run.delays)
    return (delays[:, 0] > 0) & ((since > 0) & (since < delays[:, 1:2])).any(axis=1)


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
    # The spread swings, and few outputs miss its peak: a single one sees half of its square, on average.
    peak = max(estimate.spread.max(), _LEAST_SWING) ** 2 * (1 + 1 / len(estimator.times))
    return Plan(
        method=estimator.method.for_plan(),
        times=estimator.times,
        searched=estimator.signals.searched,
        spacing=estimator.signals.spacing,
        tested_jumps=estimator.signals.jumps().tested,
        grids=grids,
        rows=rows,
        error=estimate.error,
        calibration=float(estimate.step.max() * swing / peak),
        departure=float(_departures(estimator.signals, grids.steps.cells).max()),
    )
