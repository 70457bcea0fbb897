"""What a method is: a choice of rows that stand for all occupied states.

A method makes its rows for given grids, hands them to the engine, and says how to improve them. All else is shared: the
steps, `propagate`, the loops of `execute`, the estimate of the error and the refinement. A new method is a subclass of
`Method`, with its own `EngineRows` and `propagate.Carry`, and a branch in `choice` and `start`.
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Generic

from jaxbdg.drive.controls import Control
from jaxbdg.drive.survey import Survey
from jaxbdg.stationary.initial import InitialState
from jaxbdg.stationary.open_system import OpenSystem
from jaxbdg.transient.grids.grids import Grids
from jaxbdg.transient.layout import Layout, lay_out
from jaxbdg.transient.options import Options
from jaxbdg.transient.run.nodes import RowsT, Run
from jaxbdg.transient.run.team import Team
from jaxbdg.transient.run.tiling import Tiling
from jaxbdg.transient.run.work import EngineRows


class Method(ABC, Generic[RowsT]):
    """One way to propagate one initial state.

    Attributes:
        span: the time for which its fits must hold.
        reach: the energy up to which the center and the drive feel the leads.
        passes: counts the passes through the run, for the progress bars.
    """

    when_stuck: str  # what to tell users if better rows do not lower their error
    drift = 0.0  # an error that grows by this much in a unit of time, and that refinement cannot change
    safety = 1.2  # on the error of its rows, because the better ones have an error too
    errors_last = False  # whether the error that its rows have left at one time is a guide to much later ones
    shards_rows = True  # whether its rows are independent, so that several devices can share them

    def __init__(self, initial: InitialState, options: Options, drive: Survey, first: Grids) -> None:
        """Sets up runs under drives like the surveyed one, whose refinement starts from the grids `first`."""
        self.initial, self.options, self.first = initial, options, first
        self.span = max(first.duration, 1 / initial.unit)
        self.reach = initial.system.reach + drive.amplitude + drive.frequency
        self.passes = itertools.count(1)
        self._layouts: dict[tuple[Control, ...], Layout] = {}

    def layout(self, controls: tuple[Control, ...]) -> Layout:
        """The junction as the engine takes it, under a drive that acts on these places. It is made once for each."""
        if controls not in self._layouts:
            self._layouts[controls] = lay_out(self.initial, controls, self.is_dense)
        return self._layouts[controls]

    @property
    @abstractmethod
    def is_dense(self) -> bool:
        """Whether its rows take each block of steps as one dense matrix."""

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
    def for_plan(self) -> "Method[RowsT]":
        """A copy for a plan, which will run the same rows many times."""

    def parts(self, layout: Layout, runs: Sequence[Run[RowsT]]) -> list[tuple[Layout, Sequence[Run]]]:
        """The independent problems that these runs consist of. Their observables add up."""
        return [(layout, runs)]

    @abstractmethod
    def for_engine(
        self, layout: Layout, runs: Sequence[Run], team: Team, mapped: list[int] | None
    ) -> tuple[Tiling, list[EngineRows]]:
        """How the runs of one part are cut into blocks and tiles, and the rows of each run in that form.

        `mapped` holds the sizes of the `vmap`s around a traced call, and is None if the host calls the legs.
        """
