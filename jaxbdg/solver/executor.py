"""Carries out runs: cuts their rows into chunks and their steps into legs, on one device or many.

With plain numbers the host calls one compiled leg after another, which lets every run of a refinement share a
compilation, shows progress, and can be interrupted and resumed. Under a transformation the same legs form one scan.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxbdg.arrays import AnyArray, host_or_jit, is_staging, is_traced, namespace, round_up
from jaxbdg.drive.signals import Signals
from jaxbdg.drive.table import tabulate
from jaxbdg.dynamics.entries import Factors
from jaxbdg.dynamics.memory import discretise
from jaxbdg.dynamics.propagate import Grid, Rows, State
from jaxbdg.solver import kernels
from jaxbdg.solver.checkpoint import Checkpoint
from jaxbdg.solver.layout import Layout
from jaxbdg.solver.options import Options
from jaxbdg.solver.progress import Progress, report_from_scan
from jaxbdg.solver.run import Run, interpolate
from jaxbdg.solver.team import Team
from jaxbdg.solver.tiling import Tiling
from jaxbdg.stationary.poles import Poles

LEG = 64  # steps


class Executor:
    def __init__(self, fits: Sequence[Poles], options: Options, center: int) -> None:
        self.fits, self.options = fits, options
        self.team = Team(options.devices)
        self.mesh, self.devices = self.team.mesh, self.team.size
        self.tiling = Tiling(center, fits, self.team.device)
        self.block = self.tiling.block

    def lanes(self, layout: Layout, runs: Sequence[Run]) -> tuple[int, int]:
        """The number of devices, and of rows that each takes at a time. Self-consistent fields need all at once."""
        rows = np.array([-(-len(run.ensemble.states) // self.devices) for run in runs])
        if layout.engine.feedback:
            chunk = round_up(int(rows.max()), 128)
        else:
            chunk = self.options.chunk or self.tiling.choose_chunk(rows, np.array([LEG * _legs(run) for run in runs]))
        chunk = max(chunk, runs[0].ensemble.tracked)
        self.tiling.check_fits(chunk)
        return self.devices, chunk

    def observe(
        self, layout: Layout, signals: Signals, runs: Sequence[Run], checkpoint: Checkpoint | None = None
    ) -> list[AnyArray]:
        """For each run, the total and the bound observables at its times, as (times, 2, observables)."""
        if self.team.spans_processes and not is_staging():
            sizes = np.array(
                [[len(run.ensemble.states), run.steps, sum(len(f.poles) for f in self.fits)] for run in runs]
            )
            if (self.team.gather(sizes) != sizes).any():
                raise ValueError("devices: the processes planned different grids. Give all of them the same input.")
        initial, table = self._table(layout, signals, runs)
        destinations, outputs = self._destinations(runs)
        moments = [layout.moments(run.ensemble, run.step / 2) for run in runs]
        lanes = self.lanes(layout, runs)
        jobs = [self._jobs(layout, run, lanes, *sums) for run, sums in zip(runs, moments)]
        if is_traced(table) or is_staging():
            found = self._scanned(layout, runs, jobs, table, destinations, outputs)
        else:
            found = np.zeros((outputs + 1, 2, layout.engine.readout.count), complex)
            work = sum(self._chunks(run, lanes) * _legs(run) for run in runs)
            with Progress(self.options.progress, work) as progress:
                for run_jobs, slots in zip(jobs, _slots(runs)):
                    for job in run_jobs:
                        self._stepped(
                            layout.engine, job, table[slots], destinations[slots], found, progress, checkpoint
                        )
        at_start = _at_start(
            layout.engine.readout, [sums[0] for sums in moments], Factors(initial, layout.at_rest.fields)
        )
        return _interpolated(found, at_start, [(run.places, run.weights) for run in runs], _sources(runs))

    def amplitudes(self, layout: Layout, signals: Signals, run: Run, orbitals: np.ndarray) -> Iterator[np.ndarray]:
        """For one chunk of rows after another, their amplitudes (times, orbitals, rows) in the gauge without gates."""
        engine = eqx.tree_at(
            lambda one: one.recorded, layout.engine, layout.place[orbitals], is_leaf=lambda x: x is None
        )
        table, (destinations, outputs) = self._table(layout, signals, [run])[1], self._destinations([run])
        lanes = self.lanes(layout, [run])
        count = lanes[0] * lanes[1]
        with Progress(self.options.progress, self._chunks(run, lanes) * _legs(run)) as progress:
            for k, (grid, rows, state) in enumerate(
                self._jobs(layout, run, lanes, *layout.moments(run.ensemble, run.step / 2))
            ):
                found = np.zeros((outputs + 1, len(orbitals), count), complex)
                rows = rows._replace(filling=np.zeros((2, count), rows.filling.dtype))  # every row is tracked
                self._stepped(engine, (grid, rows, state), table, destinations, found, progress, None)
                start = layout.amplitudes(run.ensemble, slice(k * count, (k + 1) * count))[engine.recorded]
                yield interpolate(
                    np.concatenate([start[None], found[:-1, :, : start.shape[1]]]), run.places, run.weights
                )

    def _table(self, layout: Layout, signals: Signals, runs: Sequence[Run]) -> tuple[AnyArray, AnyArray]:
        """The last step of a run is repeated to fill its last leg."""
        steps = [np.minimum(np.arange(_legs(run) * LEG), run.steps - 1) for run in runs]
        starts, stops = (np.concatenate([(m + k) * run.step for m, run in zip(steps, runs)]) for k in (0, 1))
        initial, table = tabulate(signals, layout.columns, starts, stops)
        return initial, self._cast(table.reshape(-1, LEG // self.block, self.block, table.shape[1]))

    def _destinations(self, runs: Sequence[Run]) -> tuple[np.ndarray, int]:
        """Where the observables of each step are collected, and the place for those that are not needed."""
        outputs = sum(len(run.nodes) - 1 for run in runs)
        found = [np.full(_legs(run) * LEG, outputs) for run in runs]
        for places, run, sources in zip(found, runs, _sources(runs)):
            places[run.nodes[1:] - 1] = sources
        return np.concatenate(found).reshape(-1, LEG // self.block, self.block), outputs

    def _chunks(self, run: Run, lanes: tuple[int, int]) -> int:
        return max(1, -(-len(run.ensemble.states) // (lanes[0] * lanes[1])))

    def _jobs(
        self, layout: Layout, run: Run, lanes: tuple[int, int], at_rest: np.ndarray, offset: np.ndarray
    ) -> Iterator[tuple[Grid, Rows, State]]:
        memory = discretise(self.fits, run.step / 2, self.block)
        observables = layout.engine.readout.observables(at_rest, layout.at_rest)[0]
        for k in range(self._chunks(run, lanes)):
            grid = Grid(np.array(run.step / 2), memory, offset * (k == 0) / self.devices, observables)
            start = layout.start(run.ensemble, self.fits, run.step / 2, self.block, k * lanes[0] * lanes[1], lanes)
            yield self._cast((grid, *start))

    def _cast(self, tree: Any) -> Any:
        if self.options.precision == "double":
            return tree
        halved = {"f": np.float32, "c": np.complex64}
        return jax.tree.map(lambda one: one.astype(halved.get(one.dtype.kind, one.dtype)), tree)

    def _stepped(
        self,
        engine: Any,
        job: tuple[Grid, Rows, State],
        table: np.ndarray,
        destinations: np.ndarray,
        found: np.ndarray,
        progress: Progress,
        checkpoint: Checkpoint | None,
    ) -> None:
        """Adds one chunk's share to `found`."""
        grid, rows, state = job
        wanted = destinations < len(found) - 1
        share, done = np.zeros((wanted.sum(), *found.shape[1:]), complex), 0
        if checkpoint is not None:
            share, done, state = checkpoint.resume((engine, job, table, wanted), share, state)
            progress.advance(done)
        engine = self._cast(engine)
        if self.mesh is None:
            engine, grid, rows, state = jax.device_put((engine, grid, rows, state))
        filled = np.append(0, np.cumsum(wanted.sum(axis=(1, 2))))
        for k in range(done, len(table)):
            state, values = kernels.leg(engine, grid, rows, state, table[k], wanted[k], self.mesh)
            share[filled[k] : filled[k + 1]] = np.asarray(values)[wanted[k].ravel()]
            progress.advance(1)
            if checkpoint is not None:
                checkpoint.update(share, k + 1, state if k + 1 < len(table) else None)
        found[destinations[wanted]] += share

    def _scanned(
        self, layout: Layout, runs: Sequence[Run], jobs: list[Any], table: AnyArray, destinations: Any, outputs: int
    ) -> AnyArray:
        chunks = [(job, slots) for run_jobs, slots in zip(jobs, _slots(runs)) for job in run_jobs]
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *(job for job, _ in chunks))
        legs = [
            (k, slot, slot == slots.start, True)
            for k, (_, slots) in enumerate(chunks)
            for slot in range(slots.start, slots.stop)
        ]
        schedule = kernels.Schedule(*map(np.array, zip(*legs)))
        report = report_from_scan if self.options.progress else None
        engine = self._cast(layout.engine)
        return kernels.all_legs(engine, stacked, jnp.asarray(table), destinations, schedule, outputs, self.mesh, report)


def _legs(run: Run) -> int:
    return round_up(run.steps, LEG) // LEG


def _slots(runs: Sequence[Run]) -> list[slice]:
    ends = np.cumsum([_legs(run) for run in runs]).tolist()
    return [slice(end - _legs(run), end) for run, end in zip(runs, ends)]


def _sources(runs: Sequence[Run]) -> list[np.ndarray]:
    """Where each run's nodes after the first are collected."""
    counts = [len(run.nodes) - 1 for run in runs]
    return np.split(np.arange(sum(counts)), np.cumsum(counts)[:-1])


@host_or_jit
def _at_start(readout: Any, moments: list[AnyArray], factors: Factors) -> list[AnyArray]:
    return [readout.observables(one, factors) for one in moments]


@host_or_jit
def _interpolated(found: AnyArray, at_start: list[AnyArray], stencils: list[Any], sources: list[Any]) -> list[AnyArray]:
    xp = namespace(found, at_start)
    nodes = [xp.concatenate([first[None], found[places]]) for first, places in zip(at_start, sources)]
    return [interpolate(values, *stencil) for values, stencil in zip(nodes, stencils)]
