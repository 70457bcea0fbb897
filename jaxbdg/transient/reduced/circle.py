"""Functions of the angles, as their values on a grid. Between its points they are trigonometric polynomials."""

import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Num

from jaxbdg._util.arrays import AnyArray, lagrange_weights, namespace

_LEAST_ARC, _BEYOND_ENDS = 0.2, 1.02  # in radians, and times its length: an arc spans a little more than is asked for


class Arcs(NamedTuple):
    """A grid with an odd number of nodes for each angle, given as exp(iθ). Without an angle it is one point."""

    nodes: Complex[AnyArray, "angles each"]

    @classmethod
    def between(cls, low: Float[np.ndarray, " angles"], high: Float[np.ndarray, " angles"], degree: int) -> "Arcs":
        """Chebyshev's nodes in sin(θ / 2), about the middle of each range. On a whole turn they are even."""
        lengths = np.clip(_BEYOND_ENDS * (high - low), _LEAST_ARC, 2 * np.pi)[:, None]
        places = np.sin(np.pi * np.arange(-degree, degree + 1) / (2 * degree + 1))
        return cls(np.exp(0.5j * (low + high)[:, None] + 2j * np.arcsin(np.sin(lengths / 4) * places)))

    @property
    def points(self) -> Float[np.ndarray, "points angles"]:
        return np.array(list(itertools.product(*np.angle(self.nodes))), float)

    def weights(self, turns: Complex[AnyArray, "*batch angles"]) -> Float[AnyArray, "*batch points"]:
        """The weight of each point in the value at the angles θ, which are given as exp(iθ). They may be traced.

        A polynomial of degree n, times exp(inθ), is one of degree 2n in exp(iθ), for which Lagrange's rule holds.
        """
        xp, batch = namespace(self, turns), turns.shape[:-1]
        weights = xp.ones((*batch, 1))
        for k, nodes in enumerate(self.nodes):
            each = xp.broadcast_to(nodes, (*batch, len(nodes)))
            own = (
                lagrange_weights(each, xp.asarray(turns[..., k])) * (each / turns[..., k, None]) ** (len(nodes) // 2)
            ).real
            weights = (weights[..., None] * own[..., None, :]).reshape(*batch, -1)
        return weights


class Circle(NamedTuple):
    """An even grid on whole turns, with 2 · degree + 1 points for each angle, the first of which is 0."""

    angles: int
    degree: int

    @property
    def points(self) -> Float[np.ndarray, "points angles"]:
        return np.array(list(itertools.product(self._one_angle, repeat=self.angles)), float)

    def weights(self, angles: Float[np.ndarray, "k angles"]) -> Float[np.ndarray, "k points"]:
        """The weight of each point in the values at these angles."""
        even = Arcs(np.tile(np.exp(1j * self._one_angle), (self.angles, 1)))
        return np.asarray(even.weights(np.exp(1j * angles)))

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
