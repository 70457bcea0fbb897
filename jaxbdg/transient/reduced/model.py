"""The model: balanced truncation of the deviation from the reference state.

The deviation X = ρ - ρ_ref obeys X' = -i [H(θ, p), X] + S, where the source is

    S = -i [H(θ, p), ρ_ref] - Σ θ_a' ∂ρ_ref / ∂θ_a.

The singular vectors of the snapshots' overlaps give two bases of m columns with W†V = 1: V of what the drive reaches,
and W of what the observables see. With X ≈ V K V†, the m x m matrix K obeys

    K' = -i (A K - K A†) + W† S W,      A = W† H(θ, p) V.

A is not Hermitian: what it damps has left through the leads, or will never be seen again. It may also have poles that
grow, which nothing in the junction does, and those are mirrored at the real axis.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
import scipy
from jaxtyping import Complex, Float

from jaxbdg._util.arrays import dagger
from jaxbdg._util.threads import in_parallel, parallel_blas
from jaxbdg.transient.reduced.circle import Arcs
from jaxbdg.transient.reduced.ports import Ports
from jaxbdg.transient.reduced.ranges import Range
from jaxbdg.transient.reduced.reference import Reference
from jaxbdg.transient.reduced.waves import Green, Waves, in_center, in_leads

_ROUNDING = 1e-7  # of the largest singular value: a smaller one is lost in its square
_GROWTH = 1.0  # e-folds within the run. Mirroring a slower pole would damp the bound states of all models alike.


class Bases:
    """W and V, as mixtures of the snapshots, for the singular values of their overlaps above a `threshold`.

    The right snapshots come in batches, and none is kept on the whole center. Each obeys H r = z r - P pushes - Σ p_c
    V_c r, so that H need not be applied to it.

    Attributes:
        size: the number m of their columns.
        at_rest, potentials: W† H V, and each W† V_c V.
        inward, outward: W† P and P† V.
        leverages: for the left and for the right snapshots, the share of each that the others cannot stand in for.
    """

    def __init__(self, ports: Ports, left: Waves, batches: Iterable[Waves], threshold: float) -> None:
        kinds = 1 + len(ports.matrices)

        def kept_of(right: Waves) -> tuple[np.ndarray, ...]:
            overlaps = in_center(ports, left.center, right, kinds) + in_leads(ports, left, right, kinds)
            return overlaps, right.on_ports(ports), right.pushes, right.energies, right.potentials

        parts = list(in_parallel(kept_of, batches))
        overlaps, on_ports, pushes, energies, potentials = (np.concatenate(each, axis=-1) for each in zip(*parts))
        del parts
        least = max(threshold, _ROUNDING * np.linalg.norm(overlaps[0]))
        with parallel_blas(len(overlaps[0])):
            squared = scipy.linalg.blas.zherk(1, overlaps[0].T, trans=2).conj()  # the upper half of overlaps overlaps†
            squares, vectors = scipy.linalg.eigh(squared, lower=False, subset_by_value=(least**2, np.inf))
            to_left = vectors / squares**0.25
            seen = dagger(to_left) @ overlaps  # W† r and each W† V_c r
        to_right = dagger(seen[0]) / np.sqrt(squares)

        self.ports, self.size, self._left, self._to_left = (
            ports,
            len(squares),
            left._replace(center=left.center[:0]),
            to_left,
        )
        self.inward, self.outward = dagger(left.on_ports(ports, is_left=True) @ to_left), on_ports @ to_right
        applied = seen[0] * energies - self.inward @ pushes - (seen[1:] * potentials[:, None]).sum(axis=0)
        self.at_rest, self.potentials, self._center = applied @ to_right, seen[1:] @ to_right, left.center @ to_left
        self.leverages = (abs(vectors) ** 2).sum(axis=1), (abs(to_right) ** 2) @ np.sqrt(squares)

    def seen(self, waves: Waves, kinds: int) -> Complex[np.ndarray, "kinds m waves"]:
        """The first so many of W† waves and each W† V_c waves."""
        of_leads = dagger(self._to_left) @ in_leads(self.ports, self._left, waves, kinds)
        return in_center(self.ports, self._center, waves, kinds) + of_leads


@dataclass(frozen=True, eq=False)
class Model:
    """The equation of K at each point of the `arcs`, in the eigenbasis of A there, at the `usual` potentials.

    The source is sources[0] + Σ θ_a' sources[1 + a] + Σ p_c sources[1 + angles + c]. An observable is

        references + tr (observables · K).

    Without an angle, K itself is kept in that eigenbasis, and `vectors`, `inverses` and `followed` are None.
    """

    arcs: Arcs
    usual: Float[np.ndarray, " potentials"]
    energies: Complex[np.ndarray, "points m"]
    sources: Complex[np.ndarray, "points sources m m"]
    potentials: Complex[np.ndarray, "potentials m m"]  # W† V_c V
    observables: Complex[np.ndarray, "points observables m m"]
    references: Float[np.ndarray, "points observables"]
    at_start: Float[np.ndarray, "points observables"]  # the observables in the state before t = 0
    vectors: Complex[np.ndarray, "points m m"] | None = None
    inverses: Complex[np.ndarray, "points m m"] | None = None
    followed: Complex[np.ndarray, "points m m"] | None = None  # W† (ρ_ref(θ) - ρ_ref(0)) W

    defect = 0.0  # at rest it is as exact as its Fermi function, which the next model checks too

    @property
    def count(self) -> int:
        """The size m of K."""
        return self.energies.shape[1]


def make_model(bases: Bases, reference: Reference, drive: Range, tell: Callable[[int], None]) -> Model:
    """Projects the equation of the deviation on the bases. `tell` is told of each pole and each point.

    All that is a polynomial in the angles is found on the whole circle. But A means nothing beyond the drive's range,
    where it may grow fast. So the model's own points lie within that.
    """
    ports, circle = bases.ports, reference.circle
    at_rest, potentials, inward, outward = bases.at_rest, bases.potentials, bases.inward, bases.outward
    arcs = drive.arcs(circle)
    on_circle = _sources(bases, reference, [inward @ ports.white_part(angles)[1] for angles in circle.points], tell)
    sources, followed, references, at_start = (
        np.tensordot(circle.weights(arcs.points), values, 1) for values in (*on_circle, *reference.values())
    )
    del on_circle

    def modes(angles: Float[np.ndarray, " angles"], values: Float[np.ndarray, " potentials"]) -> tuple[np.ndarray, ...]:
        """The eigenvalues of A for these parameters, the same with the growing ones mirrored, and its eigenbasis."""
        turned = inward[:, ports.turning] @ ports.change(angles) @ outward[ports.turning]
        energies, vectors = np.linalg.eig(at_rest + turned + np.tensordot(values, potentials, 1))
        stable = np.where(energies.imag * drive.spans[-1] > _GROWTH, energies.conj(), energies)
        return energies, stable, vectors, np.linalg.inv(vectors)

    for end in drive.ends:
        energies, stable, vectors, inverses = modes(*np.split(end, [drive.angles]))
        at_rest = at_rest + vectors * (stable - energies) @ inverses
    systems = []
    for system in in_parallel(lambda angles: modes(angles, drive.usual)[1:], arcs.points):
        systems.append(system)
        tell(1)
    energies, vectors, inverses = map(np.array, zip(*systems))
    sources = inverses[:, None] @ sources @ dagger(inverses)[:, None]

    if not circle.angles:
        potentials, outward = inverses[0] @ potentials @ vectors[0], outward @ vectors[0]
    observables = []
    for angles in arcs.points:
        amplitudes = ports.white_part(angles)[0] @ outward
        observables.append([dagger(amplitudes) @ (matrix @ amplitudes) for matrix in ports.observables(angles)[0]])
    model = Model(arcs, drive.usual, energies, sources, potentials, np.array(observables), references, at_start)
    return replace(model, vectors=vectors, inverses=inverses, followed=followed) if circle.angles else model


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
    points = len(circle.points)
    of_potentials = np.zeros((points, len(ports.matrices), size, size), complex)
    followed, missed = np.zeros((points, size, size), complex), np.zeros((points, len(turning), size), complex)
    driven, among = ports.driven, np.searchsorted(ports.driven, turning)
    sources, kinds = np.eye(len(ports))[:, driven], 1 + len(ports.matrices) * bool(circle.angles)

    def projected(green: Green) -> list[Complex[np.ndarray, "kinds m driven"]]:
        factors = green.factors()
        return [bases.seen(green.waves(sources, is_adjoint, factors), kinds) for is_adjoint in (False, True)]

    of_poles = in_parallel(projected, reference.resolvents())
    for n, (weight, (above, below)) in enumerate(zip(reference.weights, of_poles)):
        for c, commutator in enumerate(ports.commutators):
            of_potentials[:, c] += weight * above[0] @ (commutator[driven][:, driven] @ dagger(below[0]))
        if circle.angles:
            above, back = weight * above[..., among], dagger(below[..., among])
            before, after = reference.missed(n)
            missed += weight * before @ back[0] + dagger(above[0] @ after)
            dressed = above @ reference.dressings[n][:, None]
            followed += dressed[:, 0] @ back[0]
            of_potentials += 1j * (dressed[:, :1] @ back[1:] - dressed[:, 1:] @ back[0])
        tell(1)
    of_rest = -1j * np.array([each[:, turning] for each in inward]) @ missed
    of_angles = [-circle.slope(followed, angle)[:, None] for angle in range(circle.angles)]
    halves = np.concatenate([of_rest[:, None], *of_angles, of_potentials], axis=1)
    return halves + dagger(halves), followed + dagger(followed)
