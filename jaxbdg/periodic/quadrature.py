"""Gauss panels over energy, which are free of the square roots at band edges, and tell their own error.

Every sideband of a lead has a square root where it crosses a band edge. So panels break there, and their nodes crowd
quadratically towards the break. The last two Legendre moments of a panel tell how smooth the integrand is on it.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbdg._util.arrays import namespace
from jaxbdg.system.nambu import Filling

TIGHTEST = 1e-10  # the least tolerance that rounding allows, and the least error that is promised of a small current
ROUNDING = 1e-13  # of the energies in a panel
THERMAL = 30  # temperatures from a Fermi level, beyond which states are full or empty
_STEEP = 5  # the same for the step itself, whose panel then gives slopes by the temperature to 5 digits
_AT_EDGE = 3  # times the moments, if a panel ends on a root. A tunnel contact has a level there that few nodes see.
_LONGER = 3  # a panel to -∞ splits off so many times its distance from 0


class Panel(NamedTuple):
    """A range of energies. Its fields are numbers, or arrays of one shape for many ranges, and may be traced."""

    low: Any  # which may be -∞
    high: Any
    low_is_edge: Any  # whether that end may have a square root
    high_is_edge: Any

    def nodes(self, fractions: Float[np.ndarray, " n"], unit: Any) -> tuple[Any, Any]:
        """E and its slope at these fractions of the way, along a new last axis."""
        xp = namespace(self)
        low, high, from_edge, to_edge = (xp.asarray(field)[..., None] for field in self)
        is_endless, angle = xp.isinf(low), np.pi / 2 * fractions
        maps = {  # of [0, 1] onto itself, with their slopes, by the ends that are edges
            "neither": (fractions, np.ones(len(fractions))),
            "low": (2 * np.sin(angle / 2) ** 2, np.pi / 2 * np.sin(angle)),
            "high": (np.sin(angle), np.pi / 2 * np.cos(angle)),
            "both": (np.sin(angle) ** 2, np.pi / 2 * np.sin(2 * angle)),
            "endless": (-((1 - fractions) ** 2) / fractions, 1 / fractions**2 - 1),
        }
        kind = xp.where(is_endless, 4, 1 * from_edge + 2 * to_edge)[..., 0]
        shares, slopes = xp.moveaxis(xp.asarray(np.array(list(maps.values())))[kind], -2, 0)
        start = xp.where(is_endless, high, low)
        scale = xp.where(is_endless, abs(high) + unit, high - start)
        return start + scale * shares, scale * slopes

    def middle(self, unit: Any) -> Any:
        """The energy at which it splits into halves."""
        xp, middle = namespace(self), self.nodes(np.array([0.5]), unit)[0][..., 0]
        return xp.where(xp.isinf(self.low), self.high - _LONGER * (abs(self.high) + unit), middle)

    def halves(self, unit: Any) -> list["Panel"]:
        """The two panels that it splits into."""
        middle, never = self.middle(unit), self.low_is_edge & False
        return [self._replace(high=middle, high_is_edge=never), self._replace(low=middle, low_is_edge=never)]

    def cut(self, points: Float[np.ndarray, " points"], is_edge: bool = True) -> list["Panel"]:
        """The panels into which one plain panel breaks at these ascending energies."""
        ends, kinds = [self.low, *points, self.high], [self.low_is_edge, *[is_edge] * len(points), self.high_is_edge]
        return [Panel(ends[k], ends[k + 1], kinds[k], kinds[k + 1]) for k in range(len(points) + 1)]

    def is_sliver(self, order: int, unit: Any) -> Any:
        """Whether the first of so many nodes is lost in rounding."""
        return self.high - self.low <= ROUNDING * (abs(self.high) + unit) * order**2

    def safety(self) -> Any:
        """The factor from its moments to its error."""
        return 1 + (_AT_EDGE - 1) * (self.low_is_edge | self.high_is_edge)


@functools.cache
def gauss_rule(order: int) -> tuple[Float[np.ndarray, " order"], Float[np.ndarray, "3 order"]]:
    """Nodes on [0, 1], and the weights of the integral and of the last two Legendre moments, which tell its error."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return (nodes + 1) / 2, weights / 2 * np.polynomial.legendre.legvander(nodes, order - 1).T[[0, -2, -1]]


def thermal_cuts(fillings: Sequence[Filling]) -> Float[np.ndarray, " cuts"]:
    """Energies that enclose the Fermi steps of electrons and holes, so that no panel can step over a narrow one."""
    widths = np.outer([1, -1], [THERMAL, _STEEP])
    return np.unique([np.add.outer([mu, -mu], widths * temperature) for mu, temperature in fillings])


def in_proportion(currents: Any, tolerance: float, floor: float = TIGHTEST) -> Any:
    """The error that the tolerance allows of mean currents. They and it are in units of the energy scale."""
    return namespace(currents).clip(tolerance * abs(currents), floor, tolerance)
