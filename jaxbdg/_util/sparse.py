"""Matrices that may be dense or sparse, as those of a junction's center are."""

from typing import Any, TypeAlias

import numpy as np
import scipy
from jaxtyping import Int

Matrix: TypeAlias = Any  # an array, or one of SciPy's sparse arrays. SciPy has no type for them before it is loaded.


def is_sparse(matrix: Matrix) -> bool:
    return hasattr(matrix, "tocsr")


def to_dense(matrix: Matrix) -> Any:
    """A sparse matrix as an array. Anything else stays what it is."""
    return matrix.toarray() if is_sparse(matrix) else matrix


def to_sparse(matrix: Matrix) -> Matrix:
    """A matrix as a sparse one. SciPy's own conversion of an array takes several times as long."""
    if is_sparse(matrix):
        return matrix
    rows, columns = np.divmod(np.flatnonzero(matrix != 0), matrix.shape[1])
    return scipy.sparse.csr_array((matrix[rows, columns], (rows, columns)), matrix.shape)


def nonzeros(matrix: Matrix) -> tuple[Int[np.ndarray, " entries"], Int[np.ndarray, " entries"], np.ndarray]:
    """The row, the column and the value of each entry that is not 0, row by row."""
    entries = scipy.sparse.coo_array(to_sparse(matrix), copy=True)
    entries.sum_duplicates()
    order = np.lexsort((entries.col, entries.row))
    order = order[entries.data[order] != 0]
    return entries.row[order].astype(int), entries.col[order].astype(int), entries.data[order]


def listed(matrix: Matrix) -> list[tuple[int, int, complex]]:
    """The same as a list of (row, column, value)."""
    return list(zip(*(array.tolist() for array in nonzeros(matrix))))


def has_entries(matrix: Matrix) -> bool:
    """Whether any entry is not 0."""
    return bool(matrix.count_nonzero() if is_sparse(matrix) else matrix.any())


def as_leaves(matrix: Any) -> Any:
    """A sparse matrix as a list of arrays, from which a digest can be taken. Anything else stays what it is."""
    return [matrix.shape, *nonzeros(matrix)] if is_sparse(matrix) else matrix


def pattern(size: int, places: list[tuple[Any, Any]]) -> Matrix:
    """The symmetric sparse matrix that is True on its diagonal, and at each of these (rows, columns)."""
    rows, columns = (np.concatenate([np.arange(size), *map(np.ravel, indices)]) for indices in zip(*places))
    once = scipy.sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), (size, size))
    return once + once.T


def band_order(joined: Matrix) -> tuple[Int[np.ndarray, " size"], int]:
    """An order of the basis that gathers a symmetric pattern near the diagonal, and the bandwidth that it leaves."""
    order = scipy.sparse.csgraph.reverse_cuthill_mckee(joined, symmetric_mode=True).astype(int)
    place, (rows, columns) = np.argsort(order), joined.nonzero()
    return order, int(np.abs(place[rows] - place[columns]).max(initial=0))
