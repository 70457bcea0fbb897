"""Solves and factorisations of dense matrices, or of stacks of them, in NumPy or under any transformation of JAX.

They stand in for `jax.numpy.linalg`, which can hang on a CPU. There jaxlib 0.10.0 to 0.11.0 shares a large stack out
among XLA's threads, and lets the thread that asked wait for them. If as many stacks are due at once as there are
threads, all of them wait for ever: on two cores, the two solves of a derivative are enough. A small stack is done on
the spot. So each stack, and each `vmap` around it, becomes a loop over small pieces. A GPU takes it whole, and so does
a later jaxlib.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib.version
import numpy as np
import scipy
from jaxtyping import Array, Inexact

from jaxbdg._util.arrays import AnyArray, constant, dagger, is_traced

MAY_HANG = jaxlib.version.__version_info__ <= (0, 11, 0)
# The work of a piece, of which a matrix of size n is n³. jaxlib 0.10 shares out from 200,000 / 3 on.
_PIECE = 2**16
_EIGENVALUES = 4  # times as much work, by its count
_HALVINGS, _ORDER = 16, 7  # of an exponent, and of its series. They leave only rounding up to a norm of 1,000.
_product = functools.partial(jnp.matmul, precision="highest")
_by_lower = functools.partial(jax.lax.linalg.triangular_solve, left_side=True, lower=True, unit_diagonal=True)
_by_upper = functools.partial(jax.lax.linalg.triangular_solve, left_side=True, lower=False)


def solve(matrices: Inexact[AnyArray, "... n n"], sources: Inexact[AnyArray, "... n k"]) -> Any:
    """matrices⁻¹ @ sources. The axes before the last two are broadcast."""
    if not is_traced(matrices, sources):
        return np.linalg.solve(matrices, sources)
    return _solve(matrices, sources)


def inverse(matrices: Inexact[AnyArray, "... n n"]) -> Any:
    """The inverse of each matrix.

    Up to a dot's 2 x 2 it is written out. That is several times faster, and a library call cannot enter a CUDA graph.
    """
    size = matrices.shape[-1]
    if size != 2:
        return 1 / matrices if size == 1 else solve(matrices, np.eye(size, dtype=matrices.dtype))
    determinant = matrices[..., 0, 0] * matrices[..., 1, 1] - matrices[..., 0, 1] * matrices[..., 1, 0]
    return matrices[..., ::-1, ::-1].mT * np.array([[1, -1], [-1, 1]], matrices.dtype) / determinant[..., None, None]


def orthonormalising(overlaps: Inexact[AnyArray, "... n n"]) -> Inexact[Array, "... n n"]:
    """The lower triangular W with W S W† = 1, for positive overlaps S. It is the inverse of Cholesky's factor."""
    return jnp.vectorize(_orthonormalising, signature="(n,n)->(n,n)")(overlaps)


def eigenstates(matrices: Inexact[AnyArray, "... n n"]) -> tuple[Any, Any]:
    """The ascending eigenvalues of Hermitian matrices, and their eigenvectors as columns. They carry no derivatives."""
    if not is_traced(matrices := constant(matrices)):
        return np.linalg.eigh(matrices)
    of_one = _in_pieces(lambda matrix: tuple(jnp.linalg.eigh(matrix)), _EIGENVALUES * matrices.shape[-1] ** 3)
    return jnp.vectorize(of_one, signature="(n,n)->(n),(n,n)")(matrices)


def unitary(angle: Inexact[AnyArray, "n n"]) -> Any:
    """exp(i angle) for a Hermitian matrix. A traced one takes no solve: its root comes from a series, and is squared.

    What is carried is E = exp(X) - 1, which keeps its digits, and becomes 2E + E² for twice the exponent.
    """
    if not is_traced(angle):
        return scipy.linalg.expm(1j * angle)
    small, one = 1j * angle / 2**_HALVINGS, np.eye(len(angle))
    root = jax.lax.fori_loop(0, _ORDER, lambda k, rest: _product(small, one + rest) / (_ORDER - k), 0 * small)
    return one + jax.lax.fori_loop(0, _HALVINGS, lambda _, half: 2 * half + _product(half, half), root)


