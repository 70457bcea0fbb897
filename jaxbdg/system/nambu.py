"""A junction as matrices in the Nambu basis: all electron orbitals, then all hole orbitals.

Energies count from the chemical potential. This is the last place that tells the singlet form from the general one:
later code sees only `sign`, in the particle-hole map (u, v) -> (sign v*, u*), and `degeneracy`.
"""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Complex, Int

from jaxbdg.system.junction import Junction, PointContact
from jaxbdg.system.leads import Lead, WideBandLead


@dataclass(frozen=True, eq=False)
class PeriodicLead:
    """The block H[cell 0, center] is `coupling @ contact`, where `contact` has orthonormal rows of definite charge."""

    name: str
    contact: Complex[np.ndarray, "m d"]
    onsite: Complex[np.ndarray, "c c"]
    hopping: Complex[np.ndarray, "c c"]
    coupling: Complex[np.ndarray, "c m"]
    dynes: float = 0.0

    @property
    def joined_ports(self) -> Int[np.ndarray, "1 m"]:
        """The groups of ports that the self-energy may join, which is all of them."""
        return np.arange(len(self.contact))[None]


@dataclass(frozen=True, eq=False)
class WideLead:
    name: str
    contact: Complex[np.ndarray, "m d"]
    gamma: float
    pairing: Complex[np.ndarray, "m m"]  # its square is gap² times the identity
    gap: float
    dynes: float = 0.0

    @property
    def joined_ports(self) -> Int[np.ndarray, "sites ports"]:
        """The groups of ports that the self-energy may join. Each site has a band of its own."""
        half = len(self.pairing) // 2
        pairs_two_orbitals = self.gap and not self.pairing[0, half]
        electrons = np.arange(half).reshape(-1, 2 if pairs_two_orbitals else 1)
        return np.hstack([electrons, half + electrons])


class Filling(NamedTuple):
    """Of the states that come in from a lead."""

    mu: float  # from the junction's
    temperature: float


@dataclass(frozen=True, eq=False)
class Nambu:
    sparse: Any  # the center's Hamiltonian
    leads: tuple[PeriodicLead | WideLead, ...]
    temperature: float
    sign: int
    unit: float  # the junction's own energy scale, in which the tolerance of currents is measured
    fillings: tuple[Filling, ...]
    electrodes: Mapping[str, tuple[int, ...]]
    is_point_contact: bool  # the ideal one, whose center follows the leads at once

    @property
    def inertia(self) -> float:
        """The factor on E in E - H - Σ(E): 1, or 0 for a point contact."""
        return 0.0 if self.is_point_contact else 1.0

    @functools.cached_property
    def hamiltonian(self) -> Complex[np.ndarray, "d d"]:
        return self.sparse.toarray()

    @property
    def sites(self) -> int:
        return self.sparse.shape[0] // 2

    @property
    def is_thermal(self) -> bool:
        """Whether one Fermi function fills all states."""
        return all(one == (0, self.temperature) for one in self.fillings)

    @property
    def is_broadened(self) -> bool:
        return any(lead.dynes for lead in self.leads)

    def without_dynes(self) -> "Nambu":
        return replace(self, leads=tuple(replace(lead, dynes=0.0) for lead in self.leads))

    @property
    def imbalance(self) -> float:
        """How far from the junction's Fermi level that of a lead lies."""
        return max((abs(one.mu) for one in self.fillings), default=0.0)

    @property
    def degeneracy(self) -> int:
        """How many fermions an orbital stands for."""
        return 2 if self.sign < 0 else 1

    @property
    def lead_names(self) -> tuple[str, ...]:
        return tuple(lead.name for lead in self.leads)


