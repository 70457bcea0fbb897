"""The equation (E + ω_k - H - V†ΣV) x = source on a finite window of sidebands, as a banded matrix."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Complex, Float, Int

from jaxbdg._util.arrays import AnyArray, dagger
from jaxbdg._util.checks import NoSteadyState
from jaxbdg._util.machine import host_memory
from jaxbdg.periodic.lattice import Points, sums
from jaxbdg.periodic.sidebands.frame import Bath, Frame, Series

_FEW = 10**6  # entries, which are not worth asking for the memory
_BYTES = 150  # that an entry of V†ΣV takes while it is put in its place


class Contact(NamedTuple):
    """A bath on all its sidebands that the window reaches."""

    bath: Bath
    points: Points
    energies: Float[AnyArray, " points"]  # its own, less E


class BandedSidebands:
    """The unknowns are (window, active orbitals). The interior is folded into them, and found from them afterwards."""

    def __init__(self, frame: Frame, window: Points) -> None:
        self.frame, self.window, self.frequencies = frame, window, frame.lattice.frequencies(window)
        self.size = len(window) * len(frame.active)
        self.contacts, self._matrices = [], []  # each V, from the unknowns to (points, ports)
        for bath in frame.baths:
            series = frame.contact_of(bath)
            points = sums(window, np.unique(series.shift))
            self.contacts.append(Contact(bath, points, frame.lattice.frequencies(points) - bath.offset))
            self._matrices.append(self._matrix(series, series.row, points, len(bath.ports)))
        self._adjoints = [matrix.conj().T for matrix in self._matrices]

        # Each entry of the band is a fixed sum over the entries of the folded blocks and the self-energies, and a 1.
        self._pattern = frame.interior.joins
        first = len(frame.active) * np.arange(len(window))[:, None]
        rows, columns = ((first + part).ravel() for part in np.nonzero(self._pattern))
        parts, start = [(rows, columns, np.arange(len(rows)), np.ones(len(rows)))], len(rows)
        for contact, matrix in zip(self.contacts, self._matrices):
            rows, columns, places, values = _sandwich(matrix, len(contact.bath.ports))
            parts.append((rows, columns, start + places, -values))
            start += len(contact.points) * len(contact.bath.ports) ** 2
        changing = self._matrix(frame.changing, np.searchsorted(frame.active, frame.changing.row), window).tocoo()
        parts.append((changing.row, changing.col, np.full(changing.nnz, start), -changing.data))
        rows, columns, places, values = map(np.concatenate, zip(*parts))

        graph = scipy.sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), (self.size, self.size))
        self._order = scipy.sparse.csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True)
        self._ranks = np.argsort(self._order)
        rows, columns = self._ranks[rows], self._ranks[columns]
        self.bandwidth = width = int(np.abs(rows - columns).max())
        _check_memory(3 * width * self.size, len(window))
        self._filled, targets = np.unique(columns * (3 * width + 1) + 2 * width + rows - columns, return_inverse=True)
        self._assemble = scipy.sparse.csr_array((values, (targets, places)), (len(self._filled), start + 1))

    def _matrix(self, series: Series, rows: AnyArray, points: Points, height: int = 0) -> scipy.sparse.csr_array:
        """A periodic matrix, from the unknowns to (points, rows). Its rows are `height`, or the active orbitals."""
        width, targets = len(self.frame.active), self.window[:, None] + series.shift
        source, entry = np.nonzero(np.isin(targets, points))
        rows = np.searchsorted(points, targets[source, entry]) * (height or width) + rows[entry]
        columns = source * width + np.searchsorted(self.frame.active, series.column[entry])
        shape = len(points) * (height or width), self.size
        return scipy.sparse.csr_array((series.value[entry], (rows, columns)), shape)

    def _folded(self, z: np.ndarray) -> Complex[np.ndarray, "... active active"]:
        """z - H on the active orbitals, with the self-energy of the interior."""
        frame, (_, levels, _, couplings, *_) = self.frame, self.frame.interior
        closed = frame.nambu.inertia * z[..., None, None] * np.eye(len(frame.active))
        closed = closed - frame.static[np.ix_(frame.active, frame.active)]
        return closed - (couplings / (z[..., None, None] - levels)) @ dagger(couplings) if levels.size else closed

    def self_energies(self, z: Complex[np.ndarray, " nodes"]) -> list[Complex[np.ndarray, "nodes points m m"]]:
        """Σ of each bath on its sidebands."""
        return [contact.bath.self_energy(z[:, None] + contact.energies) for contact in self.contacts]

    def solve(
        self,
        z: Complex[np.ndarray, " nodes"],
        sigmas: list[np.ndarray],
        sources: Complex[np.ndarray, "nodes window size columns"],
        adjoint: bool = False,
    ) -> Complex[np.ndarray, "nodes window size columns"]:
        """G(z) @ sources on all orbitals of the center, or the same for G†."""
        active, (inner, levels, vectors, couplings, *_) = self.frame.active, self.frame.interior
        energies, width = z[:, None] + self.frequencies + 1e-100j, self.bandwidth
        blocks = [self._folded(energies)[..., self._pattern], *sigmas, np.ones(len(z))]
        entries = self._assemble @ np.hstack([part.reshape(len(z), -1) for part in blocks]).T

        free = 1 / ((energies.conj() if adjoint else energies)[..., None, None] - levels[:, None])
        direct = free * (dagger(vectors) @ sources[:, :, inner])
        unknowns = (sources[:, :, active] + couplings @ direct).reshape(len(z), self.size, -1)
        for node, own in enumerate(unknowns):
            band = np.zeros((self.size, 3 * width + 1), complex)
            band.ravel()[self._filled] = entries[:, node]
            factors, pivots, _ = scipy.linalg.lapack.zgbtrf(band.T, width, width, overwrite_ab=True)
            solved = scipy.linalg.lapack.zgbtrs(factors, width, width, own[self._order], pivots, trans=2 * adjoint)[0]
            own[:] = solved[self._ranks]
        solution = np.empty(sources.shape, complex)
        solution[:, :, active] = on_active = unknowns.reshape(*energies.shape, len(active), -1)
        solution[:, :, inner] = vectors @ (direct + free * (dagger(couplings) @ on_active))
        return solution

    def on_contacts(self, center: np.ndarray) -> list[Complex[np.ndarray, "nodes points m columns"]]:
        """V x for each bath."""
        nodes, *_, columns = center.shape
        unknowns = np.moveaxis(center[:, :, self.frame.active], 0, -2).reshape(self.size, -1)
        shapes = ((len(points), len(bath.ports), nodes, columns) for bath, points, _ in self.contacts)
        return [np.moveaxis((own @ unknowns).reshape(shape), -2, 0) for own, shape in zip(self._matrices, shapes)]

    def from_contacts(self, fields: list[np.ndarray]) -> Complex[np.ndarray, "nodes window size columns"]:
        """V† y, summed over the baths."""
        (nodes, *_, columns), active = fields[0].shape, self.frame.active
        summed = np.zeros((self.size, nodes * columns), complex)
        for adjoint, field in zip(self._adjoints, fields):
            summed += adjoint @ np.moveaxis(field, 0, -2).reshape(adjoint.shape[1], nodes * columns)
        sources = np.zeros((nodes, len(self.window), len(self.frame.static), columns), complex)
        sources[:, :, active] = np.moveaxis(summed.reshape(len(self.window), len(active), nodes, columns), -2, 0)
        return sources


def _sandwich(matrix: scipy.sparse.csr_array, ports: int) -> tuple[np.ndarray, ...]:
    """The terms of V†ΣV for a block-diagonal Σ: their rows, columns, places in the raveled blocks, and factors."""
    left = np.repeat(np.arange(matrix.shape[0]), ports)
    right = left - left % ports + np.arange(len(left)) % ports
    lengths = np.diff(matrix.indptr).astype(np.int64)
    counts = lengths[left] * lengths[right]
    _check_memory(counts.sum(), matrix.shape[0] // ports)
    places: Int[np.ndarray, " terms"] = np.repeat(np.arange(len(left)), counts)
    i, j = np.divmod(np.arange(len(places)) - (np.cumsum(counts) - counts)[places], lengths[right[places]])
    i, j = i + matrix.indptr[left[places]], j + matrix.indptr[right[places]]
    return matrix.indices[i], matrix.indices[j], places, matrix.data[i].conj() * matrix.data[j]


def _check_memory(entries: int, sidebands: int) -> None:
    """Refuses a band that the memory cannot hold."""
    if entries > _FEW and _BYTES * entries > host_memory():
        raise NoSteadyState(
            f"The steady state needs {sidebands:,} sidebands, which would take about {_BYTES * entries / 1e9:.3g} GB. "
            "Raise tolerance, lower the amplitude of the sine, or use simulate."
        )
