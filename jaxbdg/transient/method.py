"""What a method is: a choice of rows, which stand for all occupied states or are single ones.

A method makes its rows for given grids, hands them to the engine, and says how to improve them. All else is shared: the
steps, `propagate`, the loops of `execute`, the estimate of the error and the refinement. A new method is a subclass of
`Method`, with its own `EngineRows` and `propagate.Carry`, its `Traits`, and a branch in `choice` and `start`.
"""

import itertools
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np
from jaxtyping import Complex, Float

from jaxbdg._util.arrays import AnyArray, SameArray
from jaxbdg.drive.controls import Control
from jaxbdg.drive.signals import Signals
from jaxbdg.drive.survey import Survey
from jaxbdg.drive.table import Columns
from jaxbdg.drive.targets import Targets
from jaxbdg.stationary.initial import InitialState
from jaxbdg.stationary.open_system import OpenSystem
from jaxbdg.stationary.overlaps import Pieces
from jaxbdg.transient.grids.grids import Grids
from jaxbdg.transient.grids.size import passed_limit
from jaxbdg.transient.layout import Layout, lay_out
from jaxbdg.transient.options import Options
from jaxbdg.transient.run.nodes import RowsT, Run
from jaxbdg.transient.run.reading import ObservableReading, Reading, Table, make_table
from jaxbdg.transient.run.team import Team
from jaxbdg.transient.run.tiling import Tiling
from jaxbdg.transient.run.work import EngineRows, Work


class Arrangement(Protocol):
    """One junction under one set of controls, as every run of a method needs it."""

    @property
    def targets(self) -> Targets:
        """The observables."""

    @property
    def columns(self) -> Columns:
        """The factors of the drive that its table holds."""

    @property
    def leads(self) -> int:
        """The number of leads that have a memory."""

    @property
    def engine(self) -> Any:
        """What the programs of `propagate` are given."""


LayoutT = TypeVar("LayoutT", bound=Arrangement)


class Least(NamedTuple):
    """The sizes to which a method must fill up its rows, so that the members of an ensemble share one program."""

    rows: int
    modes: Sequence[int]  # of each lead


class Refinable(ABC, Generic[RowsT]):
    """All that `control` knows of what it refines: one method, or an `Ensemble` of them."""

    system: OpenSystem
    options: Options
    when_stuck: str  # what to tell users if better rows do not lower their error
    advice = ""  # ends the warning if the tolerance is out of reach
    drift = 0.0  # an error that grows by this much in a unit of time, and that refinement cannot change
    safety = 1.2  # on the error of its rows, because the better ones have an error too
    steady_rounding = 0.0  # the share of a step's rounding that is the same in every step, and so adds up linearly
    errors_last = False  # whether the error that its rows have left at one time is a guide to much later ones
    may_drift_alike = False  # whether its rows and the better ones can lose the same, some time after each other

    @property
    @abstractmethod
    def members(self) -> Sequence["Method"]:
        """The method of each junction."""

    @property
    def heaviest(self) -> OpenSystem:
        """The largest system that it has to propagate, to which the limits on rows and memory apply."""
        return self.system

    @abstractmethod
    def rows(self, grids: Grids, checking: bool = False) -> RowsT:
        """The rows of a run or, with `checking`, the better ones against which their error is measured."""

    @abstractmethod
    def finer(self, grids: Grids, errors: list[float]) -> Grids:
        """Grids with better rows. `errors` are those that earlier rows have left with these steps, over the aim."""

    @abstractmethod
    def poles(self, rows: RowsT) -> list[int]:
        """How many poles each lead's memory has in a run with these rows."""

    def passed_limit(self, grids: Grids, outputs: int) -> str | None:
        """The user's limit that a run on these grids, with so many output times, is guessed to pass, or None."""
        return passed_limit(self.heaviest, grids, outputs, self.options)

    def obstacle(self, grids: Grids) -> str | None:
        """Why better rows would not help, if that is known."""
        return None

    def beyond_range(self, signals: Signals, edges: Float[AnyArray, " edges"]) -> Any:
        """1 if a drive, in the steps between these edges, leaves the range that the rows were made for, and else 0."""
        return 0.0

    @abstractmethod
    def for_plan(self) -> "Refinable[RowsT]":
        """A copy for a plan, which will run the same rows many times."""

    @abstractmethod
    def distance(self, controls: tuple[Control, ...], difference: Complex[SameArray, "..."]) -> Float[SameArray, "..."]:
        """The size of a difference of its values, as the tolerance measures it. Leading axes are kept."""


