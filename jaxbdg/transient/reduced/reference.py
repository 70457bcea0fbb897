"""The reference state, which follows the angles as the Fermi sea does if they turn slowly.

With a few poles z_n = ±iω_n, the Fermi function is f(E) = 1/2 + Σ w_n / (z_n - E). So the state at rest is a sum of
resolvents G_n, and the reference is

    ρ_ref(θ) = 1/2 + Σ w_n (G_n + G_n P T_n(θ) P† G_n).

For T_n = δ (1 - G_n δ)⁻¹ that would be the equilibrium at θ. But any T_n will do, since what the reference misses is a
source of the deviation from it. So T_n keeps only a few harmonics, and is 0 for a pole so near to the real axis that
those are no good, as where a level crosses zero. The deviation then stays near the Fermi level, and the model small.
"""

from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Complex, Float

from jaxbdg._util.arrays import dagger
from jaxbdg._util.threads import in_parallel
from jaxbdg.transient.reduced.circle import Circle
from jaxbdg.transient.reduced.ports import Ports
from jaxbdg.transient.reduced.waves import Green, resolvents

# These bear on the size of the model, and not on its error.
_HARMONICS = 0, 4, 2  # of T_n, by the number of angles
_BEYOND = 2  # harmonics, which δ and a wide band add to the source
_FOLLOWED = 0.3  # of T_n: if its harmonics miss more, the pole does not follow the angles


def circle_for(ports: Ports) -> Circle:
    """The grid of angles on which the source is exact."""
    return Circle(len(ports.turned), _HARMONICS[len(ports.turned)] + _BEYOND)


class Reference:
    """ρ_ref on the r ports, from the n poles above the real axis. Those below it add the adjoint of each term.

    Attributes:
        green: P† G_n P, as (n, r, r).
        changes: δ on the turning ports, at each point of the `circle`.
        dressings: T_n there, as (n, points, turning, turning).
        left_behind: the height of the highest pole that does not follow the angles, or 0.
    """

    def __init__(
        self,
        ports: Ports,
        heights: Float[np.ndarray, " n"],
        weights: Float[np.ndarray, " n"],
        tell: Callable[[int], None],
    ) -> None:
        """`tell` is told of each pole that is done."""
        self.ports, self.heights, self.weights, self.circle = ports, heights, weights, circle_for(ports)
        self.green = np.empty((len(heights), len(ports), len(ports)), complex)

        def on_ports(green: Green) -> Complex[np.ndarray, "r r"]:
            waves = green.waves(np.eye(len(ports)))
            return np.vstack([waves.center[ports.orbitals], waves.fields[ports.fields]])

        for n, green in enumerate(in_parallel(on_ports, self.resolvents())):
            self.green[n] = green
            tell(1)
        self.changes = np.array([ports.change(angles) for angles in self.circle.points])
        self.on_turning = self.green[:, ports.turning[:, None], ports.turning]
        self.dressings = np.array([self._dressing(green) for green in self.on_turning])
        is_left = ~self.dressings.any(axis=(1, 2, 3))
        self.left_behind = float(heights[is_left].max(initial=0)) if ports.turned else 0.0

    def resolvents(self) -> Iterator[Green]:
        """Each G_n of the junction at rest. They are factorised anew, since keeping them would take much memory."""
        at_rest = np.zeros((len(self.heights), len(self.ports.turned) + len(self.ports.potentials)))
        return resolvents(self.ports, 1j * self.heights, at_rest)

    def partners(self, energy: float) -> Complex[np.ndarray, "r r"]:
        """∫ dE' A(E') (f(E') - f(E)) / (E - E') on the ports: the states with which one at E can make a pair."""
        half = np.tensordot(self.weights / (energy - 1j * self.heights), self.green, 1)
        return half + dagger(half)

    def missed(self, n: int) -> tuple[Complex[np.ndarray, "points turning turning"], ...]:
        """δ + δ g T - T and δ + T g δ - T for one pole, with g = P† G P. Both are 0 for the exact T."""
        changes, dressing, green = self.changes, self.dressings[n], self.on_turning[n]
        return changes + changes @ green @ dressing - dressing, changes + dressing @ green @ changes - dressing

    def values(self) -> Float[np.ndarray, "2 points observables"]:
        """The observables at each point of the circle: in the reference state, and in the state before t = 0.

        What is `missed` pushes on the fields, and a wide band passes that on at once, times Σ∞. No model holds such an
        instant part of the deviation, so it counts with the reference.
        """
        ports, seen, turning = self.ports, self.ports.seen, self.ports.turning
        outward, inward = self.green[:, seen[:, None], turning], self.green[:, turning[:, None], seen]
        at_rest = np.tensordot(self.weights, self.green, 1)[np.ix_(seen, seen)]
        white = np.append(np.zeros(len(ports.orbitals)), ports.white[ports.fields])
        instant, halves = white[seen, None] * np.equal.outer(seen, turning), at_rest
        for n, weight in enumerate(self.weights):
            halves = halves + weight * outward[n] @ self.dressings[n] @ inward[n]
            if instant.any():
                before, after = self.missed(n)
                halves += weight * instant @ (before @ inward[n] + dagger(outward[n] @ after))
        values = []
        for half, angles in zip(halves, self.circle.points):
            matrices, constants = ports.observables(angles)
            matrices = [matrix[seen][:, seen] for matrix in matrices]
            values.append(
                [constants + [2 * (matrix * own.T).sum().real for matrix in matrices] for own in (half, at_rest)]
            )
        return np.swapaxes(values, 0, 1)

    def _dressing(self, green: Complex[np.ndarray, "turning turning"]) -> Complex[np.ndarray, "points turning turning"]:
        """The T_n of one pole, which is 0 at θ = 0."""
        exact = np.linalg.solve(np.eye(len(green)) - self.changes @ green, self.changes)
        smooth = self.circle.truncated(exact, self.circle.degree - _BEYOND)
        smooth -= smooth[0]
        sizes = np.sqrt(np.abs(green.diagonal().imag))  # in which orbitals and fields have the same dimension
        missed, whole = (np.linalg.norm(sizes[:, None] * each * sizes) for each in (exact - smooth, exact))
        return smooth * (missed < _FOLLOWED * whole)
