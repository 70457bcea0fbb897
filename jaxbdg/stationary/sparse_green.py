"""Sparse solves with z - H - V† Σ V, whose cost grows far more slowly than the cube of the center's size."""

from typing import Any

import numpy as np
import scipy
from jaxtyping import Complex, Int

from jaxbdg._util.sparse import Matrix

_PIVOT = 0.01  # of the largest entry in its column: a smaller diagonal one is passed over, which costs some sparsity
_FEW = 0.1  # of the diagonal: if more of it is that small, as at half filling, the symmetric order would be lost
_THIN = {"panel_size": 2, "relax": 1}  # SuperLU's own blocks take twice as long on a lattice


def factorised(
    hamiltonians: list[Matrix], touched: Int[np.ndarray, " a"], z: complex, embedded: Complex[np.ndarray, "a a"]
) -> Any:
    """SciPy's LU of z - H - V† Σ V. Its `solve(b)` is G b, and its `solve(b, "H")` is G† b.

    H is the sum of the `hamiltonians`, which are in the COO format, and V† Σ V is `embedded` on the `touched` orbitals.
    """
    diagonal, (left, right) = np.arange(hamiltonians[0].shape[0]), np.nonzero(embedded)
    parts = [(diagonal, diagonal, np.full(len(diagonal), z)), (touched[left], touched[right], -embedded[left, right])]
    rows, columns, values = map(np.concatenate, zip(*parts, *((own.row, own.col, -own.data) for own in hamiltonians)))
    matrix = scipy.sparse.csc_array((values, (rows, columns)), hamiltonians[0].shape)
    if np.mean(np.abs(matrix.diagonal()) < _PIVOT * np.abs(matrix.data).max()) > _FEW:
        return scipy.sparse.linalg.splu(matrix, **_THIN)
    return scipy.sparse.linalg.splu(matrix, "MMD_AT_PLUS_A", _PIVOT, options={"SymmetricMode": True}, **_THIN)