def charges(size: int) -> np.ndarray:
    return np.repeat([1.0, -1.0], size // 2)


def conjugate(amplitudes: np.ndarray, sign: int) -> np.ndarray:
    """The particle-hole partners of states given along the last axis."""
    u, v = np.split(amplitudes.conj(), 2, axis=-1)
    return np.concatenate([sign * v, u], axis=-1)


def band_order(pattern: np.ndarray) -> tuple[np.ndarray, int]:
    """An order of the basis that gathers a symmetric pattern near the diagonal, and the bandwidth that it leaves."""
    order = scipy.sparse.csgraph.reverse_cuthill_mckee(scipy.sparse.csr_array(pattern), symmetric_mode=True).astype(int)
    rows, columns = np.nonzero(pattern[np.ix_(order, order)])
    return order, int(np.abs(rows - columns).max(initial=0))


def to_nambu(junction: Junction) -> Nambu:
    sign = -1 if junction.form == "singlet" else 1
    center = _sparse_block(junction, sign)
    leads = tuple(
        _periodic(name, lead, junction.mu, sign) if isinstance(lead, Lead) else _wide(name, lead, junction.sites, sign)
        for name, lead in junction.leads.items()
    )
    fillings = tuple(
        Filling(
            0.0 if lead.mu is None else lead.mu - junction.mu,
            junction.temperature if lead.temperature is None else lead.temperature,
        )
        for lead in junction.leads.values()
    )
    unit, is_point_contact = energy_scale(junction), isinstance(junction, PointContact)
    return Nambu(center, leads, junction.temperature, sign, unit, fillings, junction.electrodes, is_point_contact)


def _sparse_block(junction: Junction, sign: int) -> Any:
    normal, pairing = _from_mu(junction), _sparse(junction.pairing)
    return scipy.sparse.block_array([[normal, pairing], [-sign * pairing.conj(), -normal.conj()]], format="csr")


def _from_mu(junction: Junction) -> Any:
    return _sparse(junction.hamiltonian) - junction.mu * scipy.sparse.eye_array(junction.sites)


def _sparse(matrix: Any) -> Any:
    """SciPy's own conversion takes several times as long."""
    if not isinstance(matrix, np.ndarray):
        return matrix
    rows, columns = np.divmod(np.unique(np.flatnonzero(matrix.ravel().view(float) != 0) // 2), len(matrix))
    return scipy.sparse.csr_array((matrix[rows, columns], (rows, columns)), matrix.shape)


def _block(normal: np.ndarray, pairing: np.ndarray, sign: int) -> np.ndarray:
    return np.block([[normal, pairing], [-sign * pairing.conj(), -normal.conj()]])


def _periodic(name: str, lead: Lead, mu: float, sign: int) -> PeriodicLead:
    touched = np.flatnonzero(lead.coupling.any(axis=0) | lead.coupling_gap.any(axis=0))
    touched = touched if touched.size else np.array([0])
    coupling, coupling_gap, rows = lead.coupling[:, touched], lead.coupling_gap[:, touched], np.eye(len(touched))
    if touched.size > 1:
        span = scipy.linalg.orth(np.vstack([coupling, coupling_gap.conj()]).conj().T, rcond=1e-13).conj().T
        rows = span if len(span) < touched.size else rows
    return PeriodicLead(
        name,
        _contact(rows, touched, lead.coupling.shape[1]),
        _block(lead.onsite - mu * np.eye(len(lead.onsite)), lead.gap, sign),
        _block(lead.hopping, lead.hopping_gap, sign),
        _block(coupling, coupling_gap, sign) @ scipy.linalg.block_diag(rows.conj().T, rows.T),
        lead.dynes if coupling.any() or coupling_gap.any() else 0.0,
    )


def _contact(rows: np.ndarray, touched: np.ndarray, sites: int) -> Complex[np.ndarray, "m d"]:
    contact = np.zeros((2 * len(rows), 2 * sites), complex)
    contact[: len(rows), touched], contact[len(rows) :, sites + touched] = rows, rows.conj()
    return contact


def _wide(name: str, lead: WideBandLead, sites: int, sign: int) -> WideLead:
    rows = np.eye(len(lead.sites))
    pattern = np.kron(np.eye(len(rows) // 2), [[0, 1], [-1, 0]]) if sign > 0 and lead.gap else rows
    pairing = _block(0 * pattern, lead.gap * pattern, sign)
    dynes = lead.dynes if lead.gap and lead.gamma else 0.0  # a constant self-energy does not feel it
    return WideLead(name, _contact(rows, np.array(lead.sites), sites), lead.gamma, pairing, abs(lead.gap), dynes)


def energy_scale(junction: Junction) -> float:
    """The largest gap or, with no gap, the largest gamma or contact hopping."""
    gaps, contacts = [0.0], [0.0]
    for lead in junction.leads.values():
        if isinstance(lead, Lead):
            gaps += [np.abs(lead.gap).max(), np.abs(lead.hopping_gap).max()]
            contacts.append(np.abs(lead.coupling).max())
        else:
            gaps.append(abs(lead.gap))
            contacts.append(lead.gamma)
    gaps.append(abs(_sparse(junction.pairing)).max())
    return float(max(gaps) or max(contacts) or abs(_from_mu(junction)).max() or 1.0)
