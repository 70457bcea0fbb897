"""Solves with a banded matrix, at a cost linear in its size. It is cut into slabs of rows, and a dense one is one slab.

Slab k has the equation L_k x_k-1 + D_k x_k + U_k x_k+1 = r_k. Eliminating forward turns D_k into

    S_k = D_k - L_k S_k-1⁻¹ U_k-1.

The Hermitian part of 1 + iδH is positive, so the slabs need no pivoting among themselves.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex

from jaxbdg._util import dense
from jaxbdg._util.arrays import AnyArray
from jaxbdg.transient.linalg import Vectors, apply
from jaxbdg.transient.platforms import short_scan


class Factorisation(NamedTuple):
    """Slab k of the solution is inverse @ rhs + from_before @ (tail of k - 1) + from_after @ (head of k + 1)."""

    inverse: Complex[Array, "slabs size size"]
    from_before: Complex[Array, "slabs size width"]
    from_after: Complex[Array, "slabs size width"]


def factorise(band: Complex[Array, "slabs size band"]) -> Factorisation:
    """The inverses S_k⁻¹ of a band, each of whose slabs holds D_k with `width` columns of L_k and U_k beside it."""
    size, width = band.shape[1], (band.shape[2] - band.shape[1]) // 2
    if not width:
        return Factorisation(dense.inverse(band[0])[None], band[..., :0], band[..., :0])

    def eliminate(fill: Array, rows: Array) -> tuple[Array, Factorisation]:
        before, square, after = jnp.split(rows, [width, width + size], axis=1)
        inverse = dense.inverse(square.at[:, :width].add(before @ fill))
        slab = Factorisation(inverse, -inverse @ before, -inverse @ after)
        return slab.from_after[-width:], slab

    return jax.lax.scan(eliminate, jnp.zeros((width, width), band.dtype), band)[1]


def solve(factorisation: Factorisation, vectors: Vectors) -> Vectors:
    """The solution for each of the `vectors` as the right-hand side: one sweep forward, and one back."""
    inverse, from_before, from_after = factorisation
    slabs, size, width = from_before.shape
    if not width:
        return apply(inverse[0], vectors)

    def forward(tail: AnyArray, slab: tuple[Array, Array, AnyArray]) -> tuple[AnyArray, AnyArray]:
        inverse, from_before, rhs = slab
        solved = apply(jnp.hstack([inverse, from_before]), jnp.concatenate([rhs, tail]))
        return solved[-width:], solved

    def backward(head: AnyArray, slab: tuple[Array, AnyArray]) -> tuple[AnyArray, AnyArray]:
        solved = slab[1] + apply(slab[0], head)
        return solved[:width], solved

    nothing: AnyArray = jnp.zeros_like(vectors[:width])
    by_slab = vectors.reshape(slabs, size, *vectors.shape[1:])
    by_slab = short_scan(forward, nothing, (inverse, from_before, by_slab))[1]
    return short_scan(backward, nothing, (from_after, by_slab), reverse=True)[1].reshape(vectors.shape)
