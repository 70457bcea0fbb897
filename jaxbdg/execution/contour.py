"""Runs of the contour method. Its few rows act on each other, so they form one tile on one device."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from jaxtyping import Int

from jaxbdg.arrays import AnyArray, round_up
from jaxbdg.assembly.contour import assemble
from jaxbdg.assembly.kernel import discretise
from jaxbdg.assembly.layout import Layout
from jaxbdg.assembly.parts import PartLayout
from jaxbdg.drive.signals import Signals
from jaxbdg.dynamics.engine import Engine
from jaxbdg.execution.checkpoint import Checkpoint
from jaxbdg.execution.executor import Executor
from jaxbdg.execution.run import Run
from jaxbdg.execution.team import Team
from jaxbdg.execution.tiling import tile_complex_rows
from jaxbdg.execution.work import Division, Setup
from jaxbdg.stationary.contour import Contour
from jaxbdg.stationary.poles import rung

_COMPILATION = 1e8  # costs as much as so many steps times the square of rows and modes
_LEAST_ROWS, _LEAST_MODES = 64, 32  # of the size that recurs: smaller ones would save a short run next to nothing
_MULTIPLE = 4  # of the rows and of each lead's modes, which fills the lanes of a vector unit


@dataclass(frozen=True, eq=False)
class ContourExecutor(Executor[Contour]):
    is_reused: bool = False  # for the same runs, so often that it keeps their setups, and compiles for each size
    _setups: dict[Hashable, Setup] = field(default_factory=dict, init=False)

    def _divide(
        self, layout: Layout, engine: Engine, runs: Sequence[Run[Contour]], team: Team, mapped: list[int] | None
    ) -> Division:
        sizes = _padded_sizes(runs, mapped is not None, 0 if self.is_reused else _COMPILATION)
        rows, *poles = sizes.max(axis=0).tolist()
        tiling = tile_complex_rows(engine, sum(poles), rows, team, mapped)
        setups = [self._setup(layout, run, tiling.block, *own) for run, own in zip(runs, sizes.tolist())]
        return Division(team if team.size == 1 or tiling.shards_pulses else Team([team.device]), tiling, (), setups)

    def _setup(self, layout: Layout, run: Run[Contour], block: int, rows: int, *poles: int) -> Setup:
        if (key := (layout, run, rows, poles)) in self._setups:
            return self._setups[key]
        fits = [fit.padded(count) for fit, count in zip(run.ensemble.fits, poles)]
        kernel = discretise(fits, run.step / 2, block)
        seeds, stepping, at_rest = assemble(layout, run.ensemble, run.step / 2, kernel, rows)
        setup = Setup(stepping, kernel.memory, 1, lambda _: seeds, at_rest)
        return self._setups.setdefault(key, setup) if self.is_reused else setup


@dataclass(frozen=True, eq=False)
class PartsExecutor(ContourExecutor):
    """Runs the independent parts of a junction in turn, and adds up their shares."""

    layouts: tuple[PartLayout, ...] = ()

    def observe(
        self, layout: Layout, signals: Signals, runs: Sequence[Run[Any]], checkpoint: Checkpoint | None = None
    ) -> AnyArray:
        total = 0
        for k, part in enumerate(self.layouts):
            own = [replace(run, ensemble=run.ensemble.parts[k]) for run in runs]
            total = total + super().observe(part, signals, own, checkpoint)
        return total


def _padded_sizes(
    runs: Sequence[Run[Contour]], is_one_program: bool, may_waste: float
) -> Int[np.ndarray, "runs 1+leads"]:
    """The rows, and the modes of each lead. Sizes that recur spare compilations, unless they waste too much."""
    counts = [[run.ensemble.rows, *(len(fit.poles) for fit in run.ensemble.fits)] for run in runs]
    least = np.array([[round_up(count or 1, _MULTIPLE) for count in own] for own in counts])
    if is_one_program:
        return np.broadcast_to(least.max(axis=0), least.shape)
    recurring = np.array(
        [[max(rung(rows), _LEAST_ROWS), *(max(rung(one), _LEAST_MODES) for one in modes)] for rows, *modes in counts]
    )
    steps = np.array([run.steps for run in runs])
    for sizes in (np.broadcast_to(recurring.max(axis=0), least.shape), recurring):
        if steps @ (sizes.sum(axis=1) ** 2 - least.sum(axis=1) ** 2) < may_waste:
            return sizes
    return least