class Method(Refinable[RowsT], Generic[RowsT, LayoutT]):
    """One way to propagate one junction.

    Attributes:
        span: the time for which its fits must hold.
        reach: the energy up to which the center and the drive feel the leads.
        passes: counts the passes through the run, for the progress bars.
    """

    shards_rows = True  # whether its rows are independent, so that several devices can share them

    def __init__(self, system: OpenSystem, options: Options, drive: Survey, first: Grids) -> None:
        """Sets up runs under drives like the surveyed one, whose refinement starts from the grids `first`."""
        self.system, self.options, self.first = system, options, first
        self.span = max(first.duration, 1 / system.nambu.unit)
        self.reach = system.reach + drive.amplitude + drive.frequency
        self.passes = itertools.count(1)
        self._layouts: dict[tuple[Control, ...], LayoutT] = {}

    @property
    def members(self) -> Sequence["Method"]:
        return [self]

    def layout(self, controls: tuple[Control, ...]) -> LayoutT:
        """The junction as the engine takes it, under a drive that acts on these places. It is made once for each."""
        if controls not in self._layouts:
            self._layouts[controls] = self._lay_out(controls)
        return self._layouts[controls]

    @abstractmethod
    def for_plan(self) -> "Method[RowsT, LayoutT]":
        """A copy for a plan, which will run the same rows many times."""

    def distance(self, controls: tuple[Control, ...], difference: Complex[SameArray, "..."]) -> Float[SameArray, "..."]:
        return self.layout(controls).targets.distance(difference)

    def shape(self, controls: tuple[Control, ...]) -> dict[str, Any]:
        """What decides the shape and the meaning of its values, under names that users know."""
        targets = self.layout(controls).targets
        return {"bonds": targets.bonds, "pairs": targets.pairs}

    def parts(self, layout: LayoutT, runs: Sequence[Run[RowsT]]) -> list[tuple[LayoutT, Sequence[Run]]]:
        """The independent problems that these runs consist of. Their observables add up."""
        return [(layout, runs)]

    def table(self, signals: Signals, layout: LayoutT, runs: Sequence[Run]) -> Table:
        """What its steps need to know of the drive: by default, the mean of each factor over each step."""
        return make_table(signals, layout.columns, [run.edges for run in runs])

    @abstractmethod
    def for_engine(
        self, layout: LayoutT, runs: Sequence[Run], team: Team, mapped: list[int] | None, least: Least
    ) -> tuple[Tiling, list[EngineRows]]:
        """How the runs of one part are cut into blocks and tiles, and the rows of each run in that form.

        `mapped` holds the sizes of the `vmap`s around a traced call, and is None if the host calls the legs.
        """

    @abstractmethod
    def reading(self, layout: LayoutT, runs: Sequence[Run], work: Work) -> Reading:
        """What turns the engine's reports on this work into values."""

    @abstractmethod
    def _lay_out(self, controls: tuple[Control, ...]) -> LayoutT:
        """What `layout` keeps."""


class CayleyMethod(Method[RowsT, Layout]):
    """A method that takes the whole center through Cayley steps, from an `initial` state whose levels are known."""

    def __init__(self, initial: InitialState, options: Options, drive: Survey, first: Grids) -> None:
        super().__init__(initial.system, options, drive, first)
        self.initial = initial

    @property
    @abstractmethod
    def is_dense(self) -> bool:
        """Whether its rows take each block of steps as one dense matrix."""

    def shape(self, controls: tuple[Control, ...]) -> dict[str, Any]:
        probed = self.initial.probed
        levels = probed.levels if isinstance(probed, Pieces) else probed or ()
        return {"number of levels": len(levels)} | super().shape(controls)

    def reading(self, layout: Layout, runs: Sequence[Run], work: Work) -> Reading:
        """By default it gives the total and the bound observables."""
        moments = np.concatenate([job.rows.at_rest for job in work.jobs])
        engine, (drive, mean_fields) = layout.engine, layout.at_rest
        return ObservableReading(
            engine.readout, mean_fields, moments, engine.feedback.circuits if engine.feedback else None, drive
        )

    def _lay_out(self, controls: tuple[Control, ...]) -> Layout:
        return lay_out(self.initial, controls, self.is_dense, self.options.observe)
