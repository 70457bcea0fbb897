"""The center with its reservoirs: the Green's function and the scattering states."""

import functools
from dataclasses import dataclass

import numpy as np
import scipy
from jaxtyping import Complex, Float

from jaxbdg.arrays import dagger
from jaxbdg.stationary import surface
from jaxbdg.stationary.bands import distinct
from jaxbdg.stationary.reservoir import Reservoir, reservoir
from jaxbdg.system.nambu import Nambu, band_order


@dataclass(frozen=True)
class States:
    """Stationary states, one a row."""

    energies: Float[np.ndarray, " rows"]
    amplitudes: Complex[np.ndarray, "rows size"]  # on the center, then on the leads' end states
    fields: Complex[np.ndarray, "rows M"]  # what the leads' continua add to H ψ, on the contacts

    def __len__(self) -> int:
        return len(self.energies)

    def __getitem__(self, rows: slice | np.ndarray) -> "States":
        return States(self.energies[rows], self.amplitudes[rows], self.fields[rows])


def join(parts: list[States]) -> States:
    return States(*(np.concatenate(columns) for columns in zip(*((p.energies, p.amplitudes, p.fields) for p in parts))))


def _slices(sizes: list[int], start: int = 0) -> list[slice]:
    return [slice(stop - size, stop) for size, stop in zip(sizes, (start + np.cumsum(sizes, dtype=int)).tolist())]


