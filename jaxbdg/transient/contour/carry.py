"""The scan of the contour method, in which a few rows and one Gram matrix stand for all states.

Write each state as its stationary self plus a deviation X, which starts at 0. X lives on the center and the leads'
modes, in the basis that diagonalises them together at rest. The `kernel` finds the forces of a block as f = Φ ξ. With
g the stationary part of ξ,

    ξ = P X + g,      X' = p X + G Φ ξ,

where p is diagonal. Observables need <ξ ξ†>, where <...> sums over the occupied states. That takes K = <X X†> and
<X g†>. The second seems to need every state. But g is correlated between blocks j apart as a sum of a few exponentials,
L λ^(j-1) R, so that

    <X g†> = Y L†,      Y' = p Y conj(λ) + G Φ (P Y conj(λ) + R†).

This is the equation of X itself. Each column of Y is the deviation of one state at a complex energy, which has the
stationary part R† and is seen from the frame that turns with it. These are the rows of this method. With them

    <ξ X†> = P K + L Y†,      <ξ ξ†> = <ξ X†> P† + P Y L† + <g g†>,
    K' = p K p† + E + E†,      E = G Φ (<ξ X†> p† + <ξ ξ†> Φ† G† / 2).

No product has the size of X on all three sides, so a step costs the square of that size.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Complex

from jaxbdg._util.arrays import AnyArray, dagger
from jaxbdg.transient.engine import Leg, Stepping
from jaxbdg.transient.feedback import FeedbackState
from jaxbdg.transient.linalg import apply, pack
from jaxbdg.transient.platforms import sliced_in_graph
from jaxbdg.transient.propagate import KEPT, Products, SingleSteps, Sums
from jaxbdg.transient.stepwise import forces_with_feedback

_NARROWER = 0.8  # of the basis: with fewer forces than that, it pays to find them before they act on X


class Correlation(NamedTuple):
    """The deviations and the stationary states as one block sees them, which depends on the size of its steps."""

    decay: Complex[AnyArray, "..."]  # p: its diagonal, or all of it if the junction has no good basis of eigenstates
    turn: Complex[AnyArray, " rows"]  # conj(λ)
    gather: Complex[AnyArray, "basis columns"]  # [P, L]
    push: Complex[AnyArray, "size forces"]  # G
    stationary: Complex[AnyArray, "basis rows_and_basis"]  # [R†, <g g†>]

    def turned(self, columns: Complex[AnyArray, "n columns"]) -> Complex[AnyArray, "n columns"]:
        """[A p†, B conj(λ)] for the columns [A, B]."""
        if self.decay.ndim == 1:
            return columns * jnp.append(self.decay.conj(), self.turn)[None]
        on_carry, on_rows = jnp.split(columns, [len(self.decay)], axis=1)
        return jnp.hstack([apply(on_carry, dagger(self.decay)), on_rows * self.turn[None]])

    def decayed(self, columns: Complex[AnyArray, "size columns"]) -> Complex[AnyArray, "size columns"]:
        """p times the columns."""
        return self.decay[:, None] * columns if self.decay.ndim == 1 else apply(self.decay, columns)


class _Entry(NamedTuple):
    """What enters a block."""

    columns: Complex[AnyArray, "basis columns"]  # [<ξ X†> p†, P Y conj(λ) + R†], of which the second is ξ of the rows
    gram: Complex[AnyArray, "basis basis"]  # <ξ ξ†>


class Deviations(NamedTuple):
    """The carry. It does not depend on the size of the steps, which may therefore change from block to block."""

    columns: Complex[AnyArray, "size columns"]  # [K, Y], with the bound states first in Y
    feedback: FeedbackState | None = None

    def start(self, _: object, feedback: FeedbackState | None) -> tuple[tuple[()], "Deviations"]:
        """The carry is its own seed. It has no tile, because all that stays the same is part of the stepping."""
        return (), self._replace(feedback=feedback)

    def advance(
        self, built: Products | SingleSteps, stepping: Stepping, *unused: object
    ) -> tuple["Deviations", Sums | Array]:
        """The carry after one leg, and the `Sums` of each block or, with feedback, the observables of its steps."""

        def seen(entry: _Entry) -> Array:
            """All that is read of a block, as one array: <ξ ξ†>, and beside it the ξ of the leading rows."""
            return jnp.hstack([entry.gram, entry.columns[:, len(self.columns) :][:, : built.tracked]])

        def known_block(carry: Deviations, given: tuple[Array, Correlation]) -> tuple[Deviations, Array]:
            forces, correlation = sliced_in_graph(given)
            entry = carry._enter(correlation)
            return Deviations(carry._leave(correlation, entry, forces)), sliced_in_graph(seen(entry))

        def fed_block(carry: Deviations, given: tuple[Leg, Stepping]) -> tuple[Deviations, Array]:
            """What enters a block does not depend on its forces, and so can tell the feedback what those are."""
            leg, own = sliced_in_graph(given)
            assert isinstance(built, SingleSteps)
            entry = carry._enter(own.correlation)
            view = _sums(seen(entry)).view()
            forces, feedback, values = forces_with_feedback(built.engine, own, view, carry.feedback, leg)
            return Deviations(carry._leave(own.correlation, entry, forces), feedback), values

        # The reverse pass reads each block's constants where they are, and stores no copies of them.
        policy = jax.checkpoint_policies.save_only_these_names(KEPT)
        if isinstance(built, SingleSteps):
            return jax.lax.scan(
                jax.checkpoint(fed_block, prevent_cse=False, policy=policy), self, (built.leg, stepping)
            )
        block = jax.checkpoint(known_block, prevent_cse=False, policy=policy)
        carry, of_blocks = jax.lax.scan(block, self, (built.matrices, stepping.correlation))
        return carry, jax.tree.map(lambda array: checkpoint_name(array, KEPT), jax.vmap(_sums)(of_blocks))

    def _enter(self, correlation: Correlation) -> _Entry:
        """The products of the carry with P and L."""
        size, rows = len(self.columns), len(correlation.turn)
        of_carry, of_states = jnp.split(correlation.gather, [size], axis=1)
        states, stationary_gram = jnp.split(correlation.stationary, [rows], axis=1)
        crossed = apply(of_states, dagger(self.columns[:, size:]))
        seen = apply(of_carry, self.columns) + _widened(crossed, rows)  # [<ξ X†>, P Y]
        gram = apply(seen, dagger(correlation.gather)) + stationary_gram
        columns = correlation.turned(seen) + jnp.pad(states, [(0, 0), (size, 0)])
        return _Entry(checkpoint_name(columns, KEPT), checkpoint_name(gram, KEPT))

    def _leave(
        self, correlation: Correlation, entry: _Entry, forces: Complex[AnyArray, "forces basis"]
    ) -> Complex[Array, "size columns"]:
        """[K', Y'] after the block with this Φ."""
        push, (columns, gram), rows = correlation.push, entry, len(correlation.turn)
        if len(forces) < _NARROWER * len(gram):
            columns, gram = apply(forces, columns), apply(apply(forces, gram), dagger(forces))
        else:
            push = apply(push, forces)
        gain = apply(push, columns + _widened(apply(gram / 2, dagger(push)), rows))  # [E, what Y gains]
        mirrored = _widened(dagger(gain[:, : len(gain)]), rows)
        return correlation.decayed(correlation.turned(self.columns)) + gain + mirrored


def _widened(matrix: Complex[AnyArray, "n size"], rows: int) -> Complex[Array, "n columns"]:
    """A term of the columns of K, with 0 for those of Y. Reverse mode makes a slice of that."""
    return jnp.pad(sliced_in_graph(matrix), [(0, 0), (0, rows)])


def _sums(seen: Complex[Array, "basis columns"]) -> Sums:
    """The `Sums` of a block from its <ξ ξ†>, which has the ξ of the leading rows beside it."""
    gram, tracked = jnp.split(seen, [len(seen)], axis=1)
    return Sums(gram.real + gram.imag, pack(tracked), jnp.ones((), gram.real.dtype))
