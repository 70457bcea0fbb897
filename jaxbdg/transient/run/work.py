"""Runs in the form in which both the host's loop and the traced scan take them."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxbdg._util.arrays import AnyArray, round_up
from jaxbdg.leads.poles import Poles
from jaxbdg.transient.engine import Engine, Stepping
from jaxbdg.transient.propagate import Seeds
from jaxbdg.transient.run.nodes import Run
from jaxbdg.transient.run.team import Team
from jaxbdg.transient.run.tiling import Tiling


class EngineRows(ABC):
    """One set of a method's rows, ready for the engine.

    Attributes:
        tiles: into how many tiles the rows are cut.
        modes: the number of modes of all leads.
        at_rest: the total and the bound moments before t = 0.
        fits: those from which the seeds get their modes when they start, if they need any.
        placed: the steppings of some legs, as the host's loop has left them on the devices.
    """

    def __init__(
        self, tiles: int, modes: int, at_rest: Complex[np.ndarray, "2 pairs"], fits: Sequence[Poles] = ()
    ) -> None:
        self.tiles, self.modes, self.at_rest, self.fits = tiles, modes, at_rest, fits
        self.placed: dict[Hashable, Stepping] = {}

    @abstractmethod
    def steppings(self, half_steps: Float[np.ndarray, " sizes"]) -> list[Stepping]:
        """The stepping for each size of the step, computed in NumPy."""

    @abstractmethod
    def traced_steppings(self, half_steps: Float[Array, " sizes"]) -> Stepping:
        """The same in JAX, stacked along a first axis, for steps that end on traced jumps."""

    @abstractmethod
    def seeds(self, tile: int) -> Seeds:
        """One tile at t = 0."""


class Job(NamedTuple):
    """One run, cut into legs and blocks."""

    rows: EngineRows
    half_steps: Float[np.ndarray, " known"]
    traced_half_steps: Float[AnyArray, " traced"]
    sizes: Int[AnyArray, "legs blocks"]  # of each block's steps, among the known half steps followed by the traced ones
    steps: Int[np.ndarray, "legs blocks steps"]  # in the table. The last one is repeated to fill the last leg.
    wanted: Bool[AnyArray, "legs blocks steps"]
    kept: int  # places for the observables of the wanted steps


class Work(NamedTuple):
    """Several runs that share one engine, and one table with the drive's factors in all their steps."""

    engine: Engine
    table: Complex[AnyArray, "steps columns"]
    jobs: list[Job]
    tiling: Tiling
    team: Team
    precision: str

    @property
    def report(self) -> tuple[int, int]:
        """The shape of what is read in one step."""
        return self.engine.report(self.tiling.tile)


def make_job(run: Run, rows: EngineRows, first: int, tiling: Tiling) -> Job:
    """The job of a run whose steps start at the place `first` in the table."""
    padded = np.arange(round_up(run.steps, tiling.leg)).reshape(-1, tiling.leg // tiling.block, tiling.block)
    steps, cells = np.minimum(padded, run.steps - 1), run.cells
    known, traced = cells.lengths / (2 * run.per_cell), cells.traced_lengths / (2 * run.per_cell)
    sizes, wanted = cells.kinds[steps[..., 0] // run.per_cell], run.wanted[steps] & (padded < run.steps)
    return Job(rows, known, traced, sizes, first + steps, wanted, run.kept)
