"""What the compiled programs of `propagate` are given, sorted by what it depends on. All of it is pytrees."""

from typing import Any, NamedTuple

import equinox as eqx
from jaxtyping import Bool, Complex, Float, Int

from jaxbdg._util.arrays import AnyArray
from jaxbdg.drive.moments import Readout
from jaxbdg.transient.feedback import Feedback, FeedbackState
from jaxbdg.transient.kernel import Coupling, FreeBlock
from jaxbdg.transient.memory import Memory
from jaxbdg.transient.step import Center


class Engine(eqx.Module):
    """What stays the same for every time step and energy mesh."""

    center: Center
    readout: Readout
    feedback: Feedback | None
    coupling: Coupling | None  # to take each block by the kernel. Without it, every step is a plain solve.
    recorded: Int[AnyArray, " orbitals"] | None = None  # to report these amplitudes of each row, not observables
    has_basis: bool = eqx.field(static=True, default=False)  # whether blocks are found on one, and not on the rows

    def report(self, tile: int) -> tuple[int, int]:
        """The shape of what is read in one step: the total and the bound observables, or a tile's amplitudes."""
        return (2, self.readout.count) if self.recorded is None else (len(self.recorded), tile)

    @property
    def first_feedback(self) -> FeedbackState | None:
        """The state of the feedback at t = 0."""
        return None if self.feedback is None else self.feedback.first


class Stepping(NamedTuple):
    """What depends on the size of the step, for one block. A leg has one for each of its blocks, along a first axis.

    No shape here depends on the length of the run.
    """

    half_step: Float[AnyArray, ""]
    instant: Complex[AnyArray, "M M"]  # κ_0
    echo: Complex[AnyArray, "steps M M"]  # κ_1, κ_2, ...: what the contacts in one step add to the next fields
    filling: Float[AnyArray, "2 tracked"]  # of the leading rows, among which are the bound states, and their partners
    offset: Complex[AnyArray, "steps 2 pairs"]  # added to the total and the bound moments, in each step of a block
    at_rest: Complex[AnyArray, " observables"]
    free: FreeBlock | None = None  # if the engine has a coupling
    memory: Memory | None = None  # only `advance` needs this and the next two, whose shapes follow the fits
    correlation: Any = None  # what the contour method adds: a `contour.carry.Correlation`
    turned: Any = None  # what single states have in place of the memory: a `single.carry.TurnedBlock`

    def without_fits(self) -> "Stepping":
        """The stepping as `build` and `read` take it, whose programs then serve every tolerance."""
        return self._replace(memory=None, correlation=None, turned=None)


class Leg(NamedTuple):
    """The steps that are taken in one go."""

    table: Complex[AnyArray, "blocks steps columns"]
    wanted: Bool[AnyArray, "blocks steps"]  # the observables of other steps may be anything
