"""Runs of the states method, whose many real rows are divided into tiles and sharded over the devices."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jaxbdg._util.arrays import AnyArray, is_traced
from jaxbdg.drive.signals import Signals
from jaxbdg.leads.poles import Poles
from jaxbdg.stationary.filled import Ensemble
from jaxbdg.transient.engine import Engine, Stepping
from jaxbdg.transient.execute import Executor
from jaxbdg.transient.kernel import discretise
from jaxbdg.transient.layout import Layout
from jaxbdg.transient.run import hosted
from jaxbdg.transient.run.nodes import Run, interpolate
from jaxbdg.transient.run.team import Team
from jaxbdg.transient.run.tiling import Tiling, tile_real_rows
from jaxbdg.transient.run.work import Division, Setup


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
        ensembles = {id(run.ensemble): run.ensemble for run in runs}
        made = {key: self._setup(layout, ensemble, tiling) for key, ensemble in ensembles.items()}
        return Division(team, tiling, self.fits, [made[id(run.ensemble)] for run in runs])

    def _setup(self, layout: Layout, ensemble: Ensemble, tiling: Tiling) -> Setup:
        at_rest = layout.moments(ensemble)

        def stepping(half_step: AnyArray, offset: AnyArray) -> Stepping:
            return layout.stepping(ensemble, half_step, discretise(self.fits, half_step, tiling.block), at_rest, offset)

        def steppings(half_steps: AnyArray) -> Any:
            offsets = layout.lost_moments(ensemble, half_steps)
            return (
                jax.vmap(stepping)(half_steps, offsets)
                if is_traced(half_steps)
                else list(map(stepping, half_steps, offsets))
            )

        seeds, modes = functools.partial(layout.seeds, ensemble, tiling.tile), sum(len(fit.poles) for fit in self.fits)
        return Setup(steppings, max(1, -(-ensemble.rows // tiling.tile)), seeds, at_rest, modes, {})
