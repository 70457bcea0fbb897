"""The model: balanced truncation of the deviation from the reference state.

The deviation X = ρ - ρ_ref obeys X' = -i [H(θ, p), X] + S, where the source is

    S = -i [H(θ, p), ρ_ref] - Σ θ_a' ∂ρ_ref / ∂θ_a.

The singular vectors of the snapshots' overlaps give two bases of m columns with W†V = 1: V of what the drive reaches,
and W of what the observables see. With X ≈ V K V†, the m x m matrix K obeys

    K' = -i (A K - K A†) + W† S W,      A = W† H(θ, p) V.

A is not Hermitian: what it damps has left through the leads, or will never be seen again. It may also have poles that
grow, which nothing in the junction does, and those are mirrored at the real axis.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy
from jaxtyping import Complex, Float

from jaxbdg._util.arrays import dagger
from jaxbdg.transient.reduced.circle import Circle
from jaxbdg.transient.reduced.ports import Ports
from jaxbdg.transient.reduced.ranges import Range
from jaxbdg.transient.reduced.reference import Reference
from jaxbdg.transient.reduced.waves import Waves, in_leads

_ROUNDING = 1e-7  # of the largest singular value: a smaller one is lost in its square


class Bases:
    """W and V, as mixtures of the snapshots, for the singular values of their overlaps above a `threshold`."""

    def __init__(self, ports: Ports, left: Waves, right: Waves, threshold: float) -> None:
        self.ports, self._left, self._right = ports, left, right
        self._overlaps, self._of_biases = in_leads(ports, left, right)
        self._overlaps += _adjoint_times(left.center, right.center)
        squared = scipy.linalg.blas.zherk(1, self._overlaps.T, trans=2).conj()  # its upper half
        least = max(threshold, _ROUNDING * np.linalg.norm(self._overlaps), np.finfo(float).tiny ** 0.25)
        squares, vectors = scipy.linalg.eigh(squared, lower=False, subset_by_value=(least**2, np.inf))
        self.size, self._to_left = len(squares), vectors / squares**0.25
        self._to_right = _adjoint_times(self._overlaps, vectors) / squares**0.75

    def project(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """W† H V, the W† V_c V, and the two bases on the ports, as W† P and P† V.

        Each right snapshot obeys H r = z r - P pushes - Σ p_c V_c r, so that H need not be applied to it.
        """
        ports, right, to_left = self.ports, self._right, dagger(self._to_left)
        self._center = self._left.center @ self._to_left
        inward, outward = to_left @ dagger(self._left.on_ports(ports, is_left=True)), right.on_ports(ports)
        of_potentials = self._with_potentials(right, self._of_biases)
        of_rest = to_left @ self._overlaps * right.energies - inward @ right.pushes
        of_rest -= (of_potentials * right.potentials[:, None]).sum(axis=0)
        return of_rest @ self._to_right, of_potentials @ self._to_right, inward, outward @ self._to_right

    def seen(self, waves: Waves, with_potentials: bool) -> Complex[np.ndarray, "kinds m waves"]:
        """W† waves and, if they are wanted, each W† V_c waves. `project` comes first."""
        plain, of_biases = in_leads(self.ports, self._left, waves)
        plain = dagger(self._to_left) @ plain + _adjoint_times(self._center, waves.center)
        return np.array([plain, *(self._with_potentials(waves, of_biases) if with_potentials else ())])

    def _with_potentials(self, waves: Waves, of_biases: dict[int, np.ndarray]) -> np.ndarray:
        """W† V_c waves, as (potentials, m, waves), from the snapshots' share of that in the leads."""
        projected = np.zeros((len(self.ports.matrices), self.size, len(waves.energies)), complex)
        for c, matrix in enumerate(self.ports.matrices):
            rows = np.unique(matrix.nonzero()[0])
            projected[c] = _adjoint_times(matrix[rows] @ self._center, waves.center[rows])
            projected[c] += dagger(self._to_left) @ of_biases[c] if c in of_biases else 0
        return projected


def _adjoint_times(first: Complex[np.ndarray, "k m"], second: Complex[np.ndarray, "k n"]) -> Complex[np.ndarray, "m n"]:
    """first† second, without a copy of either."""
    if not first.size or not second.size:
        return np.zeros((first.shape[1], second.shape[1]), complex)
    return scipy.linalg.blas.zgemm(1, second.T, first.T, trans_b=2).T


@dataclass(frozen=True, eq=False)
class Model:
    """The equation of K at each point of the `circle`, in the eigenbasis of A there, at the `usual` potentials.

    The source is sources[0] + Σ θ_a' sources[1 + a] + Σ p_c sources[1 + angles + c]. An observable is

        references + tr (observables · K).

    Without an angle, K itself is kept in that eigenbasis, and `vectors`, `inverses` and `followed` are None.
    """

    circle: Circle
    usual: Float[np.ndarray, " potentials"]
    energies: Complex[np.ndarray, "points m"]
    vectors: Complex[np.ndarray, "points m m"] | None
    inverses: Complex[np.ndarray, "points m m"] | None
    followed: Complex[np.ndarray, "points m m"] | None  # W† (ρ_ref(θ) - ρ_ref(0)) W
    sources: Complex[np.ndarray, "points sources m m"]
    potentials: Complex[np.ndarray, "potentials m m"]  # W† V_c V
    observables: Complex[np.ndarray, "points observables m m"]
    references: Float[np.ndarray, "points observables"]
    at_start: Float[np.ndarray, "points observables"]  # the observables in the state before t = 0

    defect = 0.0  # at rest it is as exact as its Fermi function, which the next model checks too

    @property
    def count(self) -> int:
        """The size m of K."""
        return self.energies.shape[1]


