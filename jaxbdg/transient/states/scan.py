"""Part two: the scan over blocks, with the center and the leads' memory as its carry. It only multiplies."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Bool, Float

from jaxbdg.transient.engine import Stepping
from jaxbdg.transient.linalg import Batch, apply_real, multiply
from jaxbdg.transient.platforms import map_needed, sliced_in_graph
from jaxbdg.transient.states.carry import Carry, Rows, Sums

KEPT = "kept"  # names the values that spare the reverse pass the recomputation of the memory

# From the inputs of a block, the self-consistent fields, its stepping and its own data to its outputs, new fields and a
# report.
TakeBlock = Callable[[Batch, Any, Stepping, Any], tuple[Batch, Any, Any]]


class Products(eqx.Module):
    """A leg as the matrices of its blocks."""

    matrices: Float[Array, "blocks inputs 2 inputs 2"]
    wanted: Bool[Array, " blocks"]
    steps: int = eqx.field(static=True)  # in a block
    tracked: int | None = eqx.field(static=True)

    def advance(self, stepping: Stepping, rows: Rows, carry: Carry, sharded: bool) -> tuple[Carry, Sums]:
        def take_block(inputs: Batch, _: None, __: Stepping, matrix: Array) -> tuple[Batch, None, Batch]:
            inputs = checkpoint_name(inputs, KEPT)
            return apply_real(matrix, inputs), None, inputs

        carry, inputs = scan_blocks(take_block, stepping, rows, carry, self.matrices)
        sums = map_needed(lambda one: rows.sums(one, self.tracked), self.wanted, inputs)
        return carry, jax.tree.map(lambda one: checkpoint_name(one, KEPT), sums)


def scan_blocks(take_block: TakeBlock, stepping: Stepping, rows: Rows, carry: Carry, blocks: Any) -> tuple[Carry, Any]:
    """The carry after the blocks, and the report of each."""

    def block(carry: Carry, given: tuple[Any, Array, Array, Any]) -> tuple[Carry, Any]:
        (stepping, phases, turn), own = sliced_in_graph(given[:3]), given[3]
        history = stepping.memory.recall(carry.modes, multiply(phases[:, None], carry.sources[None]))
        inputs = jnp.concatenate([carry.center, history.reshape(-1, *carry.center.shape[1:])])
        outputs, fields, report = take_block(inputs, carry.fields, stepping, own)
        center, contacts = jnp.split(outputs, [len(carry.center)])
        modes = stepping.memory.advance(carry.modes, contacts.reshape(history.shape))
        return Carry(center, modes, multiply(turn[None], carry.sources), fields), report

    return jax.lax.scan(block, carry, (stepping, *rows.phases(stepping.half_step, stepping.echo.shape[1]), blocks))