@jax.jit
@functools.partial(jnp.vectorize, signature="(n,n),(n,k)->(n,k)")
def _solve(matrix: Inexact[Array, "n n"], sources: Inexact[Array, "n k"]) -> Inexact[Array, "n k"]:
    """One factorisation serves the solution and all its derivatives."""
    kind, (size, columns) = jnp.result_type(matrix, sources), sources.shape
    matrix, sources = matrix.astype(kind), sources.astype(kind)
    factors, _, order = _in_pieces(jax.lax.linalg.lu, size**3)(constant(matrix))

    def substitute(function: Callable[..., Array], _: Any, sources: Array) -> Array:
        return _in_pieces(function, size**2 * max(size, columns))(factors, order, sources)

    solvers = (functools.partial(substitute, function) for function in (_substituted, _substituted_in_transpose))
    return jax.lax.custom_linear_solve(functools.partial(_product, matrix), sources, *solvers)


def _substituted(factors: Array, order: Array, sources: Array) -> Array:
    """A⁻¹ @ sources, where A[order] = L U, and the `factors` hold both triangles."""
    return _by_upper(factors, _by_lower(factors, sources[order]))


def _substituted_in_transpose(factors: Array, order: Array, sources: Array) -> Array:
    """The same for the transpose of A."""
    return _by_lower(factors, _by_upper(factors, sources, transpose_a=True), transpose_a=True)[jnp.argsort(order)]


@jax.custom_jvp
def _orthonormalising(overlaps: Inexact[Array, "n n"]) -> Inexact[Array, "n n"]:
    return _in_pieces(lambda own: jnp.linalg.inv(jnp.linalg.cholesky(own)), len(overlaps) ** 3)(overlaps)


@_orthonormalising.defjvp
def _orthonormalising_change(primals: tuple[Array], changes: tuple[Array]) -> tuple[Array, Array]:
    """dW = -X W, where X is lower triangular, and X + X† = W dS W†."""
    factor, (change,) = _orthonormalising(*primals), changes
    turned = _product(_product(factor, (change + dagger(change)) / 2), dagger(factor))
    return factor, -_product(jnp.tril(turned) - jnp.diag(jnp.diagonal(turned)) / 2, factor)


def _in_pieces(function: Callable[..., Any], work: int) -> Callable[..., Any]:
    """The function, each of whose calls to LAPACK has so much `work`, in a form that no `vmap` makes too large.

    Each `vmap` multiplies the work by its count. The one that would take it beyond `_PIECE` becomes a loop on a CPU,
    and so do all around that one. The result has no reverse derivative, so callers give it their own rule.
    """
    if not MAY_HANG:
        return function
    guarded = jax.custom_batching.custom_vmap(function)

    @guarded.def_vmap
    def mapped(count: int, is_mapped: list[bool], *arguments: Array) -> tuple[Any, Any]:
        whole = jax.vmap(function, [0 if own else None for own in is_mapped])
        at_once = max(1, _PIECE // max(work, 1))
        if count <= at_once:
            results = _in_pieces(whole, count * work)(*arguments)
        else:
            looped = functools.partial(_looped, whole, is_mapped, count, at_once)
            either = functools.partial(jax.lax.platform_dependent, cpu=looped, default=whole)
            results = _in_pieces(lambda *own: either(*own), _PIECE)(*arguments)
        return results, jax.tree.map(lambda _: True, results)

    return guarded


def _looped(whole: Callable[..., Any], is_mapped: list[bool], count: int, at_once: int, *arguments: Array) -> Any:
    """`whole(*arguments)`, for at most `at_once` of the `count` entries at a time. The last piece may repeat some."""
    pieces = -(-count // at_once)
    size = -(-count // pieces)

    def add_piece(k: Array, results: Any) -> Any:
        start = jnp.minimum(k * size, count - size)
        cut = functools.partial(jax.lax.dynamic_slice_in_dim, start_index=start, slice_size=size)
        piece = whole(*(cut(own) if is_cut else own for own, is_cut in zip(arguments, is_mapped)))
        return jax.tree.map(lambda old, new: jax.lax.dynamic_update_slice_in_dim(old, new, start, 0), results, piece)

    return jax.lax.fori_loop(0, pieces, add_piece, jax.tree.map(jnp.zeros_like, jax.eval_shape(whole, *arguments)))
