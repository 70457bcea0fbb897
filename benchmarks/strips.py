"""Devices on a square lattice, and their exact currents. It imports neither solver."""

from typing import NamedTuple

import numpy as np
import scipy.sparse


class Strip(NamedTuple):
    """Between a normal lead with a bias step and one with a gap. The hopping is -1, and `potential` counts from mu."""

    level: float  # of the leads' sites
    potential: np.ndarray  # (length, width)
    along: np.ndarray  # the hopping of each row
    gap: float
    temperature: float
    bias: float
    end: int
    cut: int  # the current is that into this slice
    is_observed: bool = False  # whether jaxbdg is asked for nothing else

    @property
    def unit(self) -> float:
        return self.gap or 1.0

    @property
    def cell(self) -> np.ndarray:
        width = len(self.along)
        return self.level * np.eye(width) - np.eye(width, k=1) - np.eye(width, k=-1)

    def hamiltonian(self, margin: int = 0) -> scipy.sparse.csr_array:
        """With so many cells of each lead."""
        potential = np.pad(self.potential, [(margin, margin), (0, 0)])
        forward = scipy.sparse.kron(scipy.sparse.eye(len(potential), k=1), np.diag(self.along))
        cells = scipy.sparse.kron(scipy.sparse.eye(len(potential)), self.cell) + scipy.sparse.diags(potential.ravel())
        return scipy.sparse.csr_array(cells + forward + forward.T)

    def exact_current(self) -> np.ndarray:
        """At t = 1, 2, ..., by diagonalising it with leads from whose ends nothing returns in time."""
        (length, width), margin = self.potential.shape, int(1.15 * self.end * np.abs(self.along).max())
        normal, place = self.hamiltonian(margin).toarray(), np.repeat(np.arange(-margin, length + margin), width)

        def levels(bias: float) -> tuple[np.ndarray, np.ndarray]:
            matrix, gap = normal + np.diag(bias * (place < 0)), np.diag(self.gap * (place >= length))
            return np.linalg.eigh(np.block([[matrix, gap], [gap, -matrix]]) if self.gap else matrix)

        (before, old), (after, new) = levels(0.0), levels(self.bias)
        phases, overlaps = np.exp(-1j * np.outer(1 + np.arange(self.end), after)), new.T @ old
        total = np.zeros(self.end)
        for site, hopping in zip(np.flatnonzero(place == self.cut), self.along):
            behind, ahead = (new[k] * phases @ overlaps for k in (site - width, site))
            total += 2 * hopping * (ahead.conj() * behind).imag @ (1 - np.tanh(before / (2 * self.temperature)))
        return total


def cavity() -> Strip:
    potential = np.zeros((80, 1))
    potential[5:-5], potential[[4, -5]] = -0.1, 5.2
    return Strip(1.0, potential, -np.ones(1), 0.0, 0.02, 0.6, 220, 78)


def ns_strip(length: int = 10, width: int = 10, disorder: float = 0.0, uneven: float = 0.0) -> Strip:
    """With `uneven` hoppings along the rows, the transverse waves of the leads mix."""
    potential = disorder * np.random.default_rng(1).uniform(-0.5, 0.5, (length, width))
    potential[3] += 1.5
    return Strip(
        3.6, potential, -1 - uneven * np.cos(2.0 * np.arange(width)), 0.1, 0.03, 0.05, 100, 0, bool(disorder or uneven)
    )


DEVICES = {
    "cavity": cavity(),
    "strip": ns_strip(),
    "disordered": ns_strip(disorder=1),
    "whole": ns_strip(disorder=1)._replace(is_observed=False),
    "uneven": ns_strip(uneven=0.1),
    "wide": ns_strip(20, 20, disorder=1),
}
