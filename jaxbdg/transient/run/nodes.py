"""One propagation through the cells of a run, and the interpolation from its midpoints to the output times."""

import functools
import operator
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, Protocol, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from jaxbdg._util.arrays import AnyArray, SameArray, add_at, is_traced, lagrange_weights, namespace
from jaxbdg.drive.jumps import preceding
from jaxbdg.transient.grids.cells import CELL, Cells

FINE, BETWEEN, COARSE = CELL, 3 * CELL // 4, CELL // 2  # steps to a cell, in the runs with the steps h, 4h/3 and 2h
_NUDGE = 1e-4  # of a step, so that rounding does not choose between two stencils
_ORDER = 6  # nodes of an interpolation. With 4, a one-sided one would be the largest error of the run.


class Rows(Protocol):
    """What a method propagates."""

    @property
    def count(self) -> int:
        """The number of rows."""

    @property
    def defect(self) -> float:
        """The error that they are known to have at rest."""


RowsT = TypeVar("RowsT", bound=Rows)


@dataclass(frozen=True, eq=False)
class Run(Generic[RowsT]):
    """One set of rows through the cells, with `per_cell` steps in each, and how its output times are read.

    Node 0 is the state at t = 0, and node k the middle of step k, or its end if the step is exponential. Only the
    wanted nodes are kept. The value at an output time is Σ weights · (the values at `places`).
    """

    rows: RowsT
    cells: Cells
    per_cell: int  # steps
    times: Float[np.ndarray, " times"]
    wanted: Bool[AnyArray, " steps"]
    kept: int  # nodes beside node 0: the wanted ones or, if they are traced, the most that there can be
    places: Int[AnyArray, "times order"]  # among node 0 and the kept nodes
    weights: Float[AnyArray, "times order"]
    delays: Float[AnyArray, "times order"]  # of those nodes, after their output time

    def with_rows(self, rows: Any) -> "Run":
        """The same run for other rows, such as those of one part of the junction."""
        return replace(self, rows=rows)

    @property
    def steps(self) -> int:
        """The number of steps, up to the last that is wanted."""
        return len(self.wanted)

    @property
    def edges(self) -> Float[AnyArray, " edges"]:
        """The times between its steps."""
        edges, fractions = self.cells.edges, np.arange(self.per_cell)[None] / self.per_cell
        inner = edges[:-1, None] + (edges[1:] - edges[:-1])[:, None] * fractions
        return namespace(edges).append(inner.ravel(), edges[-1])[: self.steps + 1]


def make_run(
    rows: RowsT,
    cells: Cells,
    per_cell: int,
    times: Float[np.ndarray, " times"],
    end: float,
    is_read_at_ends: bool = False,
) -> Run[RowsT]:
    """The run that gives these output times, within a drive that lasts until `end`."""
    stencils = _traced_stencils if is_traced(cells) else _stencils
    wanted, places, *stencil = stencils(cells, per_cell, times, end, is_read_at_ends)
    if is_traced(wanted):
        return Run(rows, cells, per_cell, times, wanted, min(len(wanted), places.size), places, *stencil)
    wanted = wanted[: np.flatnonzero(wanted)[-1] + 1]
    return Run(rows, cells, per_cell, times, wanted, int(wanted.sum()), places, *stencil)


def _stencils(
    cells: Cells, per_cell: int, times: Float[AnyArray, " times"], end: float, is_read_at_ends: bool
) -> tuple[AnyArray, ...]:
    """The `wanted`, `places`, `weights` and `delays` of a run. A time takes the nearest nodes among its equal steps.

    So no jump is crossed, and the error of second order is the same function of time in all runs through these cells.
    """
    xp, count = namespace(cells), len(cells.kinds)
    cell = xp.minimum(preceding(cells.edges, times, end), count - 1)
    stretch = xp.cumsum(cells.is_first)
    first, after = (per_cell * xp.searchsorted(stretch, stretch[cell], side) for side in ("left", "right"))
    length = cells.edges[cell + 1] - cells.edges[cell]
    position = per_cell * (cell + (times - cells.edges[cell]) / length)  # in steps
    early, lowest = (0.0, first) if is_read_at_ends else (0.5, first + (first > 0))  # node k lies at k - early
    centered = xp.floor(position + early + _NUDGE).astype(int) + 1 - _ORDER // 2
    nodes = xp.clip(centered, lowest, after + 1 - _ORDER)[:, None] + np.arange(_ORDER)[None]
    is_kept = add_at(np.zeros(count * per_cell + 1, int), nodes.ravel(), 1)[1:] > 0
    moments = xp.maximum(nodes - early, 0)
    delays = (moments - position[:, None]) * length[:, None] / per_cell
    return is_kept, xp.append(0, xp.cumsum(is_kept))[nodes], lagrange_weights(moments, position), delays


_traced_stencils = jax.jit(_stencils, static_argnums=(1, 4))


def interpolate(
    values: Complex[AnyArray, "nodes a b"],
    places: Int[AnyArray, "times order"],
    weights: Float[AnyArray, "times order"],
) -> Complex[AnyArray, "times a b"]:
    """Σ_k weights[:, k] · values[places[:, k]]."""
    if is_traced(values):  # one gather compiles faster, and a sum in turns takes less memory
        return (weights[..., None, None] * values[places]).sum(axis=1)
    return functools.reduce(operator.add, (weights[:, k, None, None] * values[places[:, k]] for k in range(_ORDER)))


def joint_stencils(runs: Sequence[Run]) -> tuple[AnyArray, AnyArray]:
    """The places and weights of all runs, among node 0 of each run followed by the kept nodes of each."""
    xp = namespace([(run.places, run.weights) for run in runs])  # `grad` alone traces no integers
    before = len(runs) - 1 + np.cumsum([0, *(run.kept for run in runs)])
    places = [xp.where(run.places > 0, before[k] + run.places, k) for k, run in enumerate(runs)]
    return xp.concatenate(places), xp.concatenate([run.weights for run in runs])


def richardson(coarse: Complex[SameArray, "..."], fine: Complex[SameArray, "..."]) -> Complex[SameArray, "..."]:
    """Cancels the error of second order between runs with a step and with half of it."""
    return (4 * fine - coarse) / 3
