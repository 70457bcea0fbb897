"""What a method is: a choice of rows, which stand for all occupied states or are single ones.

A method makes its rows for given grids, hands them to the engine, and says how to improve them. All else is shared: the
steps, `propagate`, the loops of `execute`, the estimate of the error and the refinement. A new method is a subclass of
`Method`, with its own `EngineRows` and `propagate.Carry`, and a branch in `choice` and `start`.
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Generic, NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxbdg._util.arrays import SameArray
from jaxbdg.drive.controls import Control
from jaxbdg.drive.survey import Survey
from jaxbdg.stationary.initial import InitialState
from jaxbdg.stationary.open_system import OpenSystem
from jaxbdg.stationary.overlaps import Pieces
from jaxbdg.transient.grids.grids import Grids
from jaxbdg.transient.layout import Layout, lay_out
from jaxbdg.transient.options import Options
from jaxbdg.transient.run.nodes import RowsT, Run
from jaxbdg.transient.run.reading import ObservableReading, Reading
from jaxbdg.transient.run.team import Team
from jaxbdg.transient.run.tiling import Tiling
from jaxbdg.transient.run.work import EngineRows, Work


class Least(NamedTuple):
    """The sizes to which a method must fill up its rows, so that the members of an ensemble share one program."""

    rows: int
    modes: Sequence[int]  # of each lead


class Refinable(ABC, Generic[RowsT]):
    """All that `control` knows of what it refines: one method, or an `Ensemble` of them."""

    initial: InitialState
    options: Options
    when_stuck: str  # what to tell users if better rows do not lower their error
    advice = ""  # ends the warning if the tolerance is out of reach
    drift = 0.0  # an error that grows by this much in a unit of time, and that refinement cannot change
    safety = 1.2  # on the error of its rows, because the better ones have an error too
    steady_rounding = 0.0  # the share of a step's rounding that is the same in every step, and so adds up linearly
    errors_last = False  # whether the error that its rows have left at one time is a guide to much later ones

    @property
    @abstractmethod
    def members(self) -> Sequence["Method"]:
        """The method of each junction."""

    @property
    def heaviest(self) -> OpenSystem:
        """The largest system that it has to propagate, to which the limits on rows and memory apply."""
        return self.initial.system

    @abstractmethod
    def rows(self, grids: Grids, checking: bool = False) -> RowsT:
        """The rows of a run or, with `checking`, the better ones against which their error is measured."""

    @abstractmethod
    def finer(self, grids: Grids, errors: list[float]) -> Grids:
        """Grids with better rows. `errors` are those that earlier rows have left with these steps, over the aim."""

    @abstractmethod
    def poles(self, rows: RowsT) -> list[int]:
        """How many poles each lead's memory has in a run with these rows."""

    def obstacle(self, grids: Grids) -> str | None:
        """Why better rows would not help, if that is known."""
        return None

    @abstractmethod
    def for_plan(self) -> "Refinable[RowsT]":
        """A copy for a plan, which will run the same rows many times."""

    @abstractmethod
    def distance(self, controls: tuple[Control, ...], difference: Complex[SameArray, "..."]) -> Float[SameArray, "..."]:
        """The size of a difference of its values, as the tolerance measures it. Leading axes are kept."""


class Method(Refinable[RowsT]):
    """One way to propagate one initial state.

    Attributes:
        span: the time for which its fits must hold.
        reach: the energy up to which the center and the drive feel the leads.
        passes: counts the passes through the run, for the progress bars.
    """

    shards_rows = True  # whether its rows are independent, so that several devices can share them

    def __init__(self, initial: InitialState, options: Options, drive: Survey, first: Grids) -> None:
        """Sets up runs under drives like the surveyed one, whose refinement starts from the grids `first`."""
        self.initial, self.options, self.first = initial, options, first
        self.span = max(first.duration, 1 / initial.unit)
        self.reach = initial.system.reach + drive.amplitude + drive.frequency
        self.passes = itertools.count(1)
        self._layouts: dict[tuple[Control, ...], Layout] = {}

    @property
    def members(self) -> Sequence["Method"]:
        return [self]

    def layout(self, controls: tuple[Control, ...]) -> Layout:
        """The junction as the engine takes it, under a drive that acts on these places. It is made once for each."""
        if controls not in self._layouts:
            self._layouts[controls] = self._lay_out(controls)
        return self._layouts[controls]

    @property
    @abstractmethod
    def is_dense(self) -> bool:
        """Whether its rows take each block of steps as one dense matrix."""

    @abstractmethod
    def for_plan(self) -> "Method[RowsT]":
        """A copy for a plan, which will run the same rows many times."""

    def distance(self, controls: tuple[Control, ...], difference: Complex[SameArray, "..."]) -> Float[SameArray, "..."]:
        return self.layout(controls).targets.distance(difference)

    def shape(self, controls: tuple[Control, ...]) -> dict[str, Any]:
        """What decides the shape and the meaning of its values, under names that users know."""
        layout, probed = self.layout(controls), self.initial.probed
        levels = probed.levels if isinstance(probed, Pieces) else probed or ()
        return {"number of levels": len(levels), "bonds": layout.targets.bonds, "pairs": layout.targets.pairs}

    def parts(self, layout: Layout, runs: Sequence[Run[RowsT]]) -> list[tuple[Layout, Sequence[Run]]]:
        """The independent problems that these runs consist of. Their observables add up."""
        return [(layout, runs)]

    @abstractmethod
    def for_engine(
        self, layout: Layout, runs: Sequence[Run], team: Team, mapped: list[int] | None, least: Least
    ) -> tuple[Tiling, list[EngineRows]]:
        """How the runs of one part are cut into blocks and tiles, and the rows of each run in that form.

        `mapped` holds the sizes of the `vmap`s around a traced call, and is None if the host calls the legs.
        """

    def reading(self, layout: Layout, runs: Sequence[Run], work: Work) -> Reading:
        """What turns the engine's reports on this work into values: by default, the total and the bound observables."""
        moments = np.concatenate([job.rows.at_rest for job in work.jobs])
        return ObservableReading(layout.engine.readout, layout.at_rest.mean_fields, moments)

    def _lay_out(self, controls: tuple[Control, ...]) -> Layout:
        return lay_out(self.initial, controls, self.is_dense)
