"""The engine's three parts as compiled programs, and its scan on several devices."""

import functools
import json
import os
from typing import Any

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, PartitionSpec

from jaxbdg.dynamics import leg
from jaxbdg.dynamics.memory import Memory
from jaxbdg.dynamics.rows import ROWS, Carry, Rows, Sums
from jaxbdg.dynamics.scan import Products
from jaxbdg.dynamics.stepwise import Stepwise

_QUICK = json.loads(os.environ.get("QUICK", "[{},{},{}]"))


def by_rows(rows: Rows, carry: Carry) -> tuple[Rows, Carry]:
    """How each array is sharded."""
    rows, carry = jax.tree.map(lambda one: PartitionSpec(*[None] * (one.ndim - 1), ROWS), (rows, carry))
    return rows, carry._replace(fields=None if carry.fields is None else PartitionSpec())


def advance_on(
    mesh: Mesh | None, built: Products | Stepwise, memory: Memory, rows: Rows, carry: Carry
) -> tuple[Carry, Any]:
    """`leg.advance`, with the rows sharded over the mesh, and with sums over all of them."""
    if mesh is None:
        return leg.advance(built, memory, rows, carry)

    def on_device(built: Products | Stepwise, memory: Memory, rows: Rows, carry: Carry) -> tuple[Carry, Any]:
        carry, sums = leg.advance(built, memory, rows, carry, sharded=True)
        if built.tracked is not None:
            return carry, jax.lax.psum(sums, ROWS)
        if isinstance(sums, Sums):
            return carry, jax.lax.psum(sums, ROWS)._replace(tracked=_joined(sums.tracked))
        return carry, _joined(sums)

    shared, (of_rows, of_carry) = PartitionSpec(), by_rows(rows, carry)
    specs = {"in_specs": (shared, shared, of_rows, of_carry), "out_specs": (of_carry, shared)}
    return jax.shard_map(on_device, mesh=mesh, check_vma=False, **specs)(built, memory, rows, carry)


def _joined(batch: jax.Array) -> jax.Array:
    return jax.lax.all_gather(batch, ROWS, axis=batch.ndim - 1, tiled=True)


build = jax.jit(leg.build, compiler_options=_QUICK[0])
advance = jax.jit(advance_on, static_argnums=0, compiler_options=_QUICK[1])
read = jax.jit(leg.read, compiler_options=_QUICK[2])
add = jax.jit(functools.partial(jax.tree.map, jnp.add), compiler_options=_QUICK[1])
