"""What the solver can learn of a `vmap` around it, and how it spreads that over devices."""

import functools
from collections.abc import Sequence

import jax
from jax.custom_batching import custom_vmap
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Shaped

from jaxbdg._util.arrays import AnyArray, is_traced


def mapped_sizes(value: Shaped[AnyArray, "..."]) -> list[int]:
    """The sizes of the maps over `value`, the innermost first. One around a `jit` comes too late to be seen."""
    sizes: list[int] = []

    @custom_vmap
    def note(value: jax.Array) -> jax.Array:
        return value

    @note.def_vmap
    def _(size: int, _: Sequence[bool], value: jax.Array) -> tuple[jax.Array, bool]:
        sizes.append(size)
        return note(value), True

    if is_traced(value):
        note(jax.lax.stop_gradient(value))
    return sizes


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def shard_mapped_axis(value: jax.Array, device_mesh: Mesh) -> jax.Array:
    """The same value. Under `vmap`, each device takes a part of the batch, and so of all that is computed from it."""
    same = custom_vmap(lambda value: value)
    sharding = NamedSharding(device_mesh, PartitionSpec(*device_mesh.axis_names))
    same.def_vmap(lambda _, __, batch: (jax.lax.with_sharding_constraint(batch, sharding), True))
    return same(value)


@shard_mapped_axis.defjvp
def _(device_mesh: Mesh, values: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[jax.Array, jax.Array]:
    return shard_mapped_axis(values[0], device_mesh), tangents[0]
