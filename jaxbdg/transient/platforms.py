"""Control flow in two forms, of which one is chosen when a program is lowered, so that the same function suits both.

A CPU skips what is not needed, and loops to keep its program short. On a GPU a branch would make the host wait, and
each turn of a loop costs launches, so it computes everything in a straight line.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxbdg._util.arrays import AnyArray

T = TypeVar("T")
_IN_A_GRAPH = 16  # turns. More would need fewer launches, and take longer to compile.


def when(is_needed: Bool[AnyArray, ""], function: Callable[[], T], otherwise: T) -> T:
    """`function()` if it `is_needed`, and else `otherwise`."""
    function = jax.jit(function)  # is traced once for both forms
    return jax.lax.platform_dependent(
        cpu=lambda: jax.lax.cond(is_needed, function, lambda: otherwise),
        default=lambda: jax.tree.map(lambda new, old: jnp.where(is_needed, new, old), function(), otherwise),
    )


def map_needed(function: Callable[[Any], T], is_needed: Bool[AnyArray, " count"], stack: Any) -> T:
    """Maps over the leading axis of `stack`. Results that are not needed may be 0."""
    function = jax.jit(function)

    @functools.partial(jax.checkpoint, prevent_cse=False)  # recomputing is cheaper to compile than keeping
    def one_if_needed(pair: tuple[Array, Any]) -> T:
        return jax.lax.cond(pair[0], function, lambda item: zeros_like_result(function, item), pair[1])

    return jax.lax.platform_dependent(
        stack, cpu=lambda stack: jax.lax.map(one_if_needed, (is_needed, stack)), default=jax.vmap(function)
    )


def short_scan(step: Callable[[T, Any], tuple[T, Any]], first: T, stack: Any, reverse: bool = False) -> tuple[T, Any]:
    """`lax.scan` over turns that do little. A GPU takes many of them as one CUDA graph."""
    step = jax.jit(step)  # is traced once for both forms
    looped = functools.partial(jax.lax.scan, step, reverse=reverse)
    unrolled = functools.partial(
        jax.lax.scan, lambda carry, given: step(carry, sliced_in_graph(given)), reverse=reverse, unroll=_IN_A_GRAPH
    )
    return jax.lax.platform_dependent(first, stack, cpu=looped, default=unrolled)


def sliced_in_graph(given: T) -> T:
    """What a scan hands to one turn, or takes from it, unchanged.

    On a GPU the host copies each plain slice with a launch of its own and, from JAX 0.11 on, launches each product that
    reads one. Times a 1 that XLA cannot see through, a slice is a kernel in the CUDA graph of the turn.
    """

    def scaled(given: T) -> T:
        unity = jax.lax.optimization_barrier(jnp.ones((), bool))
        return jax.tree.map(lambda leaf: leaf * unity.astype(leaf.dtype), given)

    return jax.lax.platform_dependent(given, cpu=lambda given: given, default=scaled)


def zeros_like_result(function: Callable[..., T], *arguments: Any) -> T:
    """Zeros in the shapes that `function(*arguments)` would return."""
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(function, *arguments))
