"""What acts on the junction and depends on its observables: the mean fields of an interaction, and circuits.

Both change the factors of the Hamiltonian's entries, and both must agree with the observables in the middle of the same
step. So each step is tried a few times. After each trial the mean fields become those of its observables, and the
circuits' fluxes take a step of Newton's method, which also holds where they are stiff.

A block's inputs enter only through their Gram matrix. So a trial costs the same for any number of rows, real or
complex, and both methods share this. The number of trials is fixed, and so a GPU never waits for a test.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxbdg._util import dense
from jaxbdg._util.arrays import AnyArray
from jaxbdg.drive.entries import Factors
from jaxbdg.stationary.mean_fields import FieldMap
from jaxbdg.transient.circuits import Circuits, CircuitState
from jaxbdg.transient.platforms import short_scan

_FIELD_TRIALS = 4  # of the mean fields in a step. Each gains a factor of the order of step times interaction.
_NEWTON_TRIALS = 2  # of circuits alone. The first guess is off by the square of the step, and each trial squares that.

Observe: TypeAlias = Callable[[Factors], Complex[Array, " observables"]]  # the midpoint of a step with these factors


class FeedbackState(NamedTuple):
    """What the feedback passes from step to step. All rows share it."""

    mean_fields: Complex[AnyArray, " mean_fields"] | None
    circuits: CircuitState | None


class Trial(NamedTuple):
    """The unknowns of one step."""

    mean_fields: Complex[AnyArray, " mean_fields"] | None
    rise: Float[Array, " circuits"] | None  # of the fluxes, up to the middle of the step


class Feedback(eqx.Module):
    """An interaction, circuits, or both, with their state at t = 0."""

    interaction: FieldMap | None
    circuits: Circuits | None
    first: FeedbackState

    def solve(
        self,
        observe: Observe,
        state: FeedbackState,
        drive: Complex[AnyArray, " columns"],
        half_step: Float[AnyArray, ""],
        at_rest: Complex[AnyArray, " observables"],
    ) -> Trial:
        """The unknowns that agree with what they let one `observe`, in a step with these factors of the `drive`."""

        def improve(trial: Trial, _: Array) -> tuple[Trial, None]:
            def imbalance(rise: Array) -> tuple[Array, tuple[Array, Array]]:
                assert self.circuits is not None and state.circuits is not None
                values = observe(self.factors(state, trial._replace(rise=rise), drive))
                currents = self.circuits.imbalance(state.circuits, rise, drive, half_step, values - at_rest)
                return currents, (currents, values)

            if trial.rise is None:
                rise, values = None, observe(self.factors(state, trial, drive))
            else:
                slopes, (currents, values) = jax.jacfwd(imbalance, has_aux=True)(trial.rise)
                per_current = dense.inverse(jax.lax.stop_gradient(slopes))  # the root does not depend on them
                rise = trial.rise - (per_current * currents[None]).sum(axis=1)
            return Trial(self.interaction(values, jnp.asarray(at_rest)) if self.interaction else None, rise), None

        guess = Trial(state.mean_fields, state.circuits and state.circuits.guess(half_step))
        return short_scan(improve, guess, jnp.arange(_FIELD_TRIALS if self.interaction else _NEWTON_TRIALS))[0]

    def factors(self, state: FeedbackState, trial: Trial, drive: Complex[AnyArray, " columns"]) -> Factors:
        """Those of the step that follows this `state`."""
        if self.circuits is not None and state.circuits is not None and trial.rise is not None:
            drive = self.circuits.turned(drive, state.circuits.flux + trial.rise)
        return Factors(drive, trial.mean_fields)

    def advanced(
        self,
        state: FeedbackState,
        solution: Trial,
        drive: Complex[AnyArray, " columns"],
        half_step: Float[AnyArray, ""],
        change: Complex[Array, " observables"],
    ) -> tuple[FeedbackState, Float[Array, " observables"]]:
        """The state after a step whose observables differ by `change` from rest, and what the circuits add to them."""
        if self.circuits is None or state.circuits is None or solution.rise is None:
            return FeedbackState(solution.mean_fields, None), jnp.zeros_like(change.real)
        circuits = self.circuits.advanced(state.circuits, solution.rise, drive, half_step, change)
        return FeedbackState(solution.mean_fields, circuits), self.circuits.report(circuits, len(change))
