"""The scan of the contour method, in which a few rows and one Gram matrix stand for all states.

Write each state as its stationary self plus a deviation X, on the center and the leads' modes. X starts at 0. The
inputs of a block (see `propagate`) are x = P X + g, where P recalls the history from the modes, and g is the stationary
part. With the block's matrix M, and M₀ at rest, only the outputs o that the drive changes are passed on:

    o = M x - M₀ g,      X' = F X + A o.

F lets the modes fade and drops the old center, and A feeds the modes and stores the new center.

Observables need <x x†>, where <...> sums over the occupied states. That takes K = <X X†> and <X g†>. The second seems
to need every state. But g is correlated between blocks j apart as a sum of a few exponentials, L λ^(j-1) R, so that

    <X g†> = Y L†,      Y' = F Y conj(λ) + A (M (P Y conj(λ) + R†) - M₀ R†).

This is the equation of X itself. Each column of Y is the deviation of one state at a complex energy, which has the
stationary inputs R† and is seen from the frame that turns with it. These are the rows of this method.

The Gram matrix then follows from X' = F X + A o as

    K' = G + G†,      G = F K F† / 2 + A (<o X†> F† + <o o†> A† / 2),

where <o X†> and <o g†> are the outputs of the columns of <X X†> and <X g†>, taken through the block like any state, and
<o o†> takes their adjoints through it once more.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float

from jaxbdg._util.arrays import AnyArray
from jaxbdg.transient.engine import Leg, Stepping
from jaxbdg.transient.feedback import FeedbackState
from jaxbdg.transient.linalg import Batch, adjoint, apply_real, multiply, real_form
from jaxbdg.transient.memory import Memory
from jaxbdg.transient.platforms import map_needed, sliced_in_graph
from jaxbdg.transient.propagate import KEPT, Products, SingleSteps, Sums
from jaxbdg.transient.stepwise import block_matrix


class Stationary(NamedTuple):
    """The stationary part g of some columns, and the M₀ g that the undriven block makes of it."""

    inputs: Batch
    outputs: Batch


class Correlation(NamedTuple):
    """The stationary states as one block sees them, which depends on the size of its steps."""

    turn: Float[AnyArray, "1 2 rows"]  # conj(λ)
    fade: Float[AnyArray, "1 2 carry"]  # the conjugate of what a block leaves of each entry of X
    states: Stationary  # R†
    gram: Stationary  # <g g†>
    gather: Float[AnyArray, "inputs 2 rows 2"]  # L
    undriven: Float[AnyArray, "inputs 2 inputs 2"]  # M₀

    def stationary(self, inputs: Batch) -> Stationary:
        """Columns with these stationary inputs g."""
        return Stationary(inputs, apply_real(self.undriven, inputs))


class Deviations(NamedTuple):
    """The carry. It does not depend on the size of the steps, which may therefore change from block to block."""

    rows: Float[AnyArray, "carry 2 rows"]  # Y, with the bound states first
    gram: Float[AnyArray, "carry 2 carry"]  # K
    feedback: FeedbackState | None = None

    def start(self, _: object, feedback: FeedbackState | None) -> tuple[tuple[()], "Deviations"]:
        """The carry is its own seed. It has no tile, because all that stays the same is part of the stepping."""
        return (), self._replace(feedback=feedback)

    def advance(
        self, built: Products | SingleSteps, stepping: Stepping, *unused: object
    ) -> tuple["Deviations", Sums | Array]:
        """The carry after one leg, and the `Sums` of each block or, with feedback, the observables of its steps."""
        size, _, count = self.rows.shape
        steps = stepping.echo.shape[1]

        def block_of(memory: Memory) -> _Block:
            return _Block(memory, size - memory.size, steps, [count, count + size])

        def known_block(carry: Deviations, given: tuple[Array, Memory, Correlation]) -> tuple[Deviations, Batch]:
            matrix, memory, correlation = sliced_in_graph(given)
            entry = block_of(memory).enter(carry, correlation)
            return block_of(memory).leave(carry, correlation, entry, matrix), sliced_in_graph(entry.inputs)

        def fed_block(carry: Deviations, given: tuple[Leg, Stepping]) -> tuple[Deviations, Array]:
            """The inputs do not depend on the block's matrix, so their sums can tell the feedback what that is."""
            leg, own = sliced_in_graph(given)
            assert isinstance(built, SingleSteps) and own.memory is not None
            block = block_of(own.memory)
            entry = block.enter(carry, own.correlation)
            view = block.sums(entry.inputs, built.tracked).view()
            matrix, feedback, observables = block_matrix(built.engine, own, view, carry.feedback, leg)
            after = block.leave(carry, own.correlation, entry, real_form(matrix))
            return after._replace(feedback=feedback), observables

        # The reverse pass reads each block's constants where they are, and stores no copies of them.
        policy = jax.checkpoint_policies.save_only_these_names(KEPT)
        if isinstance(built, SingleSteps):
            return jax.lax.scan(
                jax.checkpoint(fed_block, prevent_cse=False, policy=policy), self, (built.leg, stepping)
            )
        turn = jax.checkpoint(known_block, prevent_cse=False, policy=policy)
        carry, inputs = jax.lax.scan(turn, self, (built.matrices, stepping.memory, stepping.correlation))
        sums = map_needed(
            lambda own: block_of(own[1]).sums(own[0], built.tracked), built.wanted, (inputs, stepping.memory)
        )
        return carry, jax.tree.map(lambda array: checkpoint_name(array, KEPT), sums)


