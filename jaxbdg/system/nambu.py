"""A junction as matrices in the Nambu basis: all electron orbitals, then all hole orbitals.

    H = [[K - μ, Δ], [-sign Δ*, -(K - μ)*]],

with sign = -1 in the singlet form and +1 in the general form. Energies count from the chemical potential μ. From here
on the two forms differ by `sign`, in the particle-hole map (u, v) -> (sign v*, u*), and by `degeneracy`. Only `drive`
asks more of the form, to choose the pair amplitudes that are driven and reported.

A lead touches the center through a few ports: its `contact` matrix takes the center's amplitudes to theirs.
"""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Complex, Float, Int, Num

from jaxbdg._util.arrays import SameArray, namespace
from jaxbdg._util.sparse import Matrix, has_entries, to_sparse
from jaxbdg.system.junction import Junction, PointContact
from jaxbdg.system.leads import Lead, WideBandLead

_RANK = 1e-13  # of the largest singular value of a coupling: a smaller one is rounding, and gets no port


@dataclass(frozen=True, eq=False)
class PeriodicLead:
    """A `Lead` in the Nambu basis, with c orbitals in a cell and m ports.

    The block H[cell 0, center] is `coupling @ contact`, where `contact` has orthonormal rows of definite charge.
    """

    name: str
    contact: Complex[np.ndarray, "m d"]
    onsite: Complex[np.ndarray, "c c"]
    hopping: Complex[np.ndarray, "c c"]
    coupling: Complex[np.ndarray, "c _"]
    dynes: float = 0.0

    @property
    def joined_ports(self) -> Int[np.ndarray, "1 m"]:
        """The groups of ports that the self-energy may join, which is all of them."""
        return np.arange(len(self.contact))[None]

    @property
    def is_paired(self) -> bool:
        """Whether it has a pairing field: on its sites, between its cells, or on its contact."""
        blocks = self.onsite, self.hopping, self.coupling
        return any(block[: len(block) // 2, block.shape[1] // 2 :].any() for block in blocks)


@dataclass(frozen=True, eq=False)
class WideLead:
    """A `WideBandLead` in the Nambu basis, with m ports."""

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

    @property
    def is_paired(self) -> bool:
        return bool(self.gap)


class Filling(NamedTuple):
    """The Fermi function of the states that come in from a lead."""

    mu: float  # from the junction's
    temperature: float


@dataclass(frozen=True, eq=False)
class Nambu:
    """A whole junction in the Nambu basis, with d = 2 · sites orbitals in its center."""

    sparse: Matrix  # the center's Hamiltonian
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
        """The center's Hamiltonian as a dense matrix."""
        return self.sparse.toarray()

    @property
    def sites(self) -> int:
        return self.sparse.shape[0] // 2

    @property
    def is_thermal(self) -> bool:
        """Whether one Fermi function fills all states."""
        return all(filling == (0, self.temperature) for filling in self.fillings)

    @property
    def is_broadened(self) -> bool:
        """Whether any lead has Dynes broadening."""
        return any(lead.dynes for lead in self.leads)

    @property
    def has_pairing(self) -> bool:
        """Whether the center or any lead has a pairing field."""
        return has_entries(self.sparse[: self.sites, self.sites :]) or any(lead.is_paired for lead in self.leads)

    def without_dynes(self) -> "Nambu":
        return replace(self, leads=tuple(replace(lead, dynes=0.0) for lead in self.leads))

    @property
    def imbalance(self) -> float:
        """The largest distance of a lead's Fermi level from the junction's."""
        return max((abs(filling.mu) for filling in self.fillings), default=0.0)

    @property
    def degeneracy(self) -> int:
        """How many fermions an orbital stands for."""
        return 2 if self.sign < 0 else 1

    @property
    def lead_names(self) -> tuple[str, ...]:
        return tuple(lead.name for lead in self.leads)


def charges(size: int) -> Float[np.ndarray, " size"]:
    """The diagonal of τ_z: +1 for the first half of a Nambu basis, and -1 for the second."""
    return np.repeat([1.0, -1.0], size // 2)


def conjugate(amplitudes: Complex[np.ndarray, "... size"], sign: int) -> Complex[np.ndarray, "... size"]:
    """The particle-hole partners (sign v*, u*) of the states (u, v) that lie along the last axis."""
    u, v = np.split(amplitudes.conj(), 2, axis=-1)
    return np.concatenate([sign * v, u], axis=-1)


def majorana_basis(partners: Float[np.ndarray, "n n"]) -> Complex[np.ndarray, "n n"]:
    """The unitary W for which W z = Re z - Im z, if z is its own partner J z*. J is a permutation with signs."""
    return ((1 + 1j) * np.eye(len(partners)) + (1 - 1j) * partners) / 2


def swapped_halves(size: int) -> Float[np.ndarray, "size size"]:
    """τ_x, which is that J for a Nambu basis of the general form."""
    return np.roll(np.eye(size), size // 2, axis=0)


def to_nambu(junction: Junction) -> Nambu:
    """The junction in the Nambu basis. A sparse center stays sparse."""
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


def _sparse_block(junction: Junction, sign: int) -> Matrix:
    """The center's H as a sparse matrix."""
    normal, pairing = _from_mu(junction), to_sparse(junction.pairing)
    return scipy.sparse.block_array([[normal, pairing], [-sign * pairing.conj(), -normal.conj()]], format="csr")


def _from_mu(junction: Junction) -> Matrix:
    """The center's K - μ as a sparse matrix."""
    return to_sparse(junction.hamiltonian) - junction.mu * scipy.sparse.eye_array(junction.sites)


def nambu_block(normal: Num[SameArray, "m n"], pairing: Num[SameArray, "m n"], sign: int) -> Num[SameArray, "2*m 2*n"]:
    """The Nambu form of one block of K and the same block of Δ."""
    return namespace(normal, pairing).block([[normal, pairing], [-sign * pairing.conj(), -normal.conj()]])


def _periodic(name: str, lead: Lead, mu: float, sign: int) -> PeriodicLead:
    """A periodic lead, with as few ports as the rank of its coupling allows."""
    touched = np.flatnonzero(lead.coupling.any(axis=0) | lead.coupling_gap.any(axis=0))
    touched = touched if touched.size else np.array([0])
    coupling, coupling_gap, rows = lead.coupling[:, touched], lead.coupling_gap[:, touched], np.eye(len(touched))
    if touched.size > 1:
        span = scipy.linalg.orth(np.vstack([coupling, coupling_gap.conj()]).conj().T, rcond=_RANK).conj().T
        rows = span if len(span) < touched.size else rows
    return PeriodicLead(
        name,
        _contact(rows, touched, lead.coupling.shape[1]),
        nambu_block(lead.onsite - mu * np.eye(len(lead.onsite)), lead.gap, sign),
        nambu_block(lead.hopping, lead.hopping_gap, sign),
        nambu_block(coupling, coupling_gap, sign) @ scipy.linalg.block_diag(rows.conj().T, rows.T),
        lead.dynes if coupling.any() or coupling_gap.any() else 0.0,
    )


def _contact(
    rows: Num[np.ndarray, "ports touched"], touched: Int[np.ndarray, " touched"], sites: int
) -> Complex[np.ndarray, "m d"]:
    """The contact matrix whose electron ports are these combinations of the touched sites. The holes' follow."""
    contact = np.zeros((2 * len(rows), 2 * sites), complex)
    contact[: len(rows), touched], contact[len(rows) :, sites + touched] = rows, rows.conj()
    return contact


def _wide(name: str, lead: WideBandLead, sites: int, sign: int) -> WideLead:
    """A wide-band lead, which has a port for each orbital that it touches."""
    rows = np.eye(len(lead.sites))
    pattern = singlets(len(rows), sign) if lead.gap else rows
    pairing = nambu_block(0 * pattern, lead.gap * pattern, sign)
    dynes = lead.dynes if lead.gap and lead.gamma else 0.0  # a constant self-energy does not feel it
    return WideLead(name, _contact(rows, np.array(lead.sites), sites), lead.gamma, pairing, abs(lead.gap), dynes)


def singlets(orbitals: int, sign: int) -> Float[np.ndarray, "orbitals orbitals"]:
    """The block Δ of a unit singlet gap on these orbitals, which alternate in spin in the general form."""
    return np.kron(np.eye(orbitals // 2), [[0, 1], [-1, 0]]) if sign > 0 else np.eye(orbitals)


def energy_scale(junction: Junction) -> float:
    """The energy in which the tolerance of currents is measured.

    It is the largest gap or, with no gap, the largest gamma or contact hopping.
    """
    gaps, contacts = [0.0], [0.0]
    for lead in junction.leads.values():
        if isinstance(lead, Lead):
            gaps += [np.abs(lead.gap).max(), np.abs(lead.hopping_gap).max()]
            contacts.append(np.abs(lead.coupling).max())
        else:
            gaps.append(abs(lead.gap))
            contacts.append(lead.gamma)
    gaps.append(abs(to_sparse(junction.pairing)).max())
    return float(max(gaps) or max(contacts) or abs(_from_mu(junction)).max() or 1.0)
