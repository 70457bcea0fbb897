"""The scan of the states method, in which each row is one state of real energy.

A row carries its amplitudes ψ on the center, the modes h of each lead, and its source s. The source is the part of the
leads' field that belongs to the incoming wave. Nothing in the center acts back on it, so it only turns with the energy
E of the row. With D = 1 / (1 + iδE) and λ = 2D - 1, a block with the matrix M does

    history_j = D λ^j s + (what the modes emit),      (ψ', contacts) = M (ψ, history),      s' = λ^steps s,

and then feeds the contacts to the modes.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Complex, Float, Int, Shaped

from jaxbdg._util.arrays import AnyArray, namespace
from jaxbdg.drive.moments import View
from jaxbdg.leads.poles import Poles
from jaxbdg.transient.engine import Stepping
from jaxbdg.transient.feedback import FeedbackState
from jaxbdg.transient.kernel import on_basis
from jaxbdg.transient.linalg import Batch, apply, apply_real, multiply, pack
from jaxbdg.transient.memory import stationary_modes
from jaxbdg.transient.platforms import map_needed, sliced_in_graph
from jaxbdg.transient.propagate import KEPT, Products, SingleSteps, Sums
from jaxbdg.transient.stepwise import forces_with_feedback, take_steps

# (the inputs of a block, the feedback, its stepping, its own data) -> (its outputs, the new feedback, a report)
_TakeBlock: TypeAlias = Callable[[Batch, Any, Stepping, Any], tuple[Batch, Any, Any]]


class Tile(NamedTuple):
    """What stays the same of some rows throughout a run."""

    position: Int[AnyArray, " rows"]  # among all rows of the run
    weights: Float[AnyArray, " rows"]  # the occupation of each, less that of its particle-hole partner
    energies: Float[AnyArray, " rows"]

    def phases(
        self, half_steps: Float[AnyArray, " blocks"], steps: int
    ) -> tuple[Float[AnyArray, "blocks steps 2 rows"], Float[AnyArray, "blocks 2 rows"]]:
        """D λ^j and λ^steps: the factors on a stationary state from the start of a block to its midpoints and end."""
        angles = half_steps[:, None] * self.energies[None]
        damping = jax.lax.complex(jnp.ones_like(angles), -angles) / (1 + angles**2)
        powers = [jnp.ones_like(damping)]
        for _ in range(steps):
            powers.append(powers[-1] * (2 * damping - 1))
        turn = powers.pop()
        return pack(damping[:, None] * jnp.stack(powers, axis=1)), pack(turn / jnp.abs(turn))  # rounding must not grow

    def view(self, tracked: int | None) -> View:
        """The view of these rows' own amplitudes. It tracks so many leading rows of the run, or with None these."""
        first = (self.position[0] == 0).astype(self.weights.dtype)
        return View(lambda z: z * self.weights[None], lambda z: self._track(z, tracked), first)

    def sums(self, inputs: Batch, tracked: int | None) -> Sums:
        """What `read` needs of these rows, from their inputs x to a block."""
        # Re(x ((1 + i) x)†) holds both parts of a Hermitian matrix, at half the cost of the complex product.
        turned = multiply(jnp.stack([self.weights, self.weights])[None], inputs)
        gram = inputs.reshape(len(inputs), -1) @ turned.reshape(len(inputs), -1).T
        return Sums(gram, self._track(inputs, tracked), self.view(tracked).first)

    def _track(self, values: Shaped[AnyArray, "... rows"], tracked: int | None) -> Shaped[AnyArray, "... tracked"]:
        """The columns of the run's leading rows, with 0 for those that another tile holds."""
        if tracked is None:
            return values
        places = jnp.arange(tracked) - self.position[0]
        return jnp.asarray(values).at[..., places].get(mode="fill", fill_value=0, wrap_negative_indices=False)


