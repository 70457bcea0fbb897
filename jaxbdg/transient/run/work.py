"""Runs in the form in which both the host's loop and the traced scan take them."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from jaxbdg._util.arrays import AnyArray
from jaxbdg.leads.poles import Poles
from jaxbdg.transient.contour.carry import Deviations
from jaxbdg.transient.engine import Engine, Stepping
from jaxbdg.transient.run.team import Team
from jaxbdg.transient.run.tiling import Tiling
from jaxbdg.transient.states.carry import Seeds


class Setup(NamedTuple):
    """What a method supplies for one set of rows."""

    # From some half steps to the stepping of each: a list for known ones, and one stack for traced ones.
    steppings: Callable[[Float[AnyArray, " sizes"]], Any]
    tiles: int
    seeds: Callable[[int], Seeds | Deviations]  # of a tile
    at_rest: Complex[np.ndarray, "2 pairs"]  # the total and the bound moments
    modes: int  # of all leads
    placed: dict[Hashable, Stepping]  # the steppings of some legs, as they lie on the devices


class Division(NamedTuple):
    """How a method divides its runs among tiles and devices."""

    team: Team
    tiling: Tiling
    fits: Sequence[Poles]  # from which the seeds of real rows get their modes
    setups: list[Setup]


class Job(NamedTuple):
    """One run."""

    setup: Setup
    half_steps: Float[np.ndarray, " known"]
    traced_half_steps: Float[AnyArray, " traced"]
    sizes: Int[AnyArray, "legs blocks"]  # of each block's steps, among the known half steps followed by the traced ones
    steps: Int[np.ndarray, "legs blocks steps"]  # in the table. The last one is repeated to fill the last leg.
    wanted: Bool[AnyArray, "legs blocks steps"]
    kept: int  # places for the observables of the wanted steps


class Work(NamedTuple):
    engine: Engine
    fits: Sequence[Poles]
    table: Complex[AnyArray, "steps columns"]
    jobs: list[Job]
    tiling: Tiling
    team: Team
    precision: str
