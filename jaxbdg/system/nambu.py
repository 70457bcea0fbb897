"""A junction as matrices in the Nambu basis: all electron orbitals, then all hole orbitals.

Energies count from the chemical potential. This is the last place that tells the singlet form from the general one:
later code sees only `sign`, in the particle-hole map (u, v) -> (sign v*, u*), and `degeneracy`.
"""

from dataclasses import dataclass

import numpy as np
import scipy
from jaxtyping import Complex

from jaxbdg.system.junction import Junction
from jaxbdg.system.leads import Lead, WideBandLead


@dataclass(frozen=True, eq=False)
class PeriodicLead:
    """The block H[cell 0, center] is `coupling @ contact`, where `contact` has orthonormal rows of definite charge."""

    name: str
    contact: Complex[np.ndarray, "m d"]
    onsite: Complex[np.ndarray, "c c"]
    hopping: Complex[np.ndarray, "c c"]
    coupling: Complex[np.ndarray, "c m"]


@dataclass(frozen=True, eq=False)
class WideLead:
    name: str
    contact: Complex[np.ndarray, "m d"]
    gamma: float
    pairing: Complex[np.ndarray, "m m"]  # its square is gap² times the identity
    gap: float


@dataclass(frozen=True, eq=False)
class Nambu:
    hamiltonian: Complex[np.ndarray, "d d"]
    leads: tuple[PeriodicLead | WideLead, ...]
    temperature: float
    sign: int
    unit: float  # the junction's own energy scale, in which the tolerance of currents is measured

    @property
    def sites(self) -> int:
        return len(self.hamiltonian) // 2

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
    center = _block(junction.hamiltonian - junction.mu * np.eye(junction.sites), junction.pairing, sign)
    leads = tuple(
        _periodic(name, lead, junction.mu, sign) if isinstance(lead, Lead) else _wide(name, lead, junction.sites, sign)
        for name, lead in junction.leads.items()
    )
    return Nambu(center, leads, junction.temperature, sign, energy_scale(junction))


def _block(normal: np.ndarray, pairing: np.ndarray, sign: int) -> np.ndarray:
    return np.block([[normal, pairing], [-sign * pairing.conj(), -normal.conj()]])


def _periodic(name: str, lead: Lead, mu: float, sign: int) -> PeriodicLead:
    reach = np.vstack([lead.coupling, lead.coupling_gap.conj()])
    touched = np.flatnonzero(reach.any(axis=0))
    rows = np.eye(reach.shape[1], dtype=complex)[touched if touched.size else [0]]
    if touched.size > 1:
        span = scipy.linalg.orth(reach[:, touched].conj().T, rcond=1e-13).conj().T
        rows = span @ rows if len(span) < touched.size else rows
    contact = scipy.linalg.block_diag(rows, rows.conj())
    return PeriodicLead(
        name,
        contact,
        _block(lead.onsite - mu * np.eye(len(lead.onsite)), lead.gap, sign),
        _block(lead.hopping, lead.hopping_gap, sign),
        _block(lead.coupling, lead.coupling_gap, sign) @ contact.conj().T,
    )


def _wide(name: str, lead: WideBandLead, sites: int, sign: int) -> WideLead:
    rows = np.eye(sites, dtype=complex)[list(lead.sites)]
    pattern = np.array([[0, 1], [-1, 0]]) if sign > 0 and lead.gap else np.eye(len(rows))
    pairing = _block(0 * pattern, lead.gap * pattern, sign)
    return WideLead(name, scipy.linalg.block_diag(rows, rows), lead.gamma, pairing, abs(lead.gap))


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
    gaps.append(np.abs(junction.pairing).max())
    center = np.abs(junction.hamiltonian - junction.mu * np.eye(junction.sites)).max()
    return float(max(gaps) or max(contacts) or center or 1.0)
