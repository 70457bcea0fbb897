"""`propagate.advance` on several devices, each of which holds some rows of a tile."""

from typing import Any

import equinox as eqx
import jax
from jax.sharding import Mesh, PartitionSpec

from jaxbdg.transient import propagate
from jaxbdg.transient.engine import Stepping
from jaxbdg.transient.linalg import Batch
from jaxbdg.transient.propagate import ROWS, Carry, Products, SingleSteps, Sums


def by_rows(tile: Any, carry: Carry) -> tuple[Any, Any]:
    """How each array of a tile and its carry is sharded: along its last axis, but for the shared feedback."""
    tile, carry = jax.tree.map(lambda array: PartitionSpec(*[None] * (array.ndim - 1), ROWS), (tile, carry))
    if carry.feedback is not None:
        carry = eqx.tree_at(lambda specs: specs.feedback, carry, replace_fn=_shared)
    return tile, carry


def _shared(specs: Any) -> Any:
    """The same tree, all of which every device holds whole."""
    return jax.tree.map(lambda _: PartitionSpec(), specs)


def advance_on(
    device_mesh: Mesh | None, built: Products | SingleSteps, stepping: Stepping, tile: Any, carry: Carry
) -> tuple[Carry, Any]:
    """`propagate.advance`, with the rows sharded over the devices, and with sums over all of them."""
    if device_mesh is None:
        return propagate.advance(built, stepping, tile, carry)

    def on_device(built: Products | SingleSteps, stepping: Stepping, tile: Any, carry: Carry) -> tuple[Carry, Any]:
        carry, sums = propagate.advance(built, stepping, tile, carry, is_sharded=True)
        if built.tracked is not None:
            return carry, jax.lax.psum(sums, ROWS)
        if isinstance(sums, Sums):
            return carry, jax.lax.psum(sums, ROWS)._replace(tracked=_joined(sums.tracked))
        return carry, _joined(sums)

    shared, (of_tile, of_carry) = PartitionSpec(), by_rows(tile, carry)
    given, returned = (shared, shared, of_tile, of_carry), (of_carry, shared)
    sharded = jax.shard_map(on_device, mesh=device_mesh, in_specs=given, out_specs=returned, check_vma=False)
    return sharded(built, stepping, tile, carry)


def _joined(batch: Batch) -> jax.Array:
    """The columns of all devices, on each of them."""
    return jax.lax.all_gather(batch, ROWS, axis=batch.ndim - 1, tiled=True)