class _Entry(NamedTuple):
    """The rows, the columns of <X X†> and those of <X g†> as they enter a block, side by side."""

    rows: Batch  # Y conj(λ)
    inputs: Batch  # x
    undriven: Batch  # M₀ g


class _Block(NamedTuple):
    """P, M, F and A of one block, on any columns of deviations. `center` counts the amplitudes before the modes."""

    memory: Memory
    center: int
    steps: int
    cuts: list[int]  # between the three kinds of columns of an `_Entry`

    def enter(self, carry: Deviations, correlation: Correlation) -> _Entry:
        """All three kinds take the block as states do. Their stationary parts are R†, <g X†> = L Y† and <g g†>."""
        rows, crossed = multiply(correlation.turn, carry.rows), apply_real(correlation.gather, adjoint(carry.rows))
        steady = jax.tree.map(_beside, correlation.states, correlation.stationary(crossed), correlation.gram)
        inputs = self.inputs(_beside(rows, carry.gram, adjoint(crossed)), steady.inputs)
        return _Entry(rows, checkpoint_name(inputs, KEPT), steady.outputs)

    def leave(
        self, carry: Deviations, correlation: Correlation, entry: _Entry, matrix: Float[AnyArray, "inputs 2 inputs 2"]
    ) -> Deviations:
        """Y' and K', after the block with this matrix M."""
        outputs = apply_real(matrix, entry.inputs) - entry.undriven
        of_rows, with_carry, with_stationary = jnp.split(outputs, self.cuts, axis=-1)
        # Those outputs are o of the rows, <o X†> and <o g†>. The adjoints of the last two give <o o†>.
        again = correlation.stationary(adjoint(with_stationary))
        inputs = checkpoint_name(self.inputs(adjoint(with_carry), again.inputs), KEPT)
        squared = apply_real(matrix, inputs) - again.outputs
        half = adjoint(self.pass_on(adjoint(with_carry), squared / 2))  # <o X†> F† + <o o†> A† / 2
        after = self.pass_on(_beside(entry.rows, multiply(correlation.fade / 2, carry.gram)), _beside(of_rows, half))
        rows, half = jnp.split(after, self.cuts[:1], axis=-1)  # Y' and G
        return Deviations(rows, half + adjoint(half))

    def sums(self, inputs: Batch, tracked: int | None) -> Sums:
        """<x x†> = P <X x†> + <g x†> and the inputs of the bound states, from the `inputs` of an `_Entry`."""
        rows, with_carry, with_stationary = jnp.split(inputs, self.cuts, axis=-1)
        gram = self.inputs(adjoint(with_carry), adjoint(with_stationary))
        return Sums(gram[:, 0] + gram[:, 1], rows[..., :tracked], jnp.ones((), gram.dtype))

    def inputs(self, deviations: Batch, stationary: Batch) -> Batch:
        """x = P X + g."""
        center, *modes = self._split(deviations)
        history = self.memory.recall(tuple(modes), self._by_step(stationary))
        return jnp.concatenate([center + stationary[: self.center], history.reshape(-1, *center.shape[1:])])

    def pass_on(self, deviations: Batch, outputs: Batch) -> Batch:
        """X' = F X + A o."""
        modes = self.memory.advance(tuple(self._split(deviations)[1:]), self._by_step(outputs))
        return jnp.concatenate([outputs[: self.center], *modes])

    def _split(self, deviations: Batch) -> list[Batch]:
        """The center, and then the modes of each lead."""
        sizes = [self.center, *(len(lead.decay) for lead in self.memory.leads)]
        return list(jax.lax.split(deviations, sizes))

    def _by_step(self, vectors: Batch) -> Float[AnyArray, "steps M 2 columns"]:
        """What lies below the center in the inputs or outputs of a block, by step."""
        return vectors[self.center :].reshape(
            self.steps, (len(vectors) - self.center) // self.steps, *vectors.shape[1:]
        )


def _beside(*batches: Batch) -> Batch:
    """Several sets of columns as one."""
    return jnp.concatenate(batches, axis=-1)
