"""Surface Green's functions of semi-infinite leads, at energies on or above the real axis.

The Green's function g on the first cell solves g = (z - onsite - hopping g hopping†)⁻¹, and the self-energy on the
contact is Σ = coupling† g coupling. Chains and wide bands have closed forms. Any other cell takes a Schur
decomposition, which separates the waves that decay into the lead from those that grow.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy
from jaxtyping import Complex, Num

from jaxbdg._util.arrays import AnyArray, SameArray, constant, namespace
from jaxbdg.system.nambu import PeriodicLead, WideLead

# Relative to the size of a lead's blocks: enough to tell outgoing waves from incoming ones despite rounding.
_INFINITESIMAL = 5e-15
_ABOVE = 1e-100j  # picks the upper side of a cut, and has a square that is still a number
_EVEN = 2  # a hopping with a smaller condition number can be inverted without adding to that rounding


def root(z: Num[SameArray, "..."], edge: Any) -> Complex[SameArray, "..."]:
    """sqrt(z² - edge²), on the branch that tends to z in the upper half plane."""
    xp = namespace(z, edge)
    return xp.sqrt(z - edge + _ABOVE) * xp.sqrt(z + edge + _ABOVE)


def energy_range(lead: PeriodicLead) -> float:
    """A bound on the size of the lead's energies, against which its rounding is measured."""
    return float(np.linalg.norm(lead.onsite, 2) + 2 * np.linalg.norm(lead.hopping, 2)) or 1.0


def is_simple_chain(lead: PeriodicLead) -> bool:
    """Whether a lead has closed forms for everything.

    It does if it holds one wave of one charge, or an electron and its hole with a real hopping and on-site pairing.
    """
    hopping = lead.hopping[0, 0]
    if len(lead.onsite) != 2:
        return len(lead.onsite) == 1 and bool(hopping)
    is_mirrored = np.array_equal(lead.hopping, np.diag([hopping.real, -hopping.real])) and not lead.onsite.trace()
    return is_mirrored and bool(hopping)


def infinitesimal(lead: PeriodicLead | WideLead) -> float:
    """The imaginary part that is added to every energy."""
    return 0.0 if isinstance(lead, WideLead) or is_simple_chain(lead) else _INFINITESIMAL * energy_range(lead)


def self_energy(lead: PeriodicLead | WideLead, z: Complex[np.ndarray, " k"]) -> Complex[np.ndarray, "k m m"]:
    """The retarded self-energy on the lead's ports."""
    if isinstance(lead, PeriodicLead):
        return lead.coupling.conj().T @ surface_green(lead, z) @ lead.coupling
    if not lead.gap:
        return -0.5j * lead.gamma * np.eye(len(lead.pairing)) * np.ones_like(z[:, None, None])
    return wide_self_energy(lead.gamma, lead.pairing, lead.gap, z)


def wide_self_energy(
    gamma: Any, pairing: Complex[AnyArray, "m m"], gap: Any, z: Complex[SameArray, " k"]
) -> Complex[SameArray, "k m m"]:
    """-iΓ/2 · (z - Δ) / sqrt(z² - |Δ|²), for a superconducting wide band."""
    column = z[:, None, None]
    return (column * np.eye(len(pairing)) - pairing) * (-0.5j * gamma / root(column, gap))


def surface_green(lead: PeriodicLead, z: Complex[np.ndarray, " k"]) -> Complex[np.ndarray, "k c c"]:
    """The Green's function g(z) on the first cell.

    If the decaying waves have the amplitudes U_0 and U_1 on two cells, g = U_0 ((z - onsite) U_0 - hopping U_1)⁻¹.
    """
    if is_simple_chain(lead):
        return _chain_green(lead, z)
    size = len(lead.onsite)
    z = z + 1j * infinitesimal(lead)
    strengths = np.linalg.svd(lead.hopping, compute_uv=False)
    is_even = strengths[0] < _EVEN * strengths[-1]
    bases = _by_transfer_matrix(lead, z) if is_even else (decaying_waves(lead, energy)[0] for energy in z)
    waves = np.array(list(bases)).reshape(len(z), 2 * size, size)
    first, second = waves[:, :size], waves[:, size:]
    # A source on cell 0 excites the decaying wave whose equation on that cell it completes.
    return first @ np.linalg.inv((z[:, None, None] * np.eye(size) - lead.onsite) @ first - lead.hopping @ second)


