"""What a method supplies to the shared estimate and refinement: its rows, how they are run, and their own error."""

from abc import ABC, abstractmethod
from typing import Generic

from jaxbdg.transient.execute import Executor
from jaxbdg.transient.grids.grids import Grids
from jaxbdg.transient.run.nodes import Rowset


class Method(ABC, Generic[Rowset]):
    executor: Executor[Rowset]
    when_stuck: str  # what to tell users if better rows do not lower their error
    drift = 0.0  # an error that grows by this much in a unit of time, and that refinement cannot change
    safety = 1.2  # on the error of its rows, because the better ones have an error too
    errors_last = False  # whether the error that its rows have left at one time is a guide to much later ones

    @abstractmethod
    def ensemble(self, grids: Grids, checking: bool = False) -> Rowset:
        """The rows of a run or, with `checking`, the better ones against which their error is measured."""

    @abstractmethod
    def finer(self, grids: Grids, errors: list[float]) -> Grids:
        """With better rows. `errors` are those that earlier rows have left with this step, in units of the aim."""

    @abstractmethod
    def poles(self, rows: Rowset) -> list[int]:
        """How many each lead's memory has in a run with these rows."""

    def obstacle(self, grids: Grids) -> str | None:
        """Why better rows would not help, if that is known."""
        return None

    @abstractmethod
    def for_plan(self) -> "Method[Rowset]":
        """The same method for many calls, without the real rows that it has tried so far."""
