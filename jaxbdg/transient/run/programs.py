"""The engine's three parts as compiled programs, and its scan on several devices."""

import functools
import re
import uuid
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh, PartitionSpec

from jaxbdg.transient import propagate
from jaxbdg.transient.engine import Engine, Leg, Stepping
from jaxbdg.transient.propagate import ROWS, Carry, Products, SingleSteps, Sums

# Compiling is most of a short run on a CPU. These cut it to a third, and the programs run as fast.
_QUICK_TO_COMPILE = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_parallel_codegen_split_count": 1,
    "xla_backend_optimization_level": 1,
}


def by_rows(tile: Any, carry: Carry) -> tuple[Any, Any]:
    """How each array is sharded."""
    tile, carry = jax.tree.map(lambda one: PartitionSpec(*[None] * (one.ndim - 1), ROWS), (tile, carry))
    if carry.mean_fields is not None:
        carry = eqx.tree_at(lambda specs: specs.mean_fields, carry, PartitionSpec())
    return tile, carry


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


def _joined(batch: jax.Array) -> jax.Array:
    return jax.lax.all_gather(batch, ROWS, axis=batch.ndim - 1, tiled=True)


class Programs(NamedTuple):
    build: Callable[..., Any]
    advance: Callable[..., Any]
    add: Callable[..., Any]
    read: Callable[..., Any]


@functools.cache
def programs(platform: str) -> Programs:
    """For the host to call. XLA's options come and go with its releases, so they are tried first."""
    jit = functools.partial(jax.jit, compiler_options=_QUICK_TO_COMPILE if platform == "cpu" else None)
    try:
        jit(lambda: None).lower().compile()
    except jax.errors.JaxRuntimeError:
        jit = functools.partial(jax.jit)
    add = functools.partial(jax.tree.map, jnp.add)
    return Programs(jit(propagate.build), jit(advance_on, static_argnums=0), jit(add), jit(propagate.read))


def program_text(engine: Engine, stepping: Stepping, leg: Leg, tile: Any, carry: Carry) -> str:
    """The program that takes one leg, with all its shapes and constants. Equal texts compute the same.

    An interaction that calls back into Python may do anything there, so its text equals no other.
    """
    text = _whole_leg.lower(engine, stepping, leg, tile, carry).as_text()
    return text + uuid.uuid4().hex if re.search(r"custom_call @\w*callback", text) else text


@jax.jit
def _whole_leg(engine: Engine, stepping: Stepping, leg: Leg, tile: Any, carry: Carry) -> Any:
    built, amplitudes = propagate.build(engine, stepping, leg)
    carry, sums = propagate.advance(built, stepping, tile, carry)
    return carry, propagate.read(engine, stepping, leg, amplitudes, sums)
