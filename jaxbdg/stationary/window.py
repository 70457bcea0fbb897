"""A junction of which only the energies near `mu` are looked at, so that its center need not be diagonalised.

The search for bound states needs two things of the closed center: its levels in the window, and its Green's function on
the contacts there. Both come from T = (H - s)⁻¹ for a shift s near 0. The levels up to twice the window are its largest
eigenvalues. All others are stood in for by the eigenpairs of T within a few of its powers on the contacts. That is a
Gauss rule, which each power makes (2 + √3)² times better.
"""

import functools
from collections.abc import Callable

import numpy as np
import scipy
from jaxtyping import Complex, Float

from jaxbdg._util.arrays import dagger
from jaxbdg.stationary.open_system import OpenSystem
from jaxbdg.system.nambu import Nambu

_NEAR, _POWERS = 2, 10  # times the window: the levels that are found exactly. The others then miss 4e-12.
_SHIFT = 0.0137  # of the window. No symmetry puts a level there.
_MOST_WORK = 2e10  # orbitals times the square of the near levels, which takes minutes
_PROBES, _SPARE = 8, 6  # random vectors that count the near levels, and eigenvalues that are sought beyond that count
_NEW = 1e-11  # of a power on the contacts: a smaller new direction is rounding


class Window(OpenSystem):
    """An `OpenSystem` whose `closed_levels` and `intervals` hold only up to `max_energy`."""

    def __init__(self, nambu: Nambu, max_energy: float) -> None:
        super().__init__(nambu)
        self.max_energy = max_energy

    def intervals(self, in_continuum: bool) -> list[tuple[float, float]]:
        whole = super().intervals(in_continuum)
        return [(max(low, -self.max_energy), high) for low, high in whole if high > -self.max_energy]

    @functools.cached_property
    def near_levels(self) -> int:
        """About how many levels must be found: the trace of (h² / (H² + h²))⁴, whose width in energy is h."""
        height, vectors = 2 * _NEAR * self.max_energy, np.random.default_rng(0).normal(size=(self.size, _PROBES))
        solve = self._solver(1j * height)
        for _ in range(4):
            vectors = height * solve(vectors)
        return int(np.linalg.norm(vectors) ** 2 / _PROBES)

    @property
    def is_narrow(self) -> bool:
        """Whether it has so few levels that this way is quicker than a diagonalisation, and takes minutes at most."""
        if not self.is_sparse or np.isinf(self.max_energy):
            return False
        count = 4 * self.near_levels + _POWERS * len(self.contacts)
        return count < self.size and self.size * self.near_levels**2 < _MOST_WORK

    @functools.cached_property
    def closed_levels(self) -> tuple[Float[np.ndarray, " levels"], Complex[np.ndarray, "size levels"]]:
        if not self.is_narrow:
            return self.diagonalised()
        shift = _SHIFT * self.max_energy
        solve = self._solver(shift)
        basis = self._near(solve, shift)
        energies, mixtures = np.linalg.eigh(dagger(basis) @ (self.sparse @ basis))
        near, block, powers, images = basis @ mixtures, dagger(self.contacts), [], []
        for _ in range(_POWERS):
            powers.append(_new_directions(block, basis))
            block, basis = _without(solve(powers[-1]), near), np.hstack([basis, powers[-1]])
            images.append(block)
        inverses, mixtures = np.linalg.eigh(dagger(np.hstack(powers)) @ np.hstack(images))
        energies = np.append(energies, shift + 1 / np.where(inverses == 0, self.resolution, inverses))
        order = np.argsort(energies, kind="stable")
        return energies[order], np.hstack([near, np.hstack(powers) @ mixtures])[:, order]

    def _solver(self, z: complex) -> Callable[[np.ndarray], np.ndarray]:
        """The function that applies (H - z)⁻¹."""
        shifted = scipy.sparse.csc_array(self.sparse - z * scipy.sparse.eye_array(self.size), dtype=complex)
        factors = scipy.sparse.linalg.splu(shifted)
        return lambda vectors: factors.solve(vectors + 0j)

    def _near(self, solve: Callable[[np.ndarray], np.ndarray], shift: float) -> Complex[np.ndarray, "size near"]:
        """A basis of the near levels. A search can miss a degenerate one, so it is repeated without those it found."""
        basis, count, rng = np.zeros((self.size, 0), complex), self.near_levels + _SPARE, np.random.default_rng(0)
        while True:
            rest = scipy.sparse.linalg.LinearOperator(
                (self.size,) * 2, lambda x, basis=basis: _without(solve(_without(x, basis)), basis), dtype=complex
            )
            inverses, vectors = scipy.sparse.linalg.eigs(rest, count, v0=rng.normal(size=self.size) + 0j)
            is_near = np.abs(inverses) * (_NEAR * self.max_energy + shift) > 1
            if not is_near.any():
                return basis
            basis = np.hstack([basis, _new_directions(vectors[:, is_near], basis)])
            count = max(_SPARE, basis.shape[1] // 4 * bool(is_near.all()))


def _without(vectors: np.ndarray, basis: Complex[np.ndarray, "size known"]) -> np.ndarray:
    """The vectors less their parts along an orthonormal basis."""
    return vectors - basis @ (vectors.T.conj() @ basis).T.conj()


def _new_directions(vectors: Complex[np.ndarray, "size some"], basis: Complex[np.ndarray, "size known"]) -> np.ndarray:
    """An orthonormal basis of what the vectors add to another."""
    directions, sizes, _ = np.linalg.svd(_without(vectors, basis), full_matrices=False)
    is_new = sizes > _NEW * np.linalg.norm(vectors, axis=0).max(initial=0)
    return np.linalg.qr(_without(directions[:, is_new], basis))[0]
