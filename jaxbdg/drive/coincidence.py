"""Refuses a second derivative by the distance between two jumps that coincide.

There is none. Whether A is switched before B or after it, the result has the same slope in their distance d, but its
term in d² holds the commutator [A, B] with either sign. The steps cannot follow one side either, because both jumps
share the end of one cell. Jumps that move together, as those of two leads with one switching time, keep d = 0 and
are not affected.

Values and first derivatives pay nothing for this check. It enters a program only when that is differentiated twice.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxbdg._util.callbacks import ask_host

_TOGETHER = 1e-6  # of the fastest jump's speed: two whose speeds differ by less move as one, up to rounding
_DIGITS = 9  # of a time in the message, which hides the tiny delay of each pulse


@jax.custom_jvp
def without_curvature(times: Float[Array, " jumps"], is_merged: Bool[Array, " jumps"]) -> Float[Array, " jumps"]:
    """The ascending `times`, unchanged. `is_merged` marks those that coincide with the one before, or with t = 0."""
    return times


@without_curvature.defjvp
def _first_derivative(values: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """The identity, written with a slope whose own derivative can then object."""
    return without_curvature(*values), _slope(*values) * tangents[0]


@jax.custom_jvp
def _slope(times: Float[Array, " jumps"], is_merged: Bool[Array, " jumps"]) -> Float[Array, " jumps"]:
    """The derivative of `without_curvature`, which is 1."""
    return jnp.ones_like(times)


@_slope.defjvp
def _second_derivative(values: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """The slope's derivative: 0, or an error. Only forward mode knows whether merged jumps really part."""
    times, is_merged = jax.lax.stop_gradient(values)

    def checked(is_parting: Array, like: Array) -> Array:
        shape = jax.ShapeDtypeStruct(like.shape, like.dtype)
        return ask_host(_zeros_or_refusal, shape, times, is_merged & is_parting)

    def forward(_: object, speeds: Array) -> Array:
        return checked(jnp.abs(jnp.diff(speeds, prepend=0)) > _TOGETHER * jnp.abs(speeds).max(), speeds)

    def reverse(_: object, cotangents: Array) -> Array:
        return checked(is_merged, cotangents)

    # This is JAX's public way to give a linear map a transpose of its own that also works under `vmap`.
    return _slope(*values), jax.lax.custom_linear_solve(lambda speeds: speeds, tangents[0], forward, reverse)


def _zeros_or_refusal(
    times: Float[np.ndarray, " jumps"], is_parting: Bool[np.ndarray, " jumps"]
) -> Float[np.ndarray, " jumps"]:
    """Runs on the host, and raises for the first jump that would part from the one before it."""
    if is_parting.any():
        raise ValueError(
            f"The jump at t = {round(float(times[is_parting][0]), _DIGITS):g} coincides with another one, or with the "
            "start, so there is no second derivative by its time. Move them apart, or give them one switching time "
            "and take the outer derivative with jax.hessian or jax.jacfwd."
        )
    return np.zeros_like(times)
