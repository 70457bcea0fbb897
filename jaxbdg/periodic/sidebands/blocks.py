"""The equation of `banded` for a traced frame, as a block-tridiagonal matrix.

The derivative of x = A⁻¹ b is A⁻¹ (δb - δA x). So only the product A x needs traced numbers and all entries, and the
solver works on plain values, on the orbitals that the plan has found active. It reads its blocks off the products of A
with a few combs of unit vectors, so that A is written down only once.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Bool, Complex, Int

from jaxbdg._util import dense
from jaxbdg._util.arrays import constant, dagger, round_up
from jaxbdg.periodic.lattice import Points, sums
from jaxbdg.periodic.sidebands.banded import Contact
from jaxbdg.periodic.sidebands.frame import Series
from jaxbdg.periodic.sidebands.traced_frame import TracedFrame


class Convolution(NamedTuple):
    """A periodic matrix between two sets of sidebands, as one dense block for each of its S harmonics."""

    blocks: Complex[Array, "S rows columns"]
    sources: Int[np.ndarray, "targets S"]  # where each target takes each harmonic from, or -1
    targets: Int[np.ndarray, "sources S"]  # the same the other way

    @classmethod
    def of(cls, series: Series, shape: tuple[int, int], sources: Points, targets: Points) -> "Convolution":
        shifts, places = np.unique(series.shift, return_inverse=True)
        blocks = jnp.zeros((len(shifts), *shape), complex).at[places, series.row, series.column].add(series.value)
        return cls(blocks, _places(targets[:, None] - shifts, sources), _places(sources[:, None] + shifts, targets))

    def __call__(self, x: Complex[Array, "nodes sources columns c"]) -> Complex[Array, "nodes targets rows c"]:
        products = jnp.pad(jnp.einsum("sij,nkjc->nksic", self.blocks, x), [(0, 0), (0, 1), (0, 0), (0, 0), (0, 0)])
        return products[:, self.sources, np.arange(len(self.blocks))].sum(axis=2)

    def adjoint(self, y: Complex[Array, "nodes targets rows c"]) -> Complex[Array, "nodes sources columns c"]:
        gathered = jnp.pad(y, [(0, 0), (0, 1), (0, 0), (0, 0)])[:, self.targets]
        return jnp.einsum("sij,nksic->nkjc", self.blocks.conj(), gathered)


def _places(wanted: Points, points: Points) -> Int[np.ndarray, "..."]:
    """Where the wanted points are among the ascending `points`, or -1."""
    return np.where(np.isin(wanted, points), np.searchsorted(points, wanted), -1)


class BlockSidebands:
    """What `BandedSidebands` is to a plain frame. Its `mismatch` adds the entries that its solver does not know."""

    def __init__(self, frame: TracedFrame, window: Points) -> None:
        plain, size = frame.plain, len(frame.planned.potentials)
        self.frame, self.window, self.frequencies = frame, window, frame.frequencies(window)
        self.mismatch, self.contacts, self._contacts = frame.mismatch, [], []
        steps = [plain.changing.shift, np.zeros(1, np.int64)]
        for bath, planned in zip(frame.baths, plain.baths):
            series, shifts = frame.contact_of(bath), np.unique(plain.contact_of(planned).shift)
            series = self._known(series, np.isin(series.shift, shifts) & np.isin(series.column, plain.active))
            points = sums(window, np.unique(series.shift))
            self.contacts.append(Contact(bath, points, frame.frequencies(points) - bath.offset))
            self._contacts.append(Convolution.of(series, (len(bath.ports), size), window, points))
            steps.append(sums(shifts, -shifts))
        series = frame.hamiltonian
        is_changing = np.isin([series.row, series.column], plain.active).all(axis=0) & np.isin(series.shift, steps[0])
        series = self._known(series, is_changing | (series.shift == 0))
        self._changing = Convolution.of(series.where(series.shift != 0), (size, size), window, window)
        rows, columns, _, values = series.where(series.shift == 0)
        self._static = jnp.diag(frame.nambu.inertia * frame.motion.potentials + 0j).at[rows, columns].add(values)

        self._active, self._inner = plain.active, plain.interior.orbitals
        static = constant(self._static)
        self._levels, self._vectors = dense.eigenstates(static[np.ix_(self._inner, self._inner)])
        self._couplings = static[np.ix_(self._active, self._inner)] @ self._vectors
        # A block holds so many sidebands that it is joined only to its two neighbours.
        joined = np.isin(window[:, None] - window, np.concatenate(steps))
        orders = (
            np.arange(len(window)),
            scipy.sparse.csgraph.reverse_cuthill_mckee(scipy.sparse.csr_array(joined), True),
        )
        widths = [max(1, np.abs(np.subtract(*np.nonzero(joined[np.ix_(order, order)]))).max()) for order in orders]
        self._order, self._width = orders[np.argmin(widths)], int(min(widths))

    @property
    def numbers(self) -> int:
        """About as many numbers as the solver holds at one energy."""
        return 3 * self._width * len(self.window) * len(self._active) ** 2

    def _known(self, series: Series, is_known: Bool[np.ndarray, " entries"]) -> Series:
        """The series with all other entries set to 0. They keep their derivatives."""
        unknown = constant(series.value) * ~is_known
        self.mismatch += abs(unknown).max(initial=0) / min(1, self.frame.nambu.unit)
        return series._replace(value=series.value - unknown)

    def self_energies(self, z: Complex[Array, " nodes"]) -> list[Complex[Array, "nodes points m m"]]:
        """Σ of each bath on its sidebands."""
        return [contact.bath.self_energy(z[:, None] + contact.energies) for contact in self.contacts]

    def on_contacts(self, center: Array) -> list[Complex[Array, "nodes points m columns"]]:
        """V x for each bath."""
        return [contact(center) for contact in self._contacts]

    def from_contacts(self, fields: list[Array]) -> Complex[Array, "nodes window size columns"]:
        """V† y, summed over the baths."""
        return functools.reduce(jnp.add, (contact.adjoint(field) for contact, field in zip(self._contacts, fields)))

    def solve(
        self,
        z: Complex[Array, " nodes"],
        sigmas: list[Array],
        sources: Complex[Array, "nodes window size columns"],
        adjoint: bool = False,
    ) -> Complex[Array, "nodes window size columns"]:
        """G(z) @ sources on all orbitals of the center, or the same for G†."""
        energies = z[:, None] + self.frequencies + 0j
        if adjoint:
            energies, sigmas = energies.conj(), [dagger(sigma) for sigma in sigmas]

        def product(x: Array) -> Array:
            closed = self.frame.nambu.inertia * energies[..., None, None] * x - jnp.einsum(
                "ij,nkjc->nkic", self._static, x
            )
            return closed - _joining(self._changing, self._contacts, sigmas, x)

        solve, sources = self._solver(*constant((energies, sigmas))), jnp.asarray(sources, complex)
        return jax.lax.custom_linear_solve(
            product, sources, lambda _, b: solve(b), lambda _, b: jax.vjp(solve, jnp.zeros_like(b))[1](b)[0]
        )

    def _solver(self, energies: Complex[Array, "nodes window"], sigmas: list[Array]) -> Callable[[Array], Array]:
        """The inverse of the matrix at plain values. The interior is folded into the active orbitals."""
        active, inner, couplings, width = self._active, self._inner, self._couplings, self._width
        nodes, count, block = len(energies), -(-len(self.window) // width), width * len(active)
        free = 1 / (energies[..., None] - self._levels)
        folded = self.frame.nambu.inertia * energies[..., None, None] * np.eye(len(active))
        folded -= constant(self._static)[np.ix_(active, active)] + (couplings * free[..., None, :]) @ dagger(couplings)
        changing = self._changing._replace(blocks=constant(self._changing.blocks)[:, active][..., active])
        contacts = [each._replace(blocks=constant(each.blocks)[..., active]) for each in self._contacts]

        def in_blocks(x: Array) -> Complex[Array, "count nodes block c"]:
            spare = round_up(len(self.window), width) - len(self.window)
            padded = jnp.pad(x[:, self._order], [(0, 0), (0, spare), (0, 0), (0, 0)])
            return padded.reshape(nodes, count, block, -1).swapaxes(0, 1)

        # Unknowns that lie three blocks apart share a comb, since no equation holds two of them.
        ranks = np.argsort(self._order)[:, None] * len(active) + np.arange(len(active))
        combs = jnp.broadcast_to(
            np.equal.outer(ranks % (3 * block), range(3 * block)) + 0j, (nodes, *ranks.shape, 3 * block)
        )
        rows = in_blocks(folded @ combs - _joining(changing, contacts, sigmas, combs)).reshape(
            count, nodes, block, 3, block
        )
        lower, diagonal, upper = (rows[np.arange(count), :, :, (np.arange(count) + k) % 3] for k in (-1, 0, 1))
        is_spare = (np.arange(count * block) >= ranks.size).reshape(count, 1, block, 1)
        solve_blocks = _block_tridiagonal(lower, diagonal + is_spare * np.eye(block), upper)

        def solve(sources: Array) -> Array:
            direct = free[..., None] * (dagger(self._vectors) @ sources[:, :, inner])
            solved = solve_blocks(in_blocks(sources[:, :, active] + couplings @ direct)).swapaxes(0, 1)
            on_active = solved.reshape(nodes, count * width, len(active), -1)[:, np.argsort(self._order)]
            on_inner = self._vectors @ (direct + free[..., None] * (dagger(couplings) @ on_active))
            return jnp.concatenate([on_active, on_inner], axis=2)[:, :, np.argsort(np.append(active, inner))]

        return solve


def _joining(changing: Convolution, contacts: list[Convolution], sigmas: list[Array], x: Array) -> Any:
    """(H_changing + V† Σ V) x."""
    by_leads = sum(contact.adjoint(sigma @ contact(x)) for contact, sigma in zip(contacts, sigmas))
    return by_leads + changing(x) if len(changing.blocks) else by_leads


def _block_tridiagonal(lower: Array, diagonal: Array, upper: Array) -> Callable[[Array], Array]:
    """Factorises the matrix with these block rows, each as (count, nodes, n, n), and returns its solver."""

    def eliminate(ratio: Array, row: tuple[Array, ...]) -> tuple[Array, tuple[Array, Array]]:
        pivot = dense.inverse(row[1] - row[0] @ ratio)
        return pivot @ row[2], (pivot, pivot @ row[2])

    pivots, ratios = jax.lax.scan(eliminate, jnp.zeros_like(diagonal[0]), (lower, diagonal, upper))[1]

    def solve(sources: Array) -> Array:
        start = jnp.zeros_like(sources[0])
        swept = jax.lax.scan(lambda x, row: (row[0] @ (row[2] - row[1] @ x),) * 2, start, (pivots, lower, sources))[1]
        return jax.lax.scan(lambda x, row: (row[1] - row[0] @ x,) * 2, start, (ratios, swept), reverse=True)[1]

    return solve
