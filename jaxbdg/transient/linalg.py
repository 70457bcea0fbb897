"""Complex linear algebra on real arrays, which a CPU multiplies several times faster.

A batch of complex vectors is an array (size, 2, rows) of real and imaginary parts. The rows of the batch lie along
the last axis, so that all of them go through one matrix product.
"""

import functools
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact

from jaxbdg._util import dense
from jaxbdg._util.arrays import AnyArray, namespace

Batch: TypeAlias = Float[AnyArray, "_ 2 _"]  # (size, 2, rows), where the sizes may differ within a signature
Vectors: TypeAlias = Batch | Complex[AnyArray, "_ _"]  # the rows, or else the few columns of a basis
_THIN = 4  # columns: a matrix with no more is applied as a sum, which fuses with its neighbours
_TINY = 2**10  # multiplications: a smaller product is faster as one sum than as a call for each matrix of a batch
_WORTH_PACKING = 2**15  # multiplications: a smaller product gains less than packing it costs to compile


def pack(vectors: Complex[AnyArray, "... rows"]) -> Float[AnyArray, "... 2 rows"]:
    """Complex columns as a batch."""
    return namespace(vectors).stack([vectors.real, vectors.imag], axis=-2)


def unpack(batch: Float[AnyArray, "... 2 rows"]) -> Complex[Array, "... rows"]:
    """A batch as complex columns."""
    return jax.lax.complex(batch[..., 0, :], batch[..., 1, :])


def real_form(matrix: Complex[AnyArray, "*batch m n"]) -> Float[AnyArray, "*batch m 2 n 2"]:
    """The real matrix [[Re, -Im], [Im, Re]] of each entry, which acts on a batch as the complex one does."""
    return namespace(matrix).stack([pack(matrix), pack(1j * matrix)], axis=-1)


@jax.jit
def apply_real(matrix: Float[AnyArray, "m 2 n 2"], batch: Batch) -> Batch:
    """The product of a matrix in its real form with a batch.

    A GPU takes it as a complex product, which XLA leaves to cuBLAS. For real ones it writes kernels of its own, and
    fails to compile some of those of a gradient.
    """
    return jax.lax.platform_dependent(
        matrix, batch, cpu=_real_product, default=lambda matrix, batch: pack(unpack(matrix[..., 0]) @ unpack(batch))
    )


def _real_product(matrix: Float[AnyArray, "m 2 n 2"], batch: Batch) -> Batch:
    """A CPU's form of `apply_real`. Under `vmap` the rows stay one wide matrix."""
    (m, _, n, _), rows = matrix.shape, batch.shape[-1]
    to_each_row = jax.vmap(jnp.matmul, in_axes=(None, 1), out_axes=1)
    return to_each_row(matrix.reshape(2 * m, 2 * n), batch.reshape(2 * n, rows)).reshape(m, 2, rows)


def apply(matrix: Complex[AnyArray, "m n"], vectors: Vectors) -> Vectors:
    """The product of a complex matrix with vectors in either form, which it keeps."""
    if not jnp.iscomplexobj(vectors):
        return apply_real(real_form(matrix), vectors)
    if 0 < len(vectors) <= _THIN:
        return functools.reduce(jnp.add, (matrix[:, k, None] * vectors[None, k] for k in range(len(vectors))))
    if matrix.size * vectors.shape[-1] < _WORTH_PACKING:
        return matrix @ vectors
    return _large_product(matrix, vectors)


@jax.jit
def _large_product(left: Complex[AnyArray, "m n"], right: Complex[AnyArray, "n k"]) -> Complex[Array, "m k"]:
    """A complex product, which a CPU takes as one real product."""

    def as_real(left: Array, right: Array) -> Array:
        return unpack(_real_product(real_form(left), pack(right)))

    return jax.lax.platform_dependent(left, right, cpu=as_real, default=jnp.matmul)


@jax.jit
def product(left: Inexact[AnyArray, "m n"], right: Inexact[AnyArray, "n k"]) -> Inexact[AnyArray, "m k"]:
    """That of two complex matrices, or of two real ones, which a GPU takes as complex: see `apply_real`."""
    if jnp.iscomplexobj(right):
        return apply(left, right)
    return jax.lax.platform_dependent(left, right, cpu=jnp.matmul, default=lambda a, b: ((a + 0j) @ (b + 0j)).real)


def small_product(left: Complex[AnyArray, "m n"], right: Complex[AnyArray, "n k"]) -> Complex[Array, "m k"]:
    """The product of two complex matrices, in the form that is quickest to compile and to map over many small ones."""
    if left.size * right.shape[1] < _TINY:
        return jnp.sum(left[:, :, None] * right[None], axis=1)
    return jnp.asarray(apply(left, right))


def small_solve(matrix: Complex[AnyArray, "n n"], sources: Complex[AnyArray, "n k"]) -> Complex[Array, "n k"]:
    """matrix⁻¹ @ sources, without a call to a library for a dot."""
    return small_product(dense.inverse(matrix), sources) if len(matrix) <= 2 else dense.solve(matrix, sources)


def scale(factors: Complex[AnyArray, " size"], vectors: Vectors) -> Vectors:
    """diag(factors) @ vectors, in either form."""
    return factors[:, None] * vectors if jnp.iscomplexobj(vectors) else multiply(pack(factors[:, None]), vectors)


def as_complex(vectors: Vectors) -> Complex[Array, "size columns"]:
    """Vectors in either form as complex columns."""
    return jnp.asarray(vectors) if jnp.iscomplexobj(vectors) else unpack(vectors)


def multiply(
    first: Float[AnyArray, "... 2 #rows"], second: Float[AnyArray, "... 2 #rows"]
) -> Float[Array, "... 2 rows"]:
    """The elementwise complex product, with broadcasting."""
    real, imaginary = first[..., :1, :], first[..., 1:, :]
    signs = jnp.array([-1, 1], first.dtype).reshape((1,) * (first.ndim - 2) + (2, 1))
    return real * second + imaginary * signs * second[..., ::-1, :]
