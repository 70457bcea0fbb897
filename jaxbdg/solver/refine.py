"""Error control: refines the time step and the energy mesh until the tolerance holds.

The value is the Richardson extrapolation from the steps h and 2h. Its error is estimated from the same extrapolation
from 2h and 4h, from a run on a finer mesh, from the residual of the memory fit and from the sum rule. The first
moments after the start usually need the finest grids, so they get short runs of their own, called stages.
"""

import warnings
from dataclasses import dataclass, replace

import numpy as np

from jaxbdg.drive.signals import Signals
from jaxbdg.drive.survey import survey
from jaxbdg.drive.table import tabulate
from jaxbdg.solver.checkpoint import Checkpoint
from jaxbdg.solver.executor import Executor
from jaxbdg.solver.grids import WIDE, Grids, excess, first_grids, half_widths
from jaxbdg.solver.options import Options
from jaxbdg.solver.problem import Problem
from jaxbdg.solver.run import Run, make_run, richardson
from jaxbdg.stationary.ensemble import Ensemble
from jaxbdg.stationary.mesh import Mesh
from jaxbdg.system.checks import AccuracyWarning

# Once the extrapolation has converged, its error is 1/15 of its change. Before, it can be as large as the change.
STEP_SAFETY = 0.5
MESH_SAFETY = 1.2
_EARLY = 0.4  # of a stage: failures up to here are mended by a shorter stage
_MOST_WORK = 2e9  # rows times steps: refinement stops here, or at 64 times the first run if that is more


