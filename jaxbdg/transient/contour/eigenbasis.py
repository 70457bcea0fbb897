"""The center and the leads' modes as one matrix A, with i X' = A X at rest, and the basis that diagonalises it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Complex, Float

from jaxbdg.leads.poles import Poles
from jaxbdg.transient.options import Options
from jaxbdg.transient.rest import AtRest

# The Gram matrix has the rounding of its precision, times the square of the factor by which the eigenvectors cancel.
_ROUNDING_SHARE = 0.01  # of the tolerance, for that
_MOST_CANCELLED = 3e4  # at any tolerance, so that results stay smooth to 1e-7. A clean chain of 60 sites has 7e3.
_ON_AXIS = 1e-3  # Re E / |E|, up to which rounding might put an eigenvalue on the wrong side
_ASYMMETRY = 1e-9  # that halving may leave. A nanowire has 3e-11.


class Eigenbasis(NamedTuple):
    """A = kets · diag(energies) · bras. Without energies the kets are unit vectors, and A is not diagonal on them."""

    energies: Complex[np.ndarray, " size"] | None
    kets: Complex[np.ndarray, "state_and_modes size"]
    bras: Complex[np.ndarray, "size state_and_modes"]
    parts: int = 1  # the entries of the carry for each vector: 2 if it is `halved`, for a real and an imaginary part

    @property
    def size(self) -> int:
        return self.parts * len(self.bras)

    def padded(self, size: int) -> "Eigenbasis":
        """The same with further vectors up to this size, which are 0."""
        added = 0, -(-size // self.parts) - len(self.bras)
        energies = None if self.energies is None else np.pad(self.energies, added)
        return Eigenbasis(energies, np.pad(self.kets, [(0, 0), added]), np.pad(self.bras, [added, (0, 0)]), self.parts)

    def halved(self, partners: Float[np.ndarray, "state state"]) -> "Eigenbasis":
        """One of each pair of eigenstates E and -E*, counted twice. A Majorana amplitude is the real part of their sum.

        Those near the imaginary axis count once. All stay if that does not give back a state with these `partners`.
        """
        if (energies := self.energies) is None:
            return self
        is_off_axis = np.abs(energies.real) > _ON_AXIS * np.abs(energies) + _ASYMMETRY * np.abs(energies).max()
        counts = 1 + np.sign(energies.real) * is_off_axis
        kets, bras, state = (self.kets * counts)[:, counts > 0], self.bras[counts > 0], len(partners)
        half = kets[:state] @ bras[:, :state] / 2
        is_whole = np.abs(half + partners @ half.conj() @ partners - np.eye(state)).max() < _ASYMMETRY
        return Eigenbasis(energies[counts > 0], kets, bras, parts=2) if is_whole else self


def side_by_side(fits: Sequence[Poles]) -> Poles:
    """The self-energies of all leads as one function on all their ports."""
    fits = [Poles.of_constant(np.zeros((0, 0), complex)), *fits]
    constant, absorb, emit = (
        scipy.linalg.block_diag(*matrices) for matrices in zip(*((fit.constant, fit.absorb, fit.emit) for fit in fits))
    )
    return Poles(constant, np.concatenate([fit.poles for fit in fits]), absorb, emit)


def generator(
    hamiltonian: Complex[np.ndarray, "state state"],
    contacts: Complex[np.ndarray, "M state"],
    pushes: Complex[np.ndarray, "state M"],
    leads: Poles,
) -> Complex[np.ndarray, "size size"]:
    """A for i x' = H x + V† y, where `pushes` is V†, and the `leads` have y = S V x + C h and i h' = q h + B V x."""
    return np.block([
        [hamiltonian + pushes @ leads.constant @ contacts, pushes @ leads.emit],
        [leads.absorb @ contacts, np.diag(leads.poles)],
    ])  # fmt: skip


def diagonalise(rest: AtRest, fits: Sequence[Poles], options: Options) -> Eigenbasis:
    """The eigenbasis of A for these fits of the leads, or the unit vectors if it would cost too many digits.

    A is not Hermitian. Near an exceptional point, such as that of critical damping, two eigenvectors become one, and
    a state is the small difference of large multiples of them. Σ_k |ket_ik bra_kj| tells by how much, once each mode is
    scaled to emit as strongly as it absorbs.
    """
    leads = side_by_side(fits)
    matrix = generator(rest.hamiltonian, rest.contacts, rest.pushes, leads)
    emitted, absorbed = np.linalg.norm(leads.emit, axis=0), np.linalg.norm(leads.absorb, axis=1)
    of_modes = np.sqrt(np.divide(emitted, absorbed, out=np.ones_like(emitted), where=emitted * absorbed > 0))
    scales = np.append(np.ones(len(matrix) - len(of_modes)), of_modes)
    energies, kets = np.linalg.eig(scales[:, None] * matrix / scales)
    bras, info = scipy.linalg.lapack.zgesv(kets, np.eye(len(kets)))[2:]
    allowed = np.sqrt(_ROUNDING_SHARE * options.tolerance / np.finfo(options.precision).eps)
    if info == 0 and (np.abs(kets) @ np.abs(bras)).max() <= min(allowed, _MOST_CANCELLED):
        return Eigenbasis(energies, kets / scales[:, None], bras * scales)
    return Eigenbasis(None, *np.broadcast_to(np.eye(len(matrix), dtype=complex), (2, *matrix.shape)))
