"""The scan of the contour method, in which a few rows and one Gram matrix stand for all states.

Each state is its stationary self plus a deviation X on the center and the leads' modes, which starts at 0. A block with
the matrix M takes the inputs x = P X + g, of which g is the stationary part. It passes on only the outputs o that the
drive changes, where M₀ is its matrix at rest:

    o = M x - M₀ g,      X' = F X + A o.

P recalls the history from the modes, F lets them fade, and A feeds them. Observables need <x x†>, summed over the
states. So the carry holds K = <X X†>, and <X g†> in the form Y L†. That is possible because g is correlated between
blocks as a sum of exponentials, L λ^(j-1) R. Each of them is a row of Y: the deviation of a state at a complex energy,
with the stationary inputs R†, seen from the frame that turns with it. The Gram matrix follows as

    K' = G + G†,      G = F K F† / 2 + A (<o X†> F† + <o o†> A† / 2).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float

from jaxbdg._util.arrays import AnyArray
from jaxbdg.transient.engine import Stepping
from jaxbdg.transient.linalg import Batch, adjoint, apply_real, apply_unfused, multiply
from jaxbdg.transient.memory import Memory
from jaxbdg.transient.platforms import map_needed, sliced_in_graph
from jaxbdg.transient.propagate import KEPT, Products, Sums


class Stationary(NamedTuple):
    """The stationary part of a batch."""

    inputs: Batch
    outputs: Batch  # that the undriven block makes of them


class Correlation(NamedTuple):
    """The stationary states as one block sees them, which depends on the size of its steps."""

    turn: Float[AnyArray, "1 2 rows"]  # conj(λ)
    fade: Float[AnyArray, "1 2 carry"]  # the conjugate of what a block leaves of each part of X
    states: Stationary  # R†
    gram: Stationary  # <g g†>
    gather: Float[AnyArray, "inputs 2 rows 2"]  # L
    undriven: Float[AnyArray, "inputs 2 inputs 2"]


class Deviations(NamedTuple):
    """The carry. It does not depend on the size of the steps, which may therefore change from block to block."""

    rows: Float[AnyArray, "carry 2 rows"]  # Y, with the bound states first
    gram: Float[AnyArray, "carry 2 carry"]  # K

    @property
    def mean_fields(self) -> None:
        """This method takes no interaction."""
        return None

    def start(self, *_: object) -> tuple[tuple[()], "Deviations"]:
        """As for real `Seeds`. All that stays the same is part of the stepping."""
        return (), self

    def advance(self, products: Products, stepping: Stepping, *_: object) -> tuple["Deviations", Sums]:
        size, _, count = self.rows.shape
        cuts = [count, count + size]

        def take_block(carry: Deviations, given: tuple[Array, Any, Correlation]) -> tuple[Deviations, Batch]:
            matrix, (memory, own) = given[0], sliced_in_graph(given[1:])
            block = _Block(memory, size - memory.size, products.steps)

            def stationary(inputs: Batch) -> Stationary:
                return Stationary(inputs, apply_real(own.undriven, inputs))

            # The rows, the columns of <X X†> and those of <X g†> all take the block as states do.
            rows, crossed = multiply(own.turn, carry.rows), apply_real(own.gather, adjoint(carry.rows))
            steady = jax.tree.map(_beside, own.states, stationary(crossed), own.gram)
            inputs, outputs = block.take(matrix, _beside(rows, carry.gram, adjoint(crossed)), steady)
            of_rows, with_carry, with_stationary = jnp.split(outputs, cuts, axis=-1)
            # K needs the block from the right as well. It is Hermitian, so one half is found, and then its adjoint.
            _, squared = block.take(matrix, adjoint(with_carry), stationary(adjoint(with_stationary)))
            half = adjoint(block.pass_on(adjoint(with_carry), squared / 2))
            after = block.pass_on(_beside(rows, multiply(own.fade / 2, carry.gram)), _beside(of_rows, half))
            rows, half = jnp.split(after, [count], axis=-1)
            return Deviations(rows, half + adjoint(half)), inputs

        def sums(given: tuple[Batch, Memory]) -> Sums:
            inputs, memory = given
            rows, with_carry, with_stationary = jnp.split(inputs, cuts, axis=-1)
            block = _Block(memory, size - memory.size, products.steps)
            gram = block.inputs(adjoint(with_carry), adjoint(with_stationary), apply_unfused)
            return Sums(gram[:, 0] + gram[:, 1], rows[..., : products.tracked], jnp.ones((), gram.dtype))

        # The reverse pass reads each block's constants where they are, and stores no copies of them.
        turn = jax.checkpoint(take_block, prevent_cse=False, policy=jax.checkpoint_policies.save_only_these_names(KEPT))
        carry, inputs = jax.lax.scan(turn, self, (products.matrices, stepping.memory, stepping.correlation))
        found = map_needed(sums, products.wanted, (inputs, stepping.memory))
        return carry, jax.tree.map(lambda one: checkpoint_name(one, KEPT), found)


class _Block(NamedTuple):
    """One block, on any batch of deviations."""

    memory: Memory
    center: int
    steps: int

    def inputs(self, deviations: Batch, stationary: Batch, apply: Callable = apply_real) -> Batch:
        center, *modes = self._parts(deviations)
        history = self.memory.recall(tuple(modes), self._by_step(stationary), apply)
        return jnp.concatenate([center + stationary[: self.center], history.reshape(-1, *center.shape[1:])])

    def take(self, matrix: Array, deviations: Batch, stationary: Stationary) -> tuple[Batch, Batch]:
        """Its whole inputs, and the deviations of its outputs."""
        inputs = checkpoint_name(self.inputs(deviations, stationary.inputs), KEPT)
        return inputs, apply_real(matrix, inputs) - stationary.outputs

    def pass_on(self, deviations: Batch, outputs: Batch) -> Batch:
        modes = self.memory.advance(tuple(self._parts(deviations)[1:]), self._by_step(outputs))
        return jnp.concatenate([outputs[: self.center], *modes])

    def _parts(self, deviations: Batch) -> list[Batch]:
        sizes = [self.center, *(len(lead.decay) for lead in self.memory.leads)]
        return list(jax.lax.split(deviations, sizes))

    def _by_step(self, vectors: Batch) -> Array:
        return vectors[self.center :].reshape(
            self.steps, (len(vectors) - self.center) // self.steps, *vectors.shape[1:]
        )


def _beside(*batches: Batch) -> Batch:
    return jnp.concatenate(batches, axis=-1)
