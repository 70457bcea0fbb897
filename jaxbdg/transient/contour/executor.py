"""Runs of the contour method. Its few rows act on each other, so they form one tile on one device."""

import functools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Int

from jaxbdg._util.arrays import AnyArray, is_traced, round_up
from jaxbdg.drive.signals import Signals
from jaxbdg.leads.poles import rung
from jaxbdg.transient.contour.fit import Contour
from jaxbdg.transient.contour.parts import PartLayout
from jaxbdg.transient.contour.rows import ComplexRows
from jaxbdg.transient.engine import Engine
from jaxbdg.transient.execute import Executor
from jaxbdg.transient.layout import Layout
from jaxbdg.transient.run.checkpoint import Checkpoint
from jaxbdg.transient.run.nodes import Run
from jaxbdg.transient.run.team import Team
from jaxbdg.transient.run.tiling import tile_complex_rows
from jaxbdg.transient.run.work import Division, Setup

_COMPILATION = 1e8  # costs as much as so many steps times the square of rows and modes
_LEAST_ROWS, _LEAST_MODES = 64, 32  # of the size that recurs: smaller ones would save a short run next to nothing
_KEPT_SIZES = 32  # of the step, whose matrices are kept. A jump that moves brings new ones in every call.
_MULTIPLE = 4  # of the rows and of each lead's modes, which fills the lanes of a vector unit


@dataclass(frozen=True, eq=False)
class ContourExecutor(Executor[Contour]):
    is_reused: bool = False  # for the same rows, so often that it keeps their setups, and compiles for each size
    _setups: dict[Hashable, Setup] = field(default_factory=dict, init=False)

    def _divide(
        self, layout: Layout, engine: Engine, runs: Sequence[Run[Contour]], team: Team, mapped: list[int] | None
    ) -> Division:
        sizes = _padded_sizes(runs, mapped is not None, 0 if self.is_reused else _COMPILATION)
        rows, *poles = sizes.max(axis=0).tolist()
        tiling = tile_complex_rows(engine, sum(poles), rows, team, mapped)
        made, setups = self._setups if self.is_reused else {}, []
        for run, (count, *modes) in zip(runs, sizes.tolist()):
            if (key := (layout, run.ensemble, count, *modes)) not in made:
                made[key] = _setup(ComplexRows(layout, run.ensemble, tiling.block, count, modes), sum(modes))
            setups.append(made[key])
        own_team = team if team.size == 1 or tiling.shards_pulses else Team([team.device])
        return Division(own_team, tiling, (), setups)


def _setup(rows: ComplexRows, modes: int) -> Setup:
    known = functools.lru_cache(_KEPT_SIZES)(rows.stepping)

    def steppings(half_steps: AnyArray) -> Any:
        return jax.vmap(rows.stepping)(half_steps) if is_traced(half_steps) else list(map(known, half_steps.tolist()))

    return Setup(steppings, 1, lambda _: rows.first, rows.at_rest, modes, {})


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
