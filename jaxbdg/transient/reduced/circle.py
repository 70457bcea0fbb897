"""Functions of the angles, as their values on an even grid. Between its points they are trigonometric polynomials."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Num

from jaxbdg._util.arrays import AnyArray, namespace


class Circle(NamedTuple):
    """A grid with 2 · degree + 1 points for each angle, the first of which is 0. Without an angle it is one point."""

    angles: int
    degree: int

    @property
    def points(self) -> Float[np.ndarray, "points angles"]:
        return np.array(list(itertools.product(self._one_angle, repeat=self.angles)), float)

    def weights(self, turns: Complex[AnyArray, "*batch angles"]) -> Float[AnyArray, "*batch points"]:
        """The weight of each point in the value at the angles θ, which are given as exp(iθ). They may be traced.

        For one angle that is Dirichlet's kernel, (1 + 2 Σ_m cos m(θ - θ_j)) / points.
        """
        xp, batch = namespace(turns), turns.shape[:-1]
        weights, orders = xp.ones((*batch, 1)), np.arange(1, self.degree + 1)
        to_points = 2 * np.exp(-1j * np.outer(orders, self._one_angle))
        for k in range(self.angles):
            powers = xp.stack([turns[..., k] ** int(order) for order in orders], axis=-1)
            own = (1 + (powers @ to_points).real) / len(self._one_angle)
            weights = (weights[..., None] * own[..., None, :]).reshape(*batch, -1)
        return weights

    def truncated(self, values: Num[np.ndarray, "points *rest"], degree: int) -> Complex[np.ndarray, "points *rest"]:
        """The values without their harmonics beyond this degree."""
        return self._filtered(values, (np.abs(self._orders) <= degree).all(axis=1))

    def slope(self, values: Num[np.ndarray, "points *rest"], angle: int) -> Complex[np.ndarray, "points *rest"]:
        """The derivative by one angle."""
        return self._filtered(values, 1j * self._orders[:, angle])

    @property
    def _one_angle(self) -> Float[np.ndarray, " each"]:
        return np.linspace(0, 2 * np.pi, 2 * self.degree + 1, endpoint=False)

    @property
    def _orders(self) -> np.ndarray:
        """Those of each harmonic, as (points, angles)."""
        return np.array(list(itertools.product(range(-self.degree, self.degree + 1), repeat=self.angles)), int)

    def _filtered(self, values: np.ndarray, factors: Num[np.ndarray, " points"]) -> np.ndarray:
        """The values, with each harmonic multiplied by its factor."""
        harmonics = np.exp(1j * self.points @ self._orders.T)
        return np.tensordot(harmonics * factors @ harmonics.conj().T / len(harmonics), values, 1)
