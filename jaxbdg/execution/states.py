"""Runs of the states method, whose many real rows are divided into tiles and sharded over the devices."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxbdg.assembly.kernel import discretise
from jaxbdg.assembly.layout import Layout
from jaxbdg.drive.signals import Signals
from jaxbdg.dynamics.engine import Engine
from jaxbdg.execution import hosted
from jaxbdg.execution.executor import Executor
from jaxbdg.execution.run import Run, interpolate
from jaxbdg.execution.team import Team
from jaxbdg.execution.tiling import tile_real_rows
from jaxbdg.execution.work import Division, Setup
from jaxbdg.stationary.ensemble import Ensemble
from jaxbdg.stationary.poles import Poles


@dataclass(frozen=True, eq=False)
class StatesExecutor(Executor[Ensemble]):
    fits: Sequence[Poles]  # of each lead, the same in all runs

    def amplitudes(
        self, layout: Layout, signals: Signals, run: Run[Ensemble], orbitals: np.ndarray
    ) -> Iterator[np.ndarray]:
        """For one tile of rows after another, their amplitudes (times, orbitals, rows) in the gauge without gates."""
        recorded = layout.place[orbitals]
        work = self._work(layout, replace(layout.engine, recorded=recorded), signals, [run])[0]
        tile = work.tiling.tile
        with hosted.progress_bar(work, self.options.progress, next(self._passes)) as progress:
            for k, found in enumerate(hosted.shares(work, work.jobs[0], (len(orbitals), tile), progress)):
                first = layout.amplitudes(run.ensemble, slice(k * tile, (k + 1) * tile))[recorded]
                yield interpolate(np.concatenate([first[None], found[..., : first.shape[1]]]), run.places, run.weights)

    def _divide(
        self, layout: Layout, engine: Engine, runs: Sequence[Run[Ensemble]], team: Team, mapped: list[int] | None
    ) -> Division:
        rows, steps = [run.ensemble.rows for run in runs], [run.steps for run in runs]
        poles = sum(len(fit.poles) for fit in self.fits)
        tiling = tile_real_rows(engine, poles, rows, steps, team, self.options.chunk, mapped)
        setups = []
        for run in runs:
            ensemble, half_step = run.ensemble, run.step / 2
            kernel, (at_rest, offset) = (
                discretise(self.fits, half_step, tiling.block),
                layout.moments(ensemble, half_step),
            )
            stepping = layout.stepping(ensemble, half_step, kernel, at_rest, offset)
            seeds = functools.partial(layout.seeds, ensemble, half_step, tiling.tile)
            setups.append(Setup(stepping, kernel.memory, max(1, -(-ensemble.rows // tiling.tile)), seeds, at_rest))
        return Division(team, tiling, self.fits, setups)
