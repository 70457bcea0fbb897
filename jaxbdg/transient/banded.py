"""Solves with a banded matrix, at a cost linear in its size. It is cut into slabs of rows, and a dense one is one slab.

The Hermitian part of 1 + iδH is positive, so the slabs need no pivoting among themselves.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Int

from jaxbdg.transient.linalg import Vectors, apply


class Factorisation(NamedTuple):
    """Slab k of the solution is inverse @ rhs + from_before @ (tail of k - 1) + from_after @ (head of k + 1)."""

    inverse: Complex[Array, "slabs size size"]
    from_before: Complex[Array, "slabs size width"]
    from_after: Complex[Array, "slabs size width"]


def factorise(band: Complex[Array, "slabs size size+2*width"]) -> Factorisation:
    """Each slab holds its square on the diagonal, with `width` columns on either side."""
    size, width = band.shape[1], (band.shape[2] - band.shape[1]) // 2
    if not width:
        return Factorisation(_invert(band[0])[None], band[..., :0], band[..., :0])

    def eliminate(fill: Array, rows: Array) -> tuple[Array, Factorisation]:
        before, square, after = jnp.split(rows, [width, width + size], axis=1)
        inverse = _invert(square.at[:, :width].add(before @ fill))
        slab = Factorisation(inverse, -inverse @ before, -inverse @ after)
        return slab.from_after[-width:], slab

    return jax.lax.scan(eliminate, jnp.zeros((width, width), band.dtype), band)[1]


def refactorise(known: Complex[Array, "1 size size"], matrix: Array, varying: Int[Array, " few"]) -> Factorisation:
    """Woodbury's formula, for a dense matrix that differs from the known one only among a few orbitals."""
    found, among = factorise(known), jnp.ix_(varying, varying)
    (inverse,), change = found.inverse, matrix[0][among] - known[0][among]
    middle = apply(change, _invert(jnp.eye(len(varying), dtype=change.dtype) + apply(inverse[among], change)))
    return found._replace(inverse=(inverse - apply(inverse[:, varying], apply(middle, inverse[varying])))[None])


def _invert(matrix: Complex[Array, "size size"]) -> Complex[Array, "size size"]:
    """A dot's matrix is inverted in closed form, because a library call cannot enter a CUDA graph."""
    if len(matrix) != 2:
        return jnp.linalg.inv(matrix)
    adjugate = jnp.trace(matrix) * jnp.eye(2, dtype=matrix.dtype) - matrix
    return adjugate / (matrix[0, 0] * matrix[1, 1] - matrix[0, 1] * matrix[1, 0])


def solve(factorisation: Factorisation, vectors: Vectors) -> Vectors:
    inverse, from_before, from_after = factorisation
    slabs, size, width = from_before.shape
    if not width:
        return apply(inverse[0], vectors)

    def forward(tail: Array, slab: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        inverse, from_before, rhs = slab
        found = apply(jnp.hstack([inverse, from_before]), jnp.concatenate([rhs, tail]))
        return found[-width:], found

    def backward(head: Array, slab: tuple[Array, Array]) -> tuple[Array, Array]:
        found = slab[1] + apply(slab[0], head)
        return found[:width], found

    nothing = jnp.zeros_like(vectors[:width])
    pieces = vectors.reshape(slabs, size, *vectors.shape[1:])
    pieces = jax.lax.scan(forward, nothing, (inverse, from_before, pieces))[1]
    return jax.lax.scan(backward, nothing, (from_after, pieces), reverse=True)[1].reshape(vectors.shape)
