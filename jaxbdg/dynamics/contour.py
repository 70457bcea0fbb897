"""The scan of the contour method, in which a few rows and one Gram matrix stand for all states.

Each state is its stationary self plus a deviation X on the center and the leads' modes, which starts at 0. A block
takes the inputs x = recall(X) + g, of which g is the stationary part, and passes on only what the drive changes:

    X' = advance(X, matrix x - undriven g).

Observables need <x x†>, summed over the states. So the carry holds K = <X X†>, and <X g†> in the form Y L†. That is
possible because g is correlated between blocks as a sum of exponentials, L λ^(j-1) R. Each of them is a row of Y: the
deviation of a state at a complex energy, with the stationary inputs R†, seen from the frame that turns with it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Float

from jaxbdg.arrays import AnyArray, namespace
from jaxbdg.dynamics.memory import Memory
from jaxbdg.dynamics.packed import Batch, adjoint, apply_real, apply_unfused, multiply
from jaxbdg.dynamics.platforms import map_needed
from jaxbdg.dynamics.rows import Sums
from jaxbdg.dynamics.scan import KEPT, Products


class Deviations(NamedTuple):
    rows: Batch  # Y, with the bound states first
    gram: Batch  # K


class Stationary(NamedTuple):
    """The stationary part of a batch."""

    inputs: Batch
    outputs: Batch  # that the undriven block makes of them


class ComplexRows(NamedTuple):
    """What stays the same throughout a run."""

    turn: Float[AnyArray, "1 2 rows"]  # conj(λ)
    fade: Float[AnyArray, "1 2 carry"]  # the conjugate of what a block leaves of each part of X
    states: Stationary  # R†
    gram: Stationary  # <g g†>
    gather: Float[AnyArray, "inputs 2 rows 2"]  # L
    undriven: Float[AnyArray, "inputs 2 inputs 2"]
    first: Batch | None = None  # K at t = 0, if it is not 0

    def start(self, *_: object) -> tuple["ComplexRows", Deviations]:
        xp, size, dtype = namespace(self), self.fade.shape[-1], self.fade.dtype
        gram = xp.zeros((size, 2, size), dtype) if self.first is None else self.first
        return self, Deviations(xp.zeros((size, *self.turn.shape[1:]), dtype), gram)

    def advance(self, products: Products, memory: Memory, carry: Deviations) -> tuple[Deviations, Sums]:
        size, _, count = carry.rows.shape
        block, cuts = _Block(memory, size - memory.size, products.steps), [count, count + size]

        def stationary(inputs: Batch) -> Stationary:
            return Stationary(inputs, apply_real(self.undriven, inputs))

        def take_block(carry: Deviations, matrix: Array) -> tuple[Deviations, Batch]:
            # The rows, the columns of <X X†> and those of <X g†> all take the block as states do.
            rows, crossed = multiply(self.turn, carry.rows), apply_real(self.gather, adjoint(carry.rows))
            steady = jax.tree.map(_beside, self.states, stationary(crossed), self.gram)
            inputs, outputs = block.take(matrix, _beside(rows, carry.gram, adjoint(crossed)), steady)
            of_rows, with_carry, with_stationary = jnp.split(outputs, cuts, axis=-1)
            # K needs the block from the right as well. It is Hermitian, so one half is found, and then its adjoint.
            _, squared = block.take(matrix, adjoint(with_carry), stationary(adjoint(with_stationary)))
            half = adjoint(block.pass_on(adjoint(with_carry), squared / 2))
            after = block.pass_on(_beside(rows, multiply(self.fade / 2, carry.gram)), _beside(of_rows, half))
            rows, half = jnp.split(after, [count], axis=-1)
            return Deviations(rows, half + adjoint(half)), inputs

        def sums(inputs: Batch) -> Sums:
            rows, with_carry, with_stationary = jnp.split(inputs, cuts, axis=-1)
            gram = block.inputs(adjoint(with_carry), adjoint(with_stationary), apply_unfused)
            return Sums(gram[:, 0] + gram[:, 1], rows[..., : products.tracked], jnp.ones((), gram.dtype))

        carry, inputs = jax.lax.scan(take_block, carry, products.matrices)
        return carry, jax.tree.map(lambda one: checkpoint_name(one, KEPT), map_needed(sums, products.wanted, inputs))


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
