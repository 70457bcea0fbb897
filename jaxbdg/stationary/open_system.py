"""The center with its leads: the Green's function and the scattering states.

With the contacts V and the self-energy Σ of the leads' continua on their M ports,

    G(E) = (E - H - V† Σ(E) V)⁻¹.

If the columns a factorise i (Σ - Σ†) / 2π, each is the field of one incoming wave. Its scattering state has the
amplitudes ψ = G V† a on the center, and the field y = Σ V ψ + a on the ports.
"""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np
import scipy
from jaxtyping import Bool, Complex, Float, Int, Num

from jaxbdg._util.arrays import AnyArray, dagger, distinct, is_traced, namespace
from jaxbdg._util.sparse import pattern, to_sparse
from jaxbdg._util.threads import parallel_blas
from jaxbdg.leads import surface
from jaxbdg.leads.reservoir import Reservoir, reservoir
from jaxbdg.stationary.band import Band
from jaxbdg.system.nambu import Nambu

_LARGE = 160  # orbitals: up to here, banded solves are as fast
_ROUNDING, _BLURS = 1e-13, 40  # the resolution, in the largest energy and in the leads' infinitesimal imaginary part
_CLOSED = 1e-10  # of a lead's self-energy: a channel with a smaller rate is rounding
_SPARSE, _BANDS = 600, 6  # orbitals, and widths of their band: with more, it pays to avoid a diagonalisation
Energies = TypeVar("Energies", float, np.ndarray)


@dataclass(frozen=True)
class States:
    """Stationary states, one in each row. `size` counts the orbitals of an `OpenSystem`, and M its ports."""

    energies: Float[np.ndarray, " rows"]
    amplitudes: Complex[np.ndarray, "rows size"]  # on the center, then on the leads' end states
    fields: Complex[np.ndarray, "rows M"]  # what the leads' continua add to H ψ, on the contacts

    def __len__(self) -> int:
        return len(self.energies)

    def __getitem__(self, rows: slice | np.ndarray) -> "States":
        return States(self.energies[rows], self.amplitudes[rows], self.fields[rows])

    def up_to(self, max_energy: float) -> "States":
        """Those whose energies are at most this far from 0."""
        return self[np.abs(self.energies) <= max_energy]


class Scattering(NamedTuple):
    """The scattering states at some energies."""

    states: States
    weights: Float[np.ndarray, " rows"]  # the occupation of each less that of its particle-hole partner
    place: Int[np.ndarray, " rows"]  # among the energies
    response: Complex[np.ndarray, " energies"]  # probe† G probe, whose poles betray resonances that no state shows


def polarisation(energies: Float[AnyArray, "..."], temperature: Any) -> Any:
    """f(E) - f(-E) for the Fermi function f. Both arguments may be traced."""
    if is_traced(energies, temperature):
        xp, is_warm = namespace(energies, temperature), temperature > 0
        return -xp.where(is_warm, xp.tanh(energies / (2 * xp.where(is_warm, temperature, 1))), xp.sign(energies))
    return -np.tanh(energies / (2 * temperature)) if temperature else -np.sign(energies)


def fermi_function(energies: Float[AnyArray, "..."], temperature: Any) -> Any:
    """f(E) = 1 / (exp(E / T) + 1), which is 1/2 at E = 0 even if T = 0. Both arguments may be traced."""
    return (1 + polarisation(energies, temperature)) / 2


def off_middle(low: Energies, high: Energies) -> Energies:
    """An energy between these two, but not in their middle, where a symmetry may have put something."""
    return 0.47 * low + 0.53 * high  # any uneven weights would do


def join(sets: list[States]) -> States:
    """Several sets of states as one."""
    return States(
        *(
            np.concatenate(columns)
            for columns in zip(*((states.energies, states.amplitudes, states.fields) for states in sets))
        )
    )


def _slices(sizes: list[int], start: int = 0) -> list[slice]:
    """Consecutive slices of these sizes, from `start` on."""
    return [slice(stop - size, stop) for size, stop in zip(sizes, (start + np.cumsum(sizes, dtype=int)).tolist())]