@dataclass(frozen=True)
class Estimate:
    """At each output time of a stage."""

    values: np.ndarray
    spread: np.ndarray  # between the two finest steps
    step: np.ndarray
    mesh: np.ndarray
    fixed: np.ndarray  # what refinement cannot change

    @property
    def error(self) -> np.ndarray:
        return self.step + self.mesh + self.fixed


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
        self.obstacle = ""

        span = max(signals.end, 1 / unit)
        if executor is None:
            reach = system.norm + system.broadening + unit + self.drive.amplitude + self.drive.frequency
            fits = problem.fit_leads(span, reach, 0.2 * options.tolerance / span)
            executor = Executor(fits, options, system.center)
        self.executor = executor

        since = self.drive.since_jump(times)
        self._is_wide = 2 * max(half_widths(system), default=0) > WIDE * unit
        self.exempt = self._is_wide & (since < times) & (since < 0.999 * min(1 / unit, signals.end / 10))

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

    def refine(self) -> list[Stage]:
        """Stages that cover the output times, the earliest first."""
        stages: list[Stage] = []
        grids, count = self.first, len(self.times)
        while count:
            estimate = self.estimate(grids, slice(0, count))
            failing = ~(estimate.error <= self.options.tolerance) & ~self.exempt[:count]
            failed = 0 if not failing.any() else int(np.flatnonzero(failing)[-1]) + 1
            finer = self._finer(grids, estimate, failing) if failed else None
            if finer is None:
                failed = 0
            elif self.times[failed - 1] > _EARLY * grids.duration:
                grids = finer
                continue
            kept = slice(failed, count)
            if failed < count:
                stages.insert(0, Stage(kept, grids, Estimate(*(one[kept] for one in vars(estimate).values()))))
            grids, count = finer or grids, failed
            self._values.clear()
        return stages

    def _finer(self, grids: Grids, estimate: Estimate, failing: np.ndarray) -> Grids | None:
        """Grids for the failing times, or None after noting what stands in the way."""
        options, times = self.options, self.times[: len(failing)]
        last = times[failing][-1]
        failing = failing & (times >= _EARLY * last)  # earlier ones can have a stage of their own
        room = np.maximum(options.tolerance - estimate.fixed, 0)
        finer = grids
        step, mesh = (np.max(one[failing]) for one in (estimate.step, estimate.mesh))
        coarse_mesh = (failing & (estimate.mesh > 0.4 * room)).any() and not options.states
        coarse_step = (failing & (estimate.step > 0.6 * room)).any()
        if coarse_mesh and grids.is_thinned and not options.cutoff:
            deeper = float(np.clip((mesh / (0.4 * options.tolerance)) ** (2 / 3), 1.3, 6))
            finer = replace(finer, cutoff=deeper * grids.cutoff)
            coarse_step &= step > 2 * mesh  # the noise of thinning shows in the estimate of the step too
        elif coarse_mesh:
            finer = finer.finer_mesh(1)
        if coarse_step and not options.time_step:
            # Aim a little below the tolerance at fourth order or, if that has fallen short in a wide band, at the
            # second order of its tail. Exactly half a step reuses two of the three runs.
            fell_short = self._is_wide and grids.step < self.first.step and grids.duration == self.first.duration
            factor = (0.6 * options.tolerance / step) ** (1 / 2 if fell_short else 1 / 4)
            finer = replace(finer, step=finer.step * (0.5 if 0.47 < factor < 0.58 else np.clip(factor, 0.25, 0.85)))
        if not np.isfinite(estimate.error).all():
            self.obstacle = "The propagation overflowed. Check the size of the drive"
        elif not room[failing].all():
            self.obstacle = "Rounding and the fit of the leads' memory allow no better. Raise tolerance"
        elif finer == grids or (coarse_step and options.time_step and finer.tolerance < self.first.tolerance / 4):
            self.obstacle = "Make time_step smaller, make states and cutoff larger, or leave them out"
        elif finer.tolerance < self.first.tolerance / 4**6 or finer.step < self.first.step / 2**30:
            self.obstacle = "Finer grids do not help. Raise tolerance, or widen the narrowest resonance or pulse"
        else:
            if last <= _EARLY * grids.duration:
                finer = finer.shortened(last or grids.duration / 1000, options)
            work, first = (one.steps * len(self.ensemble(one).states) for one in (grids, self.first))
            too_much = excess(self.problem.system, finer, len(failing), options)
            if too_much:
                self.obstacle = f"Finer grids would take {too_much}"
            elif work * finer.duration / grids.duration > max(_MOST_WORK, 64 * first):
                self.obstacle = "Finer grids would take very long. Raise tolerance, or set time_step and cutoff"
            else:
                return finer
        return None

    def estimate(self, grids: Grids, outputs: slice) -> Estimate:
        times, options = self.times[outputs], self.options
        witnesses, windows = self._witnesses(times)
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
        step = envelope(step) * self._slowness(grids, outputs) + self._kicks(grids, times)
        mesh = MESH_SAFETY * envelope(distance(checked - (fine if level == 1 else middle))) + ensemble.defect
        residual = max((fit.residual for fit in self.executor.fits), default=0.0) * bool(self.signals.channels)
        rounding = 1e-14 if options.precision == "double" else 3e-7
        fixed = residual * times + rounding * (10 + np.sqrt(times / grids.step))
        places = windows[:, 1] - 1
        return Estimate(values[places], spread[places], step, mesh, fixed)

    def _witnesses(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The times with some just before them, and each time's range among those. An error that oscillates may
        pass through 0 at one time, but not at all of them."""
        span = 0.25 * np.minimum(self.drive.since_jump(times), 2 / max(self.problem.unit, self.drive.amplitude))
        before = (times[:, None] - span[:, None] * [0.37, 0.999])[np.diff(times, prepend=0) > span / 2]
        witnesses = np.union1d(times, before)
        return witnesses, np.column_stack(
            [np.searchsorted(witnesses, times - span), np.searchsorted(witnesses, times) + 1]
        )

    def _slowness(self, grids: Grids, outputs: slice) -> np.ndarray:
        """A wide band answers a jump as t log t, which the first few steps after it approach only slowly."""
        steps = self.drive.since_jump(self.times[outputs]) / grids.step
        near = self._is_wide & (steps > 0) & (steps < 4)
        return np.where(near, 4 - 2 * np.log(np.where(near, steps / 4, 1)), np.where(self.exempt[outputs], 2, 1))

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

    def warn(self, error: np.ndarray) -> None:
        unmet = np.where(self.exempt, 0, np.nan_to_num(error, nan=np.inf))
        if unmet.max() > self.options.tolerance:
            warnings.warn(
                f"The estimated error reaches {unmet.max():.1e} at t = {self.times[unmet.argmax()]:.4g}, above the "
                f"tolerance {self.options.tolerance:g}. {self.obstacle or 'Prepare for this drive'}.",
                AccuracyWarning,
                stacklevel=4,
            )