class StateCarry(NamedTuple):
    """The carry of a tile."""

    center: Batch  # ψ, followed by its overlaps with the followed levels
    modes: tuple[Batch, ...]  # h of each lead
    sources: Batch  # s
    feedback: FeedbackState | None

    def advance(
        self, built: Products | SingleSteps, stepping: Stepping, tile: Tile, is_sharded: bool
    ) -> tuple["StateCarry", Sums | Array]:
        """The carry after one leg, with the `Sums` of each block or, for single steps, their observables."""
        if isinstance(built, SingleSteps):
            take = _block_on_basis if built.engine.has_basis else _block_on_rows
            take_block = functools.partial(take, built, tile, is_sharded)
            return self._scan(take_block, stepping, tile, (built.leg, built.factorised))

        def multiply_block(inputs: Batch, _: None, __: Stepping, matrix: Array) -> tuple[Batch, None, Batch]:
            inputs = checkpoint_name(inputs, KEPT)
            return (apply if jnp.iscomplexobj(matrix) else apply_real)(matrix, inputs), None, inputs

        carry, inputs = self._scan(multiply_block, stepping, tile, built.matrices)
        sums = map_needed(lambda of_block: tile.sums(of_block, built.tracked), built.wanted, inputs)
        return carry, jax.tree.map(lambda array: checkpoint_name(array, KEPT), sums)

    def _scan(self, take_block: _TakeBlock, stepping: Stepping, tile: Tile, blocks: Any) -> tuple["StateCarry", Any]:
        """The carry after the blocks, whose data lie along a first axis of `blocks`, and the report of each."""

        def block(carry: StateCarry, given: tuple[Any, AnyArray, AnyArray, Any]) -> tuple[StateCarry, Any]:
            stepping, phases, turn, data = sliced_in_graph(given)
            history = stepping.memory.recall(carry.modes, multiply(phases[:, None], carry.sources[None]))
            inputs = jnp.concatenate([carry.center, history.reshape(-1, *carry.center.shape[1:])])
            outputs, feedback, report = take_block(inputs, carry.feedback, stepping, data)
            center, contacts = jnp.split(outputs, [len(carry.center)])
            modes = stepping.memory.advance(carry.modes, contacts.reshape(history.shape))
            return StateCarry(center, modes, multiply(turn[None], carry.sources), feedback), report

        return jax.lax.scan(block, self, (stepping, *tile.phases(stepping.half_step, stepping.echo.shape[1]), blocks))


class StateSeeds(NamedTuple):
    """Stationary states at t = 0. They lack the leads' modes, which follow from them and take far more room."""

    tile: Tile
    center: Complex[AnyArray, "size rows"]
    contacts: tuple[Complex[AnyArray, "_ rows"], ...]  # b of each lead
    fields: tuple[Complex[AnyArray, "_ rows"], ...]  # y of each lead
    ends: tuple[Complex[AnyArray, "_ rows"], ...]  # the amplitudes on each lead's end states

    def start(self, fits: Sequence[Poles], feedback: FeedbackState | None) -> tuple[Tile, StateCarry]:
        """The tile and its first carry. On the host this runs in NumPy, which spares a compilation."""
        leads = [
            stationary_modes(fit, self.tile.energies, *own)
            for fit, *own in zip(fits, self.contacts, self.fields, self.ends)
        ]
        sources = namespace(self).concatenate([self.center[:0], *(source for _, source in leads)])
        modes = tuple(pack(modes) for modes, _ in leads)
        return self.tile, StateCarry(pack(self.center), modes, pack(sources), feedback)


def _block_on_rows(
    built: SingleSteps, tile: Tile, is_sharded: bool, inputs: Batch, feedback: Any, stepping: Stepping, steps: Any
) -> tuple[Batch, Any, Array]:
    """One block of a large center, whose steps are solved for the rows themselves."""
    return take_steps(built.engine, stepping, tile.view(built.tracked), inputs, feedback, steps, is_sharded)


def _block_on_basis(
    built: SingleSteps, tile: Tile, is_sharded: bool, inputs: Batch, feedback: Any, stepping: Stepping, steps: Any
) -> tuple[Batch, Any, Array]:
    """One block of a small center with feedback, which follows from the Gram matrix of the inputs."""
    inputs = checkpoint_name(inputs, KEPT)
    view = tile.sums(inputs, built.tracked).view()
    forces, feedback, observables = forces_with_feedback(built.engine, stepping, view, feedback, steps[0], is_sharded)
    if stepping.free is not None and stepping.free.outputs is not None:
        forces = on_basis(stepping.free.outputs, forces)
    return apply(forces, inputs), feedback, observables