def _chain_green(lead: PeriodicLead, z: Num[np.ndarray, " k"]) -> Complex[np.ndarray, "k c c"]:
    """g of a simple chain."""
    level, hopping = lead.onsite[0, 0].real, abs(lead.hopping[0, 0])
    if len(lead.onsite) == 1:
        return normal_chain_green(z - level, hopping)[:, None, None]
    return chain_green(level, lead.onsite[0, 1] or None, hopping, z)


def normal_chain_green(z: Num[SameArray, " k"], hopping: Any) -> Complex[SameArray, " k"]:
    """g = 2 / (z + sqrt(z² - 4 hopping²)), for one wave whose band is centered on 0."""
    return 2 / (z + root(z, 2 * hopping))


def chain_green(level: Any, gap: Any, hopping: Any, z: Num[SameArray, " k"]) -> Complex[SameArray, "k 2 2"]:
    """g of an electron and its hole. With a `gap` it is made of the normal chain's at the energies ±sqrt(z² - |Δ|²)."""
    xp = namespace(level, gap, hopping, z)
    if gap is None:
        return xp.stack([normal_chain_green(z - way * level, hopping) for way in (1, -1)], -1)[:, :, None] * np.eye(2)
    kinetic = root(z, abs(gap))
    kinetic = kinetic - 2j * constant(xp.minimum(kinetic.imag, 0))  # rounding must not push it below the axis
    electron, hole = (normal_chain_green(kinetic - way * level, hopping) for way in (1, -1))
    even, odd = (electron + hole) / (2 * kinetic), (electron - hole) / 2
    return xp.stack([even * z + odd, even * gap, even * xp.conj(gap), even * z - odd], -1).reshape(-1, 2, 2)


def transfer_pencil(lead: PeriodicLead, z: complex) -> tuple[np.ndarray, np.ndarray]:
    """A and B in A (ψ_j, ψ_j+1) = B (ψ_j+1, ψ_j+2). Neither is inverted, so the hopping may be singular."""
    size = len(lead.onsite)
    a, b = np.zeros((2, 2 * size, 2 * size), complex)
    identity = np.eye(size)
    scale = np.abs(lead.hopping).max() or abs(z)
    a[:size, size:] = b[:size, :size] = identity
    a[size:, :size] = lead.hopping.conj().T / -scale
    a[size:, size:] = (z * identity - lead.onsite) / scale
    b[size:, size:] = lead.hopping / scale
    return a, b


def _by_transfer_matrix(lead: PeriodicLead, energies: Complex[np.ndarray, " k"]) -> Iterator[np.ndarray]:
    """The bases of `decaying_waves` for a hopping that can be inverted, in a quarter of the time."""
    size, inverse = len(lead.onsite), np.linalg.inv(lead.hopping)
    at_zero = np.block([[0 * inverse, np.eye(size)], [-inverse @ lead.hopping.conj().T, -inverse @ lead.onsite]])
    slope = scipy.linalg.block_diag(0 * inverse, inverse)
    for z in energies:
        triangle, _, factors, vectors, _, failed = scipy.linalg.lapack.zgees(lambda _: 0, at_zero + z * slope)
        slowest = np.zeros(2 * size, np.int32)
        slowest[np.abs(factors).argsort()[:size]] = 1
        _, vectors, *_, unsorted = scipy.linalg.lapack.ztrsen(slowest, triangle, vectors, job="N")
        yield decaying_waves(lead, z)[0] if failed or unsorted else vectors[:, :size]


def decaying_waves(lead: PeriodicLead, z: complex) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A basis of the (ψ_j, ψ_j+1) that decay outward, and S and T such that T⁻¹ S moves them on by one cell."""
    size = len(lead.onsite)
    s, t, _, alpha, beta, left, right, _, failed = scipy.linalg.lapack.zgges(lambda *_: 0, *transfer_pencil(lead, z))
    slowest = np.zeros(2 * size, np.int32)
    slowest[np.argsort(np.arctan2(np.abs(alpha), np.abs(beta)))[:size]] = 1
    s, t, _, _, _, right, *_, unsorted = scipy.linalg.lapack.ztgsen(
        slowest, s, t, left, right, ijob=0, lwork=1, liwork=1
    )
    if failed or unsorted:
        raise RuntimeError(
            f"The modes of lead {lead.name!r} could not be separated at energy {z.real:g}. Check it for a flat band."
        )
    return right[:, :size], s[:size, :size], t[:size, :size]
