"""The center with its reservoirs: the Green's function and the scattering states."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Complex, Float, Int

from jaxbdg._util.arrays import dagger, distinct
from jaxbdg.leads import surface
from jaxbdg.leads.reservoir import Reservoir, reservoir
from jaxbdg.system.nambu import Nambu, band_order

_LARGE = 160  # orbitals: up to here, banded solves are as fast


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


class Scattering(NamedTuple):
    states: States
    weights: Float[np.ndarray, " rows"]  # the occupation of each less that of its particle-hole partner
    place: Int[np.ndarray, " rows"]  # among the energies
    response: Complex[np.ndarray, " energies"]  # probe† G probe, whose poles betray resonances that no state shows


def polarisation(energies: np.ndarray, temperature: float) -> np.ndarray:
    """f(E) - f(-E) for the Fermi function f."""
    return -np.tanh(energies / (2 * temperature)) if temperature else -np.sign(energies)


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
        self.ends = _slices([len(one.ends.energies) for one in self.reservoirs], self.center)
        self.hamiltonian = scipy.linalg.block_diag(
            nambu.hamiltonian, *(np.diag(one.ends.energies) for one in self.reservoirs)
        )
        self.size = len(self.hamiltonian)
        self.contacts = np.zeros((sum(len(lead.contact) for lead in nambu.leads), self.size), complex)
        self.end_couplings = np.zeros_like(self.contacts)
        for one, ports, ends in zip(self.reservoirs, self.ports, self.ends):
            self.contacts[ports, : self.center] = one.lead.contact
            self.end_couplings[ports, ends] = one.ends.couplings
        link = dagger(self.contacts) @ self.end_couplings[:, self.center :]
        self.hamiltonian[:, self.center :] += link
        self.hamiltonian[self.center :] += dagger(link)
        self.touched = np.flatnonzero(self.contacts.any(axis=0))

        # Distances below `resolution` are lost in rounding.
        self.norm = float(np.abs(self.hamiltonian).sum(axis=1).max())
        blur = max((surface.infinitesimal(part.lead) for one in self.reservoirs for part in one.sectors), default=0.0)
        self.resolution = max(1e-13 * max(nambu.unit, self.norm), 40 * blur)
        self.edges = distinct(np.concatenate([[], *(one.spectrum.edges for one in self.reservoirs)]), self.resolution)

        self.pattern = (self.hamiltonian != 0) | np.eye(self.size, dtype=bool)
        for lead in nambu.leads:
            for ports in lead.joined_ports:
                touched = np.flatnonzero(lead.contact[ports].any(axis=0))
                self.pattern[np.ix_(touched, touched)] = True
        self._order, self.bandwidth = band_order(self.pattern)
        self._entries = np.nonzero(self.pattern[np.ix_(self._order, self._order)])
        self._sparse = scipy.sparse.csr_array(self.hamiltonian)

    @functools.cached_property
    def closed_levels(self) -> tuple[Float[np.ndarray, " size"], Complex[np.ndarray, "size size"]]:
        """The ascending eigenvalues of the Hamiltonian, and its eigenvectors."""
        energies, vectors = np.zeros(self.size), np.zeros_like(self.hamiltonian)
        count, labels = scipy.sparse.csgraph.connected_components(self._sparse != 0, directed=False)
        for group in (np.flatnonzero(labels == k) for k in range(count)):
            block = self.hamiltonian[np.ix_(group, group)]
            energies[group], vectors[np.ix_(group, group)] = np.linalg.eigh(block if block.imag.any() else block.real)
        order = np.argsort(energies, kind="stable")
        return energies[order], vectors[:, order]

    @functools.cached_property
    def on_contacts(self) -> Complex[np.ndarray, "M size"]:
        """Of the closed levels."""
        return self.contacts @ self.closed_levels[1]

    @property
    def is_large(self) -> bool:
        """Whether it pays to work on the contacts, through the closed levels."""
        return self.size > max(_LARGE, 4 * len(self.contacts))

    @functools.cached_property
    def broadening(self) -> float:
        """The typical size of the self-energy."""
        (sigma,) = self._embedded(self.self_energy(np.array([2j * self.nambu.unit])))
        return float(np.linalg.svd(sigma, compute_uv=False).max(initial=0))  # without leads it is empty

    @property
    def reach(self) -> float:
        """Beyond this energy the center hardly answers, and all leads are filled alike."""
        return self.norm + self.broadening + self.nambu.unit + self.nambu.imbalance

    @functools.cached_property
    def fastest(self) -> float:
        """The largest energy at which anything can ring: a level of the center, or a band edge."""
        return max(self.norm + self.broadening, float(np.abs(self.edges).max(initial=0)))

    def no_states(self) -> States:
        return States(np.zeros(0), self.contacts[:0], np.zeros((0, len(self.contacts)), complex))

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

    def apply_inverse_green(self, z: complex, sigma: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        return z * vectors - self._sparse @ vectors - dagger(self.contacts) @ (sigma @ (self.contacts @ vectors))

    def levels(self, energy: float) -> Float[np.ndarray, " size"]:
        """The ascending eigenvalues of E - H - Σ(E) in a gap, where each rises with E."""
        (band,) = self._banded(np.array([energy]), self._real_part(energy)[None])
        return scipy.linalg.eigvals_banded(band[self.bandwidth : 2 * self.bandwidth + 1], check_finite=False)

    def folded_levels(self, energy: float, is_near: np.ndarray) -> Float[np.ndarray, " near+2*M"]:
        """Eigenvalues that rise and pass through 0 as those do, from a matrix that holds only the near closed levels.

        The others are folded into their Green's function g on the contacts, and add M eigenvalues of either sign.
        """
        levels, scale = self.closed_levels[0], self.reach
        near, far = self.on_contacts[:, is_near], self.on_contacts[:, ~is_near]
        green, one = far / (energy - levels[~is_near]) @ dagger(far), scale * np.eye(len(near))
        matrix = [
            [np.diag(energy - levels[is_near]), scale * dagger(near), 0 * near.T],
            [scale * near, -(scale**2) * green, -one],
            [0 * near, -one, -self._real_part(energy)],
        ]
        return np.linalg.eigvalsh(np.block(matrix))

    def _real_part(self, energy: float) -> np.ndarray:
        """Of Σ in a gap, which near an edge is not quite Hermitian."""
        (sigma,) = self.self_energy(np.array([energy]))
        return (sigma + dagger(sigma)) / 2

    def response(self, energies: np.ndarray, probe: np.ndarray) -> Complex[np.ndarray, " energies"]:
        """probe† G probe"""
        sigmas = self.self_energy(energies)
        if not self.is_large:
            return self.apply_green(energies, sigmas, probe[:, None])[..., 0] @ probe.conj()
        (levels, vectors), found = self.closed_levels, []
        ends = np.vstack([probe.conj() @ vectors, self.on_contacts])
        back = dagger(ends)
        for energy, sigma in zip(energies + 1j * self.resolution, sigmas):
            closed = ends * (1 / (energy - levels)) @ back
            field = np.linalg.solve(np.eye(len(sigma)) - sigma @ closed[1:, 1:], sigma @ closed[1:, 0])
            found.append(closed[0, 0] + closed[0, 1:] @ field)
        return np.array(found)

    def full_fields(self, states: States) -> Complex[np.ndarray, "rows M"]:
        """What the whole leads add to H ψ on the contacts, their end states included."""
        return states.fields + states.amplitudes @ self.end_couplings.T

    def _embedded(self, sigma: np.ndarray) -> Complex[np.ndarray, "k touched touched"]:
        contacts = self.contacts[:, self.touched]
        return dagger(contacts) @ sigma @ contacts

    def _banded(self, energies: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        """E - H - Σ in LAPACK's band storage, with room for pivoting."""
        width, order, (rows, columns) = self.bandwidth, self._order, self._entries
        values = np.tile(-self.hamiltonian[order[rows], order[columns]], (len(energies), 1))
        place = np.full(self.size, -1)
        place[self.touched] = np.arange(len(self.touched))
        left, right = place[order[rows]], place[order[columns]]
        near = (left >= 0) & (right >= 0)
        values[:, near] -= self._embedded(sigma)[:, left[near], right[near]]
        band = np.zeros((len(energies), self.size, 3 * width + 1), complex).swapaxes(1, 2)
        band[:, 2 * width + rows - columns, columns] = values
        band[:, 2 * width] += energies[:, None]
        return band

    def apply_green(self, energies: np.ndarray, sigma: np.ndarray, sources: np.ndarray) -> np.ndarray:
        """G(E) @ sources for each energy, as (energies, size, columns)."""
        found = np.empty((len(energies), *sources.shape), complex)
        ordered = np.asfortranarray(sources[self._order], complex)
        batch = max(1, 2**21 // (self.size * (3 * self.bandwidth + 1)))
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
        return scipy.linalg.lapack.zgbsv(self.bandwidth, self.bandwidth, band, sources, overwrite_ab=True)[2:]

    def scattering_states(self, energies: np.ndarray, probe: np.ndarray) -> Scattering:
        """A row for each open channel at each energy, normalised to δ(E - E')."""
        sigma = self.self_energy(energies)
        incoming, weights = np.zeros_like(sigma), np.zeros(sigma.shape[:2])
        for one, ports, (mu, temperature) in zip(self.reservoirs, self.ports, self.nambu.fillings):
            floor = 1e-10 * np.abs(sigma[:, ports, ports]).max(axis=(1, 2))[:, None]
            half = (ports.start + ports.stop) // 2
            # With a `mu` of its own, a lead fills its electrons and its holes up to opposite energies.
            for own, level in [(slice(ports.start, half), mu), (slice(half, ports.stop), -mu)] if mu else [(ports, 0)]:
                block = sigma[:, own, own]
                rates, vectors = np.linalg.eigh(1j * (block - dagger(block)) / (2 * np.pi))
                is_open = (rates > floor) & one.spectrum.holds(energies)[:, None]
                incoming[:, own, own] = vectors * np.sqrt(np.where(is_open, rates, 0))[:, None]
                weights[:, own] = polarisation(energies - level, temperature)[:, None]
        solved = self.apply_green(energies, sigma, np.column_stack([dagger(self.contacts), probe]))
        amplitudes = solved[..., :-1] @ incoming
        fields = sigma @ (self.contacts @ amplitudes) + incoming
        place, channel = np.nonzero(incoming.any(axis=1))
        states = States(energies[place], amplitudes[place, :, channel], fields[place, :, channel])
        return Scattering(states, weights[place, channel], place, solved[..., -1] @ probe.conj())
