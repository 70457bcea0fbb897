"""The matrix A = z - H - V† Σ V of a sparse center, in an order that gathers its entries near the diagonal.

With N orbitals and the width b of that band, a solve takes about N b² operations, where a dense one takes N³. So do all
entries of G = A⁻¹ within the band. For those, it is cut into *slices* of b orbitals, each joined only to the next:

    G_ii = (A_ii - A_i,i-1 l_i-1 A_i-1,i - A_i,i+1 r_i+1 A_i+1,i)⁻¹,

    G_i,i+1 = -l_i A_i,i+1 G_i+1,i+1,      G_i+1,i = -r_i+1 A_i+1,i G_ii,

where l_i is the Green's function on slice i if all later ones are cut off, and r_i if all earlier ones are.
"""

import functools
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Complex, Float, Int, Num

from jaxbdg._util import dense
from jaxbdg._util.arrays import AnyArray, is_traced, map_in_batches, namespace, scan, scattered
from jaxbdg._util.sparse import Matrix, band_order
from jaxbdg._util.threads import in_parallel

_AT_ONCE = 2**21  # numbers in the matrices of a batch of energies. It bears only on memory.
_LEAST_SLICE = 12  # orbitals. Thinner slices would be no faster.


class Band(eqx.Module):
    """H on a symmetric pattern. Its methods take z and V† Σ V, on the a orbitals that are `touched`, for each energy.

    Those may be traced, and so may the `hamiltonian`. Vectors come and go in the orbitals' own order.
    """

    places: Int[AnyArray, " N"]  # of each orbital in the band
    rows: Int[AnyArray, " entries"]  # by their places
    columns: Int[AnyArray, " entries"]
    hamiltonian: Complex[AnyArray, " entries"]
    touched: Int[AnyArray, " a"]
    among_touched: Int[AnyArray, " entries"]  # the index of each entry in an a x a matrix, or a² if it has none
    resolution: Float[AnyArray, ""]  # by which an energy is lifted if it is exactly that of a level
    width: int = eqx.field(static=True)

    @classmethod
    def of(cls, hamiltonian: Matrix, pattern: Matrix, touched: Int[np.ndarray, " a"], resolution: float) -> "Band":
        """The entries are those of `pattern.nonzero()`. What Σ has beyond them is left out."""
        (order, width), (rows, columns), count = band_order(pattern), pattern.nonzero(), len(touched)
        places, index = np.argsort(order), np.full(len(order), count**2)
        index[touched] = np.arange(count)
        among_touched = np.minimum(index[rows] * max(count, 1) + index[columns], count**2)
        values = np.asarray(hamiltonian[rows, columns], complex)
        return cls(places, places[rows], places[columns], values, touched, among_touched, np.asarray(resolution), width)

    def index(self, rows: Int[np.ndarray, "*shape"], columns: Int[np.ndarray, "*shape"]) -> Int[np.ndarray, "*shape"]:
        """Where the entries between these orbitals are. For one that is not in the pattern, it is any place."""
        size, places = len(self.places), np.asarray(self.places)
        keys = np.asarray(self.rows) * size + np.asarray(self.columns)
        order = np.argsort(keys)
        return order[np.searchsorted(keys[order], places[rows] * size + places[columns]) % len(keys)]

    def eigenvalues(self, energy: float, embedded: Complex[np.ndarray, "a a"]) -> Float[np.ndarray, " N"]:
        """Those of the matrix, ascending, where it is Hermitian."""
        (stored,) = self._stored(np.array([energy]), embedded[None])
        return scipy.linalg.eigvals_banded(stored[self.width : 2 * self.width + 1], check_finite=False)

    def solve(
        self,
        z: Num[AnyArray, " k"],
        embedded: Complex[AnyArray, "k a a"],
        sources: Num[AnyArray, "N columns"],
        wanted: Any = slice(None),
    ) -> Complex[AnyArray, "k wanted columns"]:
        """G(z) @ sources on the `wanted` orbitals. Plain numbers go to LAPACK, and traced ones slice by slice."""
        kept = self.places[wanted]
        if is_traced(self, z, embedded, sources):
            numbers = len(self.places) * (self.width + sources.shape[1])
            return map_in_batches(lambda own: self._by_slices(own[0], own[1], sources)[kept], (z, embedded), numbers)
        z, embedded = np.asarray(z), np.asarray(embedded)
        ordered, batch = (
            np.empty(sources.shape, complex, "F"),
            max(1, _AT_ONCE // (len(self.places) * (3 * self.width + 1))),
        )
        ordered[self.places], solutions = sources, np.empty((len(z), len(kept), sources.shape[1]), complex)
        solve = functools.partial(scipy.linalg.lapack.zgbsv, self.width, self.width, b=ordered, overwrite_ab=True)

        def solve_batch(start: int) -> None:
            some = slice(start, start + batch)
            for k, stored in enumerate(self._stored(z[some] + 1e-300j, embedded[some]), start):
                solution, failed = solve(stored)[2:]
                if failed:  # the energy is exactly that of a level, which the leads' waves do not reach
                    solution, failed = solve(self._stored(z[k, None] + 1j * self.resolution, embedded[k, None])[0])[2:]
                if failed:
                    raise np.linalg.LinAlgError(
                        f"The Green's function of the junction is singular at the energy {z[k]:g} from mu "
                        f"(LAPACK's code is {failed}). Shift mu or the level there slightly."
                    )
                solutions[k] = solution[kept]

        list(in_parallel(solve_batch, range(0, len(z), batch)))
        return solutions

    def on_touched(
        self, z: Num[AnyArray, " k"], embedded: Complex[AnyArray, "k a a"], sources: Num[AnyArray, "a columns"]
    ) -> Complex[AnyArray, "k a columns"]:
        """The same for sources on the touched orbitals, and only there."""
        spread = scattered((len(self.places), sources.shape[1]), self.touched, sources)
        return self.solve(z, embedded, spread, self.touched)

    def inverse(self, z: Any, embedded: Complex[AnyArray, "a a"]) -> Complex[AnyArray, " entries"]:
        """G(z) on the pattern, well off the real axis."""
        xp, (back, own, forth) = namespace(self, z, embedded), self._slices(z, embedded)

        def attach(passed: Any, blocks: tuple[Any, ...]) -> tuple[Any, tuple[Any, Any]]:
            """One more slice from either end: what those behind add to it, and its l A or r A towards the next."""
            behind, own, ahead = blocks
            added = behind @ passed
            passed = dense.solve(own - added, ahead)
            return passed, (added, passed)

        both = [xp.stack([first, last[::-1]], axis=1) for first, last in ((back, forth), (own, own), (forth, back))]
        added, passed = scan(attach, 0 * both[0][0], tuple(both))
        diagonal = dense.inverse(own - added[:, 0] - added[::-1, 1])
        leftward, rightward = passed[::-1, 1] @ xp.roll(diagonal, 1, 0), passed[:, 0] @ xp.roll(diagonal, -1, 0)
        return xp.stack([-leftward, diagonal, -rightward])[self._in_slices]

    def _entries(self, z: Num[AnyArray, " k"], embedded: Complex[AnyArray, "k a a"]) -> Complex[AnyArray, "k entries"]:
        """Those of z - H - V† Σ V."""
        xp = namespace(self, z, embedded)
        of_leads = xp.hstack([embedded.reshape(len(z), len(self.touched) ** 2), np.zeros((len(z), 1))])
        return z[:, None] * (self.rows == self.columns) - self.hamiltonian - of_leads[:, self.among_touched]

    def _stored(
        self, z: Num[np.ndarray, " k"], embedded: Complex[np.ndarray, "k a a"]
    ) -> Complex[np.ndarray, "k band N"]:
        """The matrices as LAPACK wants them, with room for pivoting."""
        stored = np.zeros((len(z), len(self.places), 3 * self.width + 1), complex).swapaxes(1, 2)
        stored[:, 2 * self.width + self.rows - self.columns, self.columns] = self._entries(z, embedded)
        return stored

    @property
    def _in_slices(self) -> tuple[Any, ...]:
        """Where each entry is among the `_slices`."""
        (row, i), (column, j) = (divmod(own, max(self.width, _LEAST_SLICE)) for own in (self.rows, self.columns))
        return 1 + column - row, row, i, j

    def _slices(self, z: Any, embedded: Complex[AnyArray, "a a"]) -> tuple[Any, Any, Any]:
        """The block of each slice to the one before it, to itself, and to the next. The last is filled up with ones."""
        size, thickness = len(self.places), max(self.width, _LEAST_SLICE)
        count, (entries,) = -(-size // thickness), self._entries(namespace(z).asarray(z)[None], embedded[None])
        back, own, forth = scattered((3, count, thickness, thickness), self._in_slices, entries)
        return back, own + np.eye(thickness) * (np.arange(count * thickness) >= size).reshape(count, 1, -1), forth

    def _by_slices(
        self, z: Any, embedded: Any, sources: Num[AnyArray, "N columns"]
    ) -> Complex[Array, "places columns"]:
        """G(z) @ sources in the order of the band: the slices are eliminated one by one, and then put back."""
        back, own, forth = self._slices(z, embedded)
        (count, thickness, _), columns = own.shape, sources.shape[1]
        ordered = jnp.asarray(scattered((count * thickness, columns), self.places, sources))
        ahead = jnp.concatenate([forth, ordered.reshape(count, thickness, columns)], axis=2)

        def eliminate(passed: Array, blocks: tuple[Array, ...]) -> tuple[Array, Array]:
            back, own, ahead = blocks
            added = back @ passed
            passed = dense.solve(own - added[:, :thickness], ahead.at[:, thickness:].add(-added[:, thickness:]))
            return passed, passed

        def put_back(after: Array, passed: Array) -> tuple[Array, Array]:
            solution = passed[:, thickness:] - passed[:, :thickness] @ after
            return solution, solution

        passed = scan(eliminate, 0 * ahead[0], (back, own, ahead))
        return scan(put_back, ordered[:thickness] * 0, passed, reverse=True).reshape(ordered.shape)
