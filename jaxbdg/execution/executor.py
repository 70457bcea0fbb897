"""Carries out runs: prepares their work, has the host or one traced scan do it, and interpolates to the times."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Complex

from jaxbdg.arrays import AnyArray, host_or_jit, in_precision, is_staging, is_traced, namespace, round_up
from jaxbdg.assembly.kernel import discretise
from jaxbdg.assembly.layout import Layout
from jaxbdg.drive.signals import Signals
from jaxbdg.drive.table import tabulate
from jaxbdg.dynamics.engine import Engine
from jaxbdg.dynamics.entries import Factors
from jaxbdg.dynamics.moments import Readout
from jaxbdg.dynamics.rows import Seeds
from jaxbdg.execution import hosted, traced
from jaxbdg.execution.checkpoint import Checkpoint
from jaxbdg.execution.mapped import mapped_sizes
from jaxbdg.execution.run import Run, interpolate, joint_stencils
from jaxbdg.execution.team import Team
from jaxbdg.execution.tiling import choose_tiling
from jaxbdg.execution.work import Job, Work
from jaxbdg.options import Options
from jaxbdg.stationary.poles import Poles


@dataclass(frozen=True, eq=False)
class Executor:
    fits: Sequence[Poles]
    options: Options

    def observe(
        self, layout: Layout, signals: Signals, runs: Sequence[Run], checkpoint: Checkpoint | None = None
    ) -> Complex[AnyArray, "times 2 observables"]:
        """The total and the bound observables at the times of one run after another."""
        work, initial, moments = self._work(layout, layout.engine, signals, runs)
        found: AnyArray
        if _is_transformed(work.table):
            found = traced.observe(work, bool(self.options.progress))
        else:
            shape = 2, layout.engine.readout.count
            with hosted.progress_bar(work, self.options.progress) as progress:
                found = np.concatenate(
                    [sum(hosted.shares(work, job, shape, progress, checkpoint)) for job in work.jobs]
                )
        at_start = Factors(initial, layout.at_rest.fields)
        return _at_times(layout.engine.readout, at_start, np.concatenate(moments), found, *joint_stencils(runs))

    def amplitudes(self, layout: Layout, signals: Signals, run: Run, orbitals: np.ndarray) -> Iterator[np.ndarray]:
        """For one tile of rows after another, their amplitudes (times, orbitals, rows) in the gauge without gates."""
        recorded = layout.place[orbitals]
        work = self._work(layout, replace(layout.engine, recorded=recorded), signals, [run])[0]
        tile = work.tiling.tile
        with hosted.progress_bar(work, self.options.progress) as progress:
            for k, found in enumerate(hosted.shares(work, work.jobs[0], (len(orbitals), tile), progress)):
                first = layout.amplitudes(run.ensemble, slice(k * tile, (k + 1) * tile))[recorded]
                yield interpolate(np.concatenate([first[None], found[..., : first.shape[1]]]), run.places, run.weights)

    def _work(
        self, layout: Layout, engine: Engine, signals: Signals, runs: Sequence[Run]
    ) -> tuple[Work, AnyArray, list[np.ndarray]]:
        """Also returns the drive's factors just after t = 0, and each run's moments at rest."""
        team, precision = Team(self.options.devices), self.options.precision
        poles = sum(len(fit.poles) for fit in self.fits)
        rows, steps = [len(run.ensemble.states) for run in runs], [run.steps for run in runs]
        if not is_staging():
            team.check_agreement(np.array([*rows, *steps, poles]))
        starts, stops = (np.concatenate([(np.arange(run.steps) + k) * run.step for run in runs]) for k in (0, 1))
        initial, table = tabulate(signals, layout.columns, starts, stops)
        mapped = mapped_sizes(table) if _is_transformed(table) else None
        tiling = choose_tiling(engine, poles, rows, steps, team, self.options.chunk, mapped)

        def seeds(run: Run, tile: int) -> Seeds:
            return layout.seeds(run.ensemble, run.step / 2, tile * tiling.tile, tiling.tile)

        jobs, moments = [], []
        for run, first in zip(runs, np.cumsum([0, *steps])):
            kernel = discretise(self.fits, run.step / 2, tiling.block)
            stepping, at_rest = layout.stepping(run.ensemble, run.step / 2, kernel)
            own = np.arange(round_up(run.steps, tiling.leg)).reshape(-1, tiling.leg // tiling.block, tiling.block)
            stepping, memory = in_precision((stepping, kernel.memory), precision)
            in_table, wanted = first + np.minimum(own, run.steps - 1), np.isin(own + 1, run.nodes)
            tiles = max(1, -(-len(run.ensemble.states) // tiling.tile))
            jobs.append(Job(stepping, memory, in_table, wanted, tiles, functools.partial(seeds, run)))
            moments.append(at_rest)
        engine, table = in_precision((engine, table), precision)
        return Work(engine, self.fits, table, jobs, tiling, team, precision), initial, moments


def _is_transformed(table: AnyArray) -> bool:
    return is_traced(table) or is_staging()


@host_or_jit
def _at_times(
    readout: Readout, at_start: Factors, moments: AnyArray, later: AnyArray, places: AnyArray, weights: AnyArray
) -> AnyArray:
    first = readout.observables(moments, at_start).reshape(-1, *later.shape[1:])
    return interpolate(namespace(first, later).concatenate([first, later]), places, weights)
