"""The choices that a run makes only when it is differentiated: its mode, and finer steps.

The derivative by one number is carried forward, whichever mode the caller asks for. Reverse mode pays from two
parameters on. For one, a scan that carries the derivative along compiles in half the time, runs faster, and keeps
nothing. All that is left to transpose is a product with the slope.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxbdg._util.arrays import is_traced

T = TypeVar("T")


def call_in_cheaper_mode(function: Callable[[Any], T], parameters: Any) -> T:
    """`function(parameters)`, with a forward derivative if just one real number is traced among the parameters.

    The function must hold no tracers of its own.
    """
    traced = [leaf for leaf in jax.tree.leaves(parameters) if is_traced(leaf)]
    if len({id(leaf) for leaf in traced}) != 1 or traced[0].ndim or jnp.iscomplexobj(traced[0]):
        return function(parameters)
    fixed, structure = jax.tree.flatten(parameters)
    fixed = [None if is_traced(leaf) else leaf for leaf in fixed]

    @jax.enable_x64(True)  # under `grad(jit(f))` it is traced again, after the solver has returned
    def of_number(number: jax.Array) -> T:
        return function(jax.tree.unflatten(structure, [number if leaf is None else leaf for leaf in fixed]))

    def with_slope(number: jax.Array) -> tuple[T, T]:
        return jax.jvp(of_number, (number,), (jnp.ones_like(number),))

    def with_tangent(values: tuple[jax.Array], tangents: tuple[jax.Array]) -> tuple[T, T]:
        value, slope = _as_one_call(with_slope)(*values)
        return value, jax.tree.map(lambda of_output: of_output * tangents[0], slope)

    forward = jax.custom_jvp(of_number)
    forward.defjvp(with_tangent)
    return forward(traced[0])


def call_unless_differentiated(function: Callable[[Any], T], careful: Callable[[Any], T], parameters: Any) -> T:
    """`function(parameters)`, or under a derivative `careful(parameters)`. Neither may hold tracers of its own."""
    traced, fixed = eqx.partition(parameters, is_traced)

    def of_traced(chosen: Callable[[Any], T]) -> Callable[[Any], T]:
        return jax.enable_x64(True)(lambda traced: chosen(eqx.combine(traced, fixed)))

    either = jax.custom_jvp(of_traced(function))
    either.defjvp(lambda values, tangents: jax.jvp(of_traced(careful), values, tangents))
    return either(traced)


def _as_one_call(function: Callable[[jax.Array], T]) -> Callable[[jax.Array], T]:
    """The same function, which reverse mode does not spend time on searching for linear parts."""
    whole = jax.custom_jvp(function)
    whole.defjvp(lambda values, tangents: jax.jvp(function, values, tangents))
    return whole
