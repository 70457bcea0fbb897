"""Runs one drive on given grids, and estimates the error.

The value is the Richardson extrapolation from the steps h and 2h. Its error is estimated from the same extrapolation
from 2h and 4h, from a run on a finer mesh, from the residual of the memory fit and from the sum rule.
"""

from dataclasses import dataclass, replace

import numpy as np

from jaxbdg.drive.signals import Signals
from jaxbdg.drive.survey import survey
from jaxbdg.drive.table import tabulate
from jaxbdg.solver.checkpoint import Checkpoint
from jaxbdg.solver.executor import Executor
from jaxbdg.solver.grids import Grids, first_grids, has_wide_band
from jaxbdg.solver.options import Options
from jaxbdg.solver.problem import Problem
from jaxbdg.solver.run import Run, make_run, richardson
from jaxbdg.stationary.ensemble import Ensemble
from jaxbdg.stationary.mesh import Mesh

# Once the extrapolation has converged, its error is 1/15 of its change. Before, it can be as large as the change.
STEP_SAFETY = 0.5
MESH_SAFETY = 1.2


@dataclass(frozen=True)
class Estimate:
    """At each output time of a stage."""

    values: np.ndarray
    spread: np.ndarray  # between the two finest steps
    step: np.ndarray
    mesh: np.ndarray
    fixed: np.ndarray  # what refinement cannot change
    transient: np.ndarray  # just after a jump in a wide band, where the tolerance applies only to the error before it

    @property
    def controlled(self) -> np.ndarray:
        return self.step + self.mesh + self.fixed

    @property
    def error(self) -> np.ndarray:
        return self.controlled + self.transient


@dataclass(frozen=True)
class Stage:
    outputs: slice
    grids: Grids
    estimate: Estimate


