"""Sparse solves with z - H - V† Σ V, whose cost grows far more slowly than the cube of the center's size."""

from typing import Any

import numpy as np
import scipy
from jaxtyping import Complex

from jaxbdg._util.sparse import Matrix, to_sparse

_PIVOT = 0.01  # of the largest entry in its column: a smaller diagonal one is passed over, which costs some sparsity
_FEW = 0.1  # of the diagonal: if more of it is that small, as at half filling, the symmetric order would be lost


def factorised(hamiltonian: Matrix, contacts: Matrix, z: complex, sigma: Complex[np.ndarray, "M M"]) -> Any:
    """SciPy's LU of z - H - V† Σ V. Its `solve(b)` is G b, and its `solve(b, "H")` is G† b."""
    embedded = hamiltonian + contacts.conj().T @ to_sparse(sigma) @ contacts
    matrix = scipy.sparse.csc_array(z * scipy.sparse.eye_array(embedded.shape[0]) - embedded, dtype=complex)
    if np.mean(np.abs(matrix.diagonal()) < _PIVOT * np.abs(matrix.data).max()) > _FEW:
        return scipy.sparse.linalg.splu(matrix)
    return scipy.sparse.linalg.splu(matrix, "MMD_AT_PLUS_A", _PIVOT, options={"SymmetricMode": True})