def make_model(bases: Bases, reference: Reference, drive: Range, tell: Callable[[int], None]) -> Model:
    """Projects the equation of the deviation on the bases. `tell` is told of each pole and each point."""
    ports, circle = bases.ports, reference.circle
    at_rest, potentials, inward, outward = bases.project()
    whites = [ports.white_part(angles) for angles in circle.points]
    sources, followed = _sources(bases, reference, [inward @ to_model for _, to_model in whites], tell)

    at_rest = at_rest + np.tensordot(drive.usual, potentials, 1)
    for end in (drive.low, drive.high):  # A is diagonalised only at the usual potentials, but must be stable at all
        if (offset := end[drive.angles :] - drive.usual).any():
            energies, vectors = np.linalg.eig(at_rest + np.tensordot(offset, potentials, 1))
            at_rest -= 2j * vectors * np.maximum(energies.imag, 0) @ np.linalg.inv(vectors)
    systems = []
    for change in reference.changes:
        energies, vectors = np.linalg.eig(at_rest + inward[:, ports.turning] @ change @ outward[ports.turning])
        systems.append((energies.real - 1j * np.abs(energies.imag), vectors, np.linalg.inv(vectors)))
        tell(1)
    energies, vectors, inverses = map(np.array, zip(*systems))
    sources = inverses[:, None] @ sources @ dagger(inverses)[:, None]

    if not circle.angles:
        potentials, outward = inverses[0] @ potentials @ vectors[0], outward @ vectors[0]
    observables = []
    for angles, (to_true, _) in zip(circle.points, whites):
        amplitudes = to_true @ outward
        observables.append([dagger(amplitudes) @ (matrix @ amplitudes) for matrix in ports.observables(angles)[0]])
    of_angles = (vectors, inverses, followed) if circle.angles else (None, None, None)
    return Model(circle, drive.usual, energies, *of_angles, sources, potentials, np.array(observables), *reference.values())


def _sources(
    bases: Bases, reference: Reference, inward: list[Complex[np.ndarray, "m r"]], tell: Callable[[int], None]
) -> tuple[Complex[np.ndarray, "points sources m m"], Complex[np.ndarray, "points m m"]]:
    """The `sources` and `followed` of a model, in the basis W. `inward` is W† P at each point of the circle.

    For one pole, with Z = W† G P, Z' = P† G W and g = P† G P, the terms of W† S W are

        -i [H + δ, G + G T G]  ->  -i W† P (δ + δ g T - T) Z' + i Z (δ + T g δ - T) P† W,
        -i [V_c, G]            ->  Z (-i [V_c, H]) Z',
        -i [V_c, G T G]        ->  -i (W† V_c G P) T Z' + i Z T (P† G V_c W).
    """
    ports, circle, size, turning = bases.ports, reference.circle, bases.size, bases.ports.turning
    points, changes = len(reference.changes), reference.changes
    of_potentials = np.zeros((points, len(ports.matrices), size, size), complex)
    followed, missed = np.zeros((points, size, size), complex), np.zeros((points, len(turning), size), complex)
    driven, among = ports.driven, np.searchsorted(ports.driven, turning)
    for n, weight in enumerate(reference.weights):
        green, sources = reference.resolvent(n), np.eye(len(ports))[:, driven]
        above, below = (bases.seen(green.waves(sources, is_adjoint), bool(circle.angles)) for is_adjoint in (False, True))
        for c, commutator in enumerate(ports.commutators):
            of_potentials[:, c] += weight * above[0] @ (commutator[driven][:, driven] @ dagger(below[0]))
        if circle.angles:
            above, back = weight * above[..., among], dagger(below[..., among])
            dressing, on_turning = reference.dressings[n], reference.on_turning[n]
            missed += weight * (changes + changes @ on_turning @ dressing - dressing) @ back[0]
            missed += dagger(above[0] @ (changes + dressing @ on_turning @ changes - dressing))
            dressed = above @ dressing[:, None]
            followed += dressed[:, 0] @ back[0]
            of_potentials += 1j * (dressed[:, :1] @ back[1:] - dressed[:, 1:] @ back[0])
        tell(1)
    of_rest = -1j * np.array([each[:, turning] for each in inward]) @ missed
    of_angles = [-circle.slope(followed, angle)[:, None] for angle in range(circle.angles)]
    halves = np.concatenate([of_rest[:, None], *of_angles, of_potentials], axis=1)
    return halves + dagger(halves), followed + dagger(followed)