class Planner:
    """Runs one drive on one problem, on whichever grids it is asked about."""

    def __init__(
        self,
        problem: Problem,
        signals: Signals,
        times: np.ndarray,
        options: Options,
        checkpoint: Checkpoint | None = None,
        executor: Executor | None = None,
    ) -> None:
        self.problem, self.signals, self.times, self.options = problem, signals, times, options
        self.layout, self._checkpoint = problem.layout(signals.channels), checkpoint
        system, unit = problem.system, problem.unit
        self.drive = survey(signals, unit, options.tolerance)
        self.first = first_grids(system, self.drive, signals.end, options)
        self._ensembles: dict[Mesh, Ensemble] = {}
        self._values: dict[tuple[int, float, int, int], np.ndarray] = {}

        span = max(signals.end, 1 / unit)
        if executor is None:
            reach = system.norm + system.broadening + unit + self.drive.amplitude + self.drive.frequency
            fits = problem.fit_leads(span, reach, 0.2 * options.tolerance / span)
            executor = Executor(fits, options, system.center)
        self.executor = executor

        self.is_wide = has_wide_band(system)
        self.exempt = self._just_after_jump(times)

    def _just_after_jump(self, times: np.ndarray) -> np.ndarray:
        since = self.drive.since_jump(times)
        return self.is_wide & (since < times) & (since < 0.999 * min(1 / self.problem.unit, self.signals.end / 10))

    def _anchors(self, times: np.ndarray) -> np.ndarray:
        """Each time or, just after a jump, the last jump that did not follow another so closely."""
        calm = self.drive.jumps[~self._just_after_jump(self.drive.jumps)]
        return np.where(self._just_after_jump(times), calm[np.searchsorted(calm, times, "right") - 1], times)

    def ensemble(self, grids: Grids, checking: bool = False) -> Ensemble:
        mesh = (grids.finer_mesh() if checking else grids).mesh
        if self.options.states:
            natural = self._ensemble(grids.mesh)
            density = self.options.states / max(1, len(natural.states) - len(natural.share))
            mesh = replace(mesh, density=max(density, 1) if checking else density)
        return self._ensemble(mesh)

    def _ensemble(self, mesh: Mesh) -> Ensemble:
        if mesh not in self._ensembles:
            self._ensembles[mesh] = self.problem.ensemble(mesh)
        return self._ensembles[mesh]

    def runs(self, stage: Stage) -> list[Run]:
        """The runs that give a stage's values, the finest last."""
        ensemble, times = self.ensemble(stage.grids), self.times[stage.outputs]
        factors = (2, 1) if self.options.extrapolate else (1,)
        return [make_run(ensemble, k * stage.grids.step, times, self.drive.jumps) for k in factors]

    def estimate(self, grids: Grids, outputs: slice) -> Estimate:
        times, options = self.times[outputs], self.options
        both = np.concatenate([times, self._anchors(times)])
        witnesses, windows = self._witnesses(both)
        distance = self.layout.targets.distance
        ensemble, check = self.ensemble(grids), self.ensemble(grids, checking=True)
        level = 1 if grids.is_thinned else 2  # a coarser step would filter out some of the noise of thinning
        wanted = {
            (id(one), k * grids.step): one for one, k in [(ensemble, 4), (ensemble, 2), (ensemble, 1), (check, level)]
        }
        keys = [(*key, outputs.start, outputs.stop) for key in wanted]
        missing = {key: one for key, one in zip(keys, wanted.values()) if key not in self._values}
        runs = [make_run(one, key[1], witnesses, self.drive.jumps) for key, one in missing.items()]
        found = self.executor.observe(self.layout, self.signals, runs, self._checkpoint) if runs else []
        self._values = {key: value for key, value in self._values.items() if key in keys} | dict(zip(missing, found))
        coarse, middle, fine, checked = (self._values[key] for key in keys)

        def envelope(errors: np.ndarray) -> np.ndarray:
            return np.maximum.reduceat(np.append(errors, 0), windows.ravel())[::2]

        values, spread = richardson(middle, fine), distance(fine - middle)
        step = STEP_SAFETY * distance(values - richardson(coarse, middle))
        if not options.extrapolate:
            values, step = fine, step + spread / 3
        step = envelope(step) * self._slowness(grids, both) + self._kicks(grids, both)
        mesh = MESH_SAFETY * envelope(distance(checked - (fine if level == 1 else middle))) + ensemble.defect
        residual = max((fit.residual for fit in self.executor.fits), default=0.0) * bool(self.signals.channels)
        rounding = 1e-14 if options.precision == "double" else 3e-7
        fixed = residual * times + rounding * (10 + np.sqrt(times / grids.step))
        own, anchored = slice(len(times)), slice(len(times), None)
        places, transient = windows[own, 1] - 1, (step + mesh)[own] * self.exempt[outputs]
        return Estimate(values[places], spread[places], step[anchored], mesh[anchored], fixed, transient)

    def _witnesses(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The times with some just before them, and each time's range among those.

        An error that oscillates may pass through 0 at one time, but not at all of them.
        """
        span = 0.25 * np.minimum(self.drive.since_jump(times), 2 / max(self.problem.unit, self.drive.amplitude))
        before = (times[:, None] - span[:, None] * [0.37, 0.999])[np.abs(np.diff(times, prepend=0)) > span / 2]
        witnesses = np.union1d(times, before)
        return witnesses, np.column_stack(
            [np.searchsorted(witnesses, times - span), np.searchsorted(witnesses, times) + 1]
        )

    def _slowness(self, grids: Grids, times: np.ndarray) -> np.ndarray:
        """A wide band answers a jump as t log t, which the first few steps after it approach only slowly."""
        steps = self.drive.since_jump(times) / grids.step
        near = self.is_wide & (steps > 0) & (steps < 4)
        return np.where(
            near, 4 - 2 * np.log(np.where(near, steps / 4, 1)), np.where(self._just_after_jump(times), 2, 1)
        )

    def _kicks(self, grids: Grids, times: np.ndarray) -> np.ndarray:
        """A term with the area a inside one step turns a state by 2 atan(a / 2), and all grids agree on that error."""
        columns, entries = self.layout.columns, self.layout.engine.center.hamiltonian
        if (columns.amplitude < 0).all():
            return np.zeros(len(times))
        sizes = np.zeros((len(columns.amplitude), self.layout.size))
        np.add.at(sizes, (entries.drive // 2, entries.row), np.abs(entries.coefficient))
        edges = np.arange(grids.steps + 1) * grids.step
        table = tabulate(self.signals, columns, edges[:-1], edges[1:])[1]
        areas = np.abs(table) @ (sizes.max(axis=1) * (columns.amplitude >= 0)) * grids.step
        alone = areas > 0.75 * np.convolve(np.pad(areas, 1), np.ones(3), "valid")
        return np.cumsum(np.append(0, alone * areas**3 / 4))[np.searchsorted(edges[:-1], times)]