def may_be_sparse(nambu: Nambu) -> bool:
    """Whether the center is so large that its diagonalisation takes long."""
    return 2 * nambu.sites > _SPARSE


class OpenSystem:
    """The central orbitals, followed by the leads' end states, embedded between the leads' continua.

    Attributes:
        center, size: the number of Nambu orbitals without the end states, and with them.
        sparse: H on all of those.
        contacts: V, as (M, size).
        end_couplings: the fields that the end states put on the ports, as (M, size).
        ports, ends: for each lead, the slice of its ports and that of its end states.
        touched: the orbitals that some contact touches.
        norm: a bound on the energies of H.
        resolution: the least distance in energy that rounding leaves.
        edges: the band edges of all leads.
        pattern, band: where E - H - Σ has entries, and H on those once they have been gathered near the diagonal.
        max_energy: up to which the `closed_levels` and the `intervals` hold.
    """

    max_energy = np.inf

    def __init__(self, nambu: Nambu, reservoirs: list[Reservoir] | None = None) -> None:
        """Analyses the leads, unless their `reservoirs` are given."""
        self.nambu = nambu
        self.reservoirs = reservoirs or [reservoir(lead) for lead in nambu.leads]
        self.center = nambu.sparse.shape[0]
        self.ports = _slices([len(lead.contact) for lead in nambu.leads])
        self.ends = _slices([len(lead.ends.energies) for lead in self.reservoirs], self.center)
        end_energies = np.concatenate([[], *(lead.ends.energies for lead in self.reservoirs)])
        self.size = self.center + len(end_energies)
        self.contacts = np.zeros((sum(len(lead.contact) for lead in nambu.leads), self.size), complex)
        self.end_couplings = np.zeros(self.contacts.shape, complex)
        for lead, ports, ends in zip(self.reservoirs, self.ports, self.ends):
            self.contacts[ports, : self.center] = lead.lead.contact
            self.end_couplings[ports, ends] = lead.ends.couplings
        self.sparse = nambu.sparse
        if end_energies.size:
            link = to_sparse(dagger(self.contacts[:, : self.center]) @ self.end_couplings[:, self.center :])
            blocks = [[nambu.sparse, link], [link.conj().T, scipy.sparse.diags_array(end_energies)]]
            self.sparse = scipy.sparse.block_array(blocks, format="csr")
        self.touched = np.flatnonzero(self.contacts.any(axis=0))

        # Distances below `resolution` are lost in rounding.
        self.norm = float(abs(self.sparse).sum(axis=1).max())
        blur = max(
            (surface.infinitesimal(sector.lead) for lead in self.reservoirs for sector in lead.sectors), default=0.0
        )
        self.resolution = max(_ROUNDING * max(nambu.unit, self.norm), _BLURS * blur)
        self.edges = distinct(np.concatenate([[], *(lead.spectrum.edges for lead in self.reservoirs)]), self.resolution)

        joined: list[Any] = [self.sparse.nonzero()]
        for lead in self.reservoirs:
            for of_one_band in lead.lead.joined_ports:
                touched = np.flatnonzero(lead.lead.contact[of_one_band].any(axis=0))
                joined.append(np.meshgrid(touched, touched))
        self.pattern = pattern(self.size, joined)
        self.band = Band.of(self.sparse, self.pattern, self.touched, self.resolution)

    @staticmethod
    def unsplit(nambu: Nambu) -> "OpenSystem":
        """The center alone, between leads that keep their end states in their self-energies."""
        return OpenSystem(nambu, [reservoir(lead, splits_ends=False) for lead in nambu.leads])

    def band_with(self, pairs: list[Any]) -> Band:
        """A band that also holds these (rows, columns), and whatever any self-energy of its leads could join."""
        touched = (np.flatnonzero(self.contacts[ports].any(axis=0)) for ports in self.ports)
        joined = pattern(self.size, [self.pattern.nonzero(), *pairs, *(np.meshgrid(own, own) for own in touched)])
        return Band.of(self.sparse, joined, self.touched, self.resolution)

    @property
    def is_sparse(self) -> bool:
        """Whether solves within its band are so cheap that what needs no diagonalisation should go without."""
        return may_be_sparse(self.nambu) and self.fits(self.band)

    def fits(self, band: Band) -> bool:
        """Whether this band, and all that the leads touch, are a small part of the center."""
        return self.size > max(_BANDS * band.width, 2 * len(self.touched))

    @functools.cached_property
    def hamiltonian(self) -> Complex[np.ndarray, "size size"]:
        """H as a dense matrix. What serves large centers takes `sparse`."""
        return self.sparse.toarray()

    @functools.cached_property
    def closed_levels(self) -> tuple[Float[np.ndarray, " levels"], Complex[np.ndarray, "size levels"]]:
        """Those of the center without the leads' continua, as `diagonalised` gives them."""
        return self.diagonalised()

    def diagonalised(self) -> tuple[Float[np.ndarray, " size"], Complex[np.ndarray, "size size"]]:
        """The ascending eigenvalues of the Hamiltonian, and its eigenvectors."""
        energies, vectors = np.zeros(self.size), np.zeros_like(self.hamiltonian)
        count, labels = scipy.sparse.csgraph.connected_components(self.sparse != 0, directed=False)
        for group in (np.flatnonzero(labels == k) for k in range(count)):
            block = self.hamiltonian[np.ix_(group, group)]
            with parallel_blas(len(block)):
                energies[group], own = np.linalg.eigh(block if block.imag.any() else block.real)
            vectors[np.ix_(group, group)] = own
        order = np.argsort(energies, kind="stable")
        return energies[order], vectors[:, order]

    @functools.cached_property
    def on_contacts(self) -> Complex[np.ndarray, "M levels"]:
        """The amplitudes of the closed levels on the ports."""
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

    @functools.cached_property
    def band_reach(self) -> float:
        """The largest energy in any lead's bands, which is infinite for a wide band."""
        return float(max((np.abs(lead.spectrum.bands).max(initial=0) for lead in self.reservoirs), default=0))

    def no_states(self) -> States:
        """An empty set of states, of the right shapes."""
        return States(np.zeros(0), self.contacts[:0], np.zeros((0, len(self.contacts)), complex))

    def intervals(self, in_continuum: bool) -> list[tuple[float, float]]:
        """The stretches of negative energy between band edges that lie in some lead's continuum, or in none."""
        points = [-np.inf, *self.edges[self.edges < 0].tolist(), 0.0]
        intervals = []
        for low, high in zip(points[:-1], points[1:]):
            inside = np.array([(low + high) / 2 if np.isfinite(low) else 2 * high - self.nambu.unit])
            if any(lead.spectrum.holds(inside)[0] for lead in self.reservoirs) == in_continuum:
                intervals.append((low, high))
        return intervals

    def self_energy(self, z: Num[np.ndarray, " k"]) -> Complex[np.ndarray, "k M M"]:
        """Σ(z) of all leads, each on its own ports."""
        sigma = np.zeros((len(z), len(self.contacts), len(self.contacts)), complex)
        for lead, ports in zip(self.reservoirs, self.ports):
            sigma[:, ports, ports] = lead.self_energy(z)
        return sigma

    def apply_inverse_green(
        self, z: complex, sigma: Complex[np.ndarray, "M M"], vectors: Num[np.ndarray, "size columns"]
    ) -> Complex[np.ndarray, "size columns"]:
        """(z - H - V† Σ V) @ vectors, for this Σ."""
        return z * vectors - self.sparse @ vectors - dagger(self.contacts) @ (sigma @ (self.contacts @ vectors))

    def levels(self, energy: float) -> Float[np.ndarray, " size"]:
        """The ascending eigenvalues of E - H - Σ(E) in a gap, where each rises with E."""
        return self.band.eigenvalues(energy, self._embedded(self._real_part(energy)[None])[0])

    def folded_levels(self, energy: float, is_near: Bool[np.ndarray, " levels"]) -> Float[np.ndarray, " folded"]:
        """Eigenvalues that rise and pass through 0 as those do, from a matrix that holds only the near closed levels.

        The others are folded into their Green's function g on the contacts, and add M eigenvalues of either sign.
        """
        levels, scale = self.closed_levels[0], self.reach
        near, far = self.on_contacts[:, is_near], self.on_contacts[:, ~is_near]
        green, scaled = far / (energy - levels[~is_near]) @ dagger(far), scale * np.eye(len(near))
        matrix = [
            [np.diag(energy - levels[is_near]), scale * dagger(near), 0 * near.T],
            [scale * near, -(scale**2) * green, -scaled],
            [0 * near, -scaled, -self._real_part(energy)],
        ]
        return np.linalg.eigvalsh(np.block(matrix))

    def _real_part(self, energy: float) -> Complex[np.ndarray, "M M"]:
        """The Hermitian part of Σ in a gap. Near an edge, rounding leaves it another."""
        (sigma,) = self.self_energy(np.array([energy]))
        return (sigma + dagger(sigma)) / 2

    def full_fields(self, states: States) -> Complex[np.ndarray, "rows M"]:
        """What the whole leads add to H ψ on the contacts, their end states included."""
        return states.fields + states.amplitudes @ self.end_couplings.T

    def _embedded(self, sigma: Complex[np.ndarray, "k M M"]) -> Complex[np.ndarray, "k touched touched"]:
        """V† Σ V on the touched orbitals."""
        contacts = self.contacts[:, self.touched]
        return dagger(contacts) @ sigma @ contacts

    def apply_green(
        self,
        energies: Num[np.ndarray, " k"],
        sigma: Complex[np.ndarray, "k M M"],
        sources: Num[np.ndarray, "size columns"],
    ) -> Complex[np.ndarray, "k size columns"]:
        """G(E) @ sources for each energy and its Σ, by banded solves."""
        return np.asarray(self.band.solve(energies, self._embedded(sigma), sources))

    def scattering_states(
        self, energies: Float[np.ndarray, " energies"], probe: Num[np.ndarray, " size"]
    ) -> Scattering:
        """A state for each open channel at each energy, normalised to δ(E - E'), and the response to the `probe`."""
        sigma = self.self_energy(energies)
        incoming, weights = np.zeros_like(sigma), np.zeros(sigma.shape[:2])
        for lead, ports, (mu, temperature) in zip(self.reservoirs, self.ports, self.nambu.fillings):
            floor = _CLOSED * np.abs(sigma[:, ports, ports]).max(axis=(1, 2))[:, None]
            half = (ports.start + ports.stop) // 2
            # With a `mu` of its own, a lead fills its electrons and its holes up to opposite energies.
            for alike, level in (
                [(slice(ports.start, half), mu), (slice(half, ports.stop), -mu)] if mu else [(ports, 0)]
            ):
                block = sigma[:, alike, alike]
                rates, vectors = np.linalg.eigh(1j * (block - dagger(block)) / (2 * np.pi))
                is_open = (rates > floor) & lead.spectrum.holds(energies)[:, None]
                incoming[:, alike, alike] = vectors * np.sqrt(np.where(is_open, rates, 0))[:, None]
                weights[:, alike] = polarisation(energies - level, temperature)[:, None]
        solved = self.apply_green(energies, sigma, np.column_stack([dagger(self.contacts), probe]))
        amplitudes = solved[..., :-1] @ incoming
        fields = sigma @ (self.contacts @ amplitudes) + incoming
        place, channel = np.nonzero(incoming.any(axis=1))
        states = States(energies[place], amplitudes[place, :, channel], fields[place, :, channel])
        return Scattering(states, weights[place, channel], place, solved[..., -1] @ probe.conj())