class OpenSystem:
    """The central orbitals, followed by the leads' end states, embedded between the leads' continua."""

    def __init__(self, nambu: Nambu, reservoirs: list[Reservoir] | None = None) -> None:
        self.nambu = nambu
        self.reservoirs = reservoirs or [reservoir(lead) for lead in nambu.leads]
        self.center = len(nambu.hamiltonian)
        self.ports = _slices([len(lead.contact) for lead in nambu.leads])
        self.ends = _slices([len(one.end_energies) for one in self.reservoirs], self.center)
        self.hamiltonian = scipy.linalg.block_diag(
            nambu.hamiltonian, *(np.diag(one.end_energies) for one in self.reservoirs)
        )
        self.size = len(self.hamiltonian)
        self.contacts = np.zeros((sum(len(lead.contact) for lead in nambu.leads), self.size), complex)
        self.end_couplings = np.zeros_like(self.contacts)
        for one, ports, ends in zip(self.reservoirs, self.ports, self.ends):
            self.contacts[ports, : self.center] = one.lead.contact
            self.end_couplings[ports, ends] = one.end_couplings
        link = dagger(self.contacts) @ self.end_couplings
        self.hamiltonian += link + dagger(link)

        # Distances below `resolution` are lost in rounding.
        self.norm = float(np.abs(self.hamiltonian).sum(axis=1).max())
        blur = max((surface.infinitesimal(lead) for lead in nambu.leads), default=0.0)
        self.resolution = max(1e-13 * max(nambu.unit, self.norm), 40 * blur)
        self.edges = distinct(np.concatenate([[], *(one.spectrum.edges for one in self.reservoirs)]), self.resolution)

        self.pattern = (self.hamiltonian != 0) | np.eye(self.size, dtype=bool)
        for ports in self.ports:
            touched = self.contacts[ports].any(axis=0)
            self.pattern |= np.outer(touched, touched)
        self._order, self._width = band_order(self.pattern)

    @functools.cached_property
    def broadening(self) -> float:
        """The typical size of the self-energy."""
        sigma = self.self_energy(np.array([2j * self.nambu.unit]))[0]
        return float(np.linalg.norm(dagger(self.contacts) @ sigma @ self.contacts, 2))

    @functools.cached_property
    def fastest(self) -> float:
        """The largest energy at which anything can ring: a level of the center, or a band edge."""
        return max(self.norm + self.broadening, float(np.abs(self.edges).max(initial=0)))

    def intervals(self, in_continuum: bool) -> list[tuple[float, float]]:
        """The stretches of negative energy between band edges that lie in some lead's continuum, or in none."""
        points = [-np.inf, *self.edges[self.edges < 0].tolist(), 0.0]
        found = []
        for low, high in zip(points[:-1], points[1:]):
            inside = np.array([(low + high) / 2 if np.isfinite(low) else 2 * high - self.nambu.unit])
            if any(one.spectrum.holds(inside)[0] for one in self.reservoirs) == in_continuum:
                found.append((low, high))
        return found

    def self_energy(self, z: np.ndarray) -> Complex[np.ndarray, "k M M"]:
        sigma = np.zeros((len(z), len(self.contacts), len(self.contacts)), complex)
        for one, ports in zip(self.reservoirs, self.ports):
            sigma[:, ports, ports] = one.self_energy(z)
        return sigma

    def inverse_green(self, z: complex) -> Complex[np.ndarray, "size size"]:
        sigma = self.self_energy(np.array([z]))[0]
        return z * np.eye(self.size) - self.hamiltonian - dagger(self.contacts) @ sigma @ self.contacts

    def levels(self, energy: float) -> Float[np.ndarray, " size"]:
        """The ascending eigenvalues of E - H - Σ(E) in a gap, where each rises with E."""
        sigma = self.self_energy(np.array([energy]))
        band = self._banded(np.array([energy]), (sigma + dagger(sigma)) / 2)[
            0
        ]  # near an edge, it is not quite Hermitian
        return scipy.linalg.eigvals_banded(band[self._width : 2 * self._width + 1], check_finite=False)

    def full_fields(self, states: States) -> Complex[np.ndarray, "rows M"]:
        """What the whole leads add to H ψ on the contacts, their end states included."""
        return states.fields + states.amplitudes @ self.end_couplings.T

    def _banded(self, energies: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        """E - H - Σ in LAPACK's band storage, with room for pivoting."""
        width, order = self._width, self._order
        rows, columns = np.nonzero(self.pattern[np.ix_(order, order)])
        values = np.tile(-self.hamiltonian[order[rows], order[columns]], (len(energies), 1))
        left, right = self.contacts[:, order[rows]], self.contacts[:, order[columns]]
        near = left.any(axis=0) & right.any(axis=0)
        values[:, near] -= (left[:, near].conj() * (sigma @ right[:, near])).sum(axis=1)
        band = np.zeros((len(energies), self.size, 3 * width + 1), complex).swapaxes(1, 2)
        band[:, 2 * width + rows - columns, columns] = values
        band[:, 2 * width] += energies[:, None]
        return band

    def apply_green(self, energies: np.ndarray, sigma: np.ndarray, sources: np.ndarray) -> np.ndarray:
        """G(E) @ sources for each energy, as (energies, size, columns)."""
        found = np.empty((len(energies), *sources.shape), complex)
        ordered = np.asfortranarray(sources[self._order], complex)
        batch = max(1, 2**21 // (self.size * (3 * self._width + 1)))
        for start in range(0, len(energies), batch):
            part = slice(start, start + batch)
            for k, band in enumerate(self._banded(energies[part] + 1e-300j, sigma[part]), start):
                found[k], failed = self._solve(band, ordered)
                if failed:  # the energy is exactly that of a level, which the leads' waves do not reach
                    above = self._banded(energies[k : k + 1] + 1j * self.resolution, sigma[k : k + 1])[0]
                    found[k], failed = self._solve(above, ordered)
                if failed:
                    raise np.linalg.LinAlgError(
                        f"The Green's function of the junction is singular at the energy {energies[k]:g} from mu "
                        f"(LAPACK's code is {failed}). Shift mu or the level there slightly."
                    )
        return found[:, np.argsort(self._order)]

    def _solve(self, band: np.ndarray, sources: np.ndarray) -> tuple[np.ndarray, int]:
        return scipy.linalg.lapack.zgbsv(self._width, self._width, band, sources, overwrite_ab=True)[2:]

    def scattering_states(self, energies: np.ndarray, probe: np.ndarray) -> tuple[States, np.ndarray, np.ndarray]:
        """A row for each open channel at each energy, normalised to δ(E - E').

        Also returns the place of each row's energy in `energies`, and probe† G probe, whose poles betray resonances
        that are too narrow for the states to show them.
        """
        sigma = self.self_energy(energies)
        incoming = np.zeros_like(sigma)
        for one, ports in zip(self.reservoirs, self.ports):
            block = sigma[:, ports, ports]
            rates, vectors = np.linalg.eigh(1j * (block - dagger(block)) / (2 * np.pi))
            is_open = rates > 1e-10 * np.abs(block).max(axis=(1, 2))[:, None]
            is_open &= one.spectrum.holds(energies)[:, None]
            incoming[:, ports, ports] = vectors * np.sqrt(np.where(is_open, rates, 0))[:, None]
        solved = self.apply_green(energies, sigma, np.column_stack([dagger(self.contacts), probe]))
        amplitudes = solved[..., :-1] @ incoming
        fields = sigma @ (self.contacts @ amplitudes) + incoming
        place, channel = np.nonzero(incoming.any(axis=1))
        states = States(energies[place], amplitudes[place, :, channel], fields[place, :, channel])
        return states, place, solved[..., -1] @ probe.conj()
