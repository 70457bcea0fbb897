"""Carries out runs: prepares their work, has the host or one traced scan do it, and interpolates to the times."""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Generic

import numpy as np
from jaxtyping import Complex

from jaxbdg._util.arrays import AnyArray, host_or_jit, in_precision, is_staging, is_traced, namespace, round_up
from jaxbdg.drive.entries import Factors
from jaxbdg.drive.moments import Readout
from jaxbdg.drive.signals import Signals
from jaxbdg.drive.table import tabulate
from jaxbdg.transient.engine import Engine
from jaxbdg.transient.layout import Layout
from jaxbdg.transient.options import Options
from jaxbdg.transient.run import hosted, traced
from jaxbdg.transient.run.checkpoint import Checkpoint
from jaxbdg.transient.run.mapped import mapped_sizes
from jaxbdg.transient.run.nodes import Rowset, Run, interpolate, joint_stencils
from jaxbdg.transient.run.team import Team
from jaxbdg.transient.run.tiling import Tiling
from jaxbdg.transient.run.work import Division, Job, Setup, Work


@dataclass(frozen=True, eq=False)
class Executor(ABC, Generic[Rowset]):
    options: Options
    _passes: Iterator[int] = field(default_factory=lambda: itertools.count(1), init=False)

    @abstractmethod
    def _divide(
        self, layout: Layout, engine: Engine, runs: Sequence[Run[Rowset]], team: Team, mapped: list[int] | None
    ) -> Division:
        """`mapped` holds the sizes of the maps around a traced call, and is None if the host calls the legs."""

    def observe(
        self, layout: Layout, signals: Signals, runs: Sequence[Run[Rowset]], checkpoint: Checkpoint | None = None
    ) -> Complex[AnyArray, "times 2 observables"]:
        """The total and the bound observables at the times of one run after another."""
        work, initial, moments = self._work(layout, layout.engine, signals, runs)
        found: AnyArray
        if _is_transformed(work.table):
            found = traced.observe(work, bool(self.options.progress))
        else:
            shape = 2, layout.engine.readout.count
            with hosted.progress_bar(work, self.options.progress, next(self._passes)) as progress:
                found = np.concatenate(
                    [sum(hosted.shares(work, job, shape, progress, checkpoint)) for job in work.jobs]
                )
        at_start = Factors(initial, layout.at_rest.fields)
        return _at_times(layout.engine.readout, at_start, np.concatenate(moments), found, *joint_stencils(runs))

    def _work(
        self, layout: Layout, engine: Engine, signals: Signals, runs: Sequence[Run[Rowset]]
    ) -> tuple[Work, AnyArray, list[np.ndarray]]:
        """Also returns the drive's factors just after t = 0, and each run's moments at rest."""
        team, precision, steps = Team(self.options.devices), self.options.precision, [run.steps for run in runs]
        edges = [run.edges for run in runs]
        starts, stops = (namespace(edges).concatenate([one[own] for one in edges]) for own in np.s_[:-1, 1:])
        initial, table = tabulate(signals, layout.columns, starts, stops)
        mapped = mapped_sizes(table) if _is_transformed(table) else None
        own_team, tiling, fits, setups = self._divide(layout, engine, runs, team, mapped)
        if not is_staging():
            team.check_agreement(
                np.array([*steps, *(run.ensemble.rows for run in runs), *(one.modes for one in setups)])
            )

        jobs = [_job(run, setup, first, tiling) for run, setup, first in zip(runs, setups, np.cumsum([0, *steps]))]
        engine, table = in_precision((engine, table), precision)
        return Work(engine, fits, table, jobs, tiling, own_team, precision), initial, [one.at_rest for one in setups]


def _job(run: Run, setup: Setup, first: int, tiling: Tiling) -> Job:
    """For a run whose steps start at the place `first` in the table."""
    padded = np.arange(round_up(run.steps, tiling.leg)).reshape(-1, tiling.leg // tiling.block, tiling.block)
    steps, cells = np.minimum(padded, run.steps - 1), run.cells
    known, moving = (lengths / (2 * run.per_cell) for lengths in (cells.lengths, cells.traced_lengths))
    sizes, wanted = cells.kinds[steps[..., 0] // run.per_cell], run.wanted[steps] & (padded < run.steps)
    return Job(setup, known, moving, sizes, first + steps, wanted, run.kept)


def _is_transformed(table: AnyArray) -> bool:
    return is_traced(table) or is_staging()


@host_or_jit
def _at_times(
    readout: Readout, at_start: Factors, moments: AnyArray, later: AnyArray, places: AnyArray, weights: AnyArray
) -> AnyArray:
    first = readout.observables(moments, at_start).reshape(-1, *later.shape[1:])
    return interpolate(namespace(first, later).concatenate([first, later]), places, weights)
