"""Runs in the form in which both the host's loop and the traced scan take them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Int

from jaxbdg.arrays import AnyArray
from jaxbdg.dynamics.contour import ComplexRows
from jaxbdg.dynamics.engine import Engine, Stepping
from jaxbdg.dynamics.memory import Memory
from jaxbdg.dynamics.rows import Seeds
from jaxbdg.execution.team import Team
from jaxbdg.execution.tiling import Tiling
from jaxbdg.stationary.poles import Poles


class Setup(NamedTuple):
    """What a method supplies for one run."""

    stepping: Stepping
    memory: Memory
    tiles: int
    seeds: Callable[[int], Seeds | ComplexRows]  # of a tile
    at_rest: Complex[np.ndarray, "2 pairs"]  # the total and the bound moments


class Division(NamedTuple):
    """How a method divides its runs among tiles and devices."""

    team: Team
    tiling: Tiling
    fits: Sequence[Poles]  # from which the seeds of real rows get their modes
    setups: list[Setup]


class Job(NamedTuple):
    """One run."""

    stepping: Stepping
    memory: Memory
    steps: Int[np.ndarray, "legs blocks steps"]  # in the table. The last one is repeated to fill the last leg.
    wanted: Bool[np.ndarray, "legs blocks steps"]
    tiles: int
    seeds: Callable[[int], Seeds | ComplexRows]


class Work(NamedTuple):
    engine: Engine
    fits: Sequence[Poles]
    table: Complex[AnyArray, "steps columns"]
    jobs: list[Job]
    tiling: Tiling
    team: Team
    precision: str
