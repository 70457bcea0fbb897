"""Solves with a banded matrix, at a cost linear in its size. A dense matrix is the case of one block.

The Hermitian part of 1 + iδH is positive, so the blocks need no pivoting among themselves.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex

from jaxbdg.dynamics.packed import Batch, apply


class Factors(NamedTuple):
    """Block k of the solution is inverse @ rhs + from_before @ (tail of k - 1) + from_after @ (head of k + 1)."""

    inverse: Complex[Array, "blocks size size"]
    from_before: Complex[Array, "blocks size width"]
    from_after: Complex[Array, "blocks size width"]


def factorise(band: Complex[Array, "blocks size size+2*width"]) -> Factors:
    """Each block of rows holds its diagonal block, with `width` columns on either side."""
    size, width = band.shape[1], (band.shape[2] - band.shape[1]) // 2
    if not width:
        return Factors(jnp.linalg.inv(band), band[..., :0], band[..., :0])

    def eliminate(fill: Array, rows: Array) -> tuple[Array, Factors]:
        before, block, after = jnp.split(rows, [width, width + size], axis=1)
        inverse = jnp.linalg.inv(block.at[:, :width].add(before @ fill))
        factors = Factors(inverse, -inverse @ before, -inverse @ after)
        return factors.from_after[-width:], factors

    return jax.lax.scan(eliminate, jnp.zeros((width, width), band.dtype), band)[1]


def solve(factors: Factors, batch: Batch) -> Batch:
    blocks, size, width = factors.from_before.shape
    if not width:
        return apply(factors.inverse[0], batch)

    def forward(tail: Array, block: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        inverse, from_before, rhs = block
        found = apply(jnp.hstack([inverse, from_before]), jnp.concatenate([rhs, tail]))
        return found[-width:], found

    def backward(head: Array, block: tuple[Array, Array]) -> tuple[Array, Array]:
        found = block[1] + apply(block[0], head)
        return found[:width], found

    nothing = jnp.zeros_like(batch[:width])
    pieces = batch.reshape(blocks, size, *batch.shape[1:])
    pieces = jax.lax.scan(forward, nothing, (factors.inverse, factors.from_before, pieces))[1]
    return jax.lax.scan(backward, nothing, (factors.from_after, pieces), reverse=True)[1].reshape(batch.shape)
