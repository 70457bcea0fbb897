"""Panels over energy that resolve exp(-iEt) with little more than one node a period, and remove square roots."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np
import scipy
from jaxtyping import Float

_ROUNDING = 1e-15  # of a position
_DOUBLINGS = 100  # far from its goal, each of Newton's steps doubles the energy
_SLIVER = 1e-9  # of a panel at an edge: a narrower one beside it is rounding
# These bear only on the number of rows, since each panel is checked.
_EDGE_SPLIT = 0.3  # of a panel at an edge stays there when it is split, because its nodes crowd there
_EDGE_NODES = 1.7  # times as many does it need, for the same reason
_SPARE = 0.6  # further nodes for each of the first few periods
_EDGE_PHASE, _MOST_PHASE = 30, 3000  # the most of u · duration on a first panel at an edge, and elsewhere
_KEPT_RULES = 2048


@dataclass(frozen=True)
class Stretch:
    """The variable u in which nodes are evenly spread.

    It starts from the frequency atan(δE) / δ at which the Cayley step turns a state, which is finite even for the wide
    band. It follows that down to -cutoff, and then levels off within `taper`: deep states follow a drive adiabatically,
    so they need few nodes. Unlike a hard cutoff this leaves no tail out, but only adds a noise of order cutoff^(-3/2).
    """

    cutoff: float
    taper: float
    half_step: float = 0.0

    def position(self, energy: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        """u(E)."""
        frequency = np.arctan(self.half_step * energy) / self.half_step if self.half_step else energy
        beyond = np.minimum(frequency + self.cutoff, 0)
        return np.maximum(frequency, -self.cutoff) + self.taper * np.arctan(beyond / self.taper)

    def energy(self, position: Float[np.ndarray, "..."]) -> tuple[np.ndarray, np.ndarray]:
        """E(u) and dE/du."""
        slope = np.tan(np.minimum(position + self.cutoff, 0) / self.taper)
        frequency = np.maximum(position, -self.cutoff) + self.taper * slope
        energy = np.tan(self.half_step * frequency) / self.half_step if self.half_step else frequency
        return energy, (1 + slope**2) * (1 + (self.half_step * energy) ** 2)

    def density(self, energy: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        """du/dE."""
        frequency = np.arctan(self.half_step * energy) / self.half_step if self.half_step else energy
        return (
            1 / (1 + (np.minimum(frequency + self.cutoff, 0) / self.taper) ** 2) / (1 + (self.half_step * energy) ** 2)
        )


@dataclass(frozen=True)
class Blend:
    """The same for a run with steps of several sizes: the mean of their stretches, by their shares of its time."""

    stretches: tuple[Stretch, ...]
    shares: tuple[float, ...]

    def position(self, energy: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        """u(E)."""
        return np.tensordot(self.shares, [stretch.position(energy) for stretch in self.stretches], 1)

    def energy(self, position: Float[np.ndarray, "..."]) -> tuple[np.ndarray, np.ndarray]:
        """E and dE/du, for E ≤ 0. There u(E) is convex, so Newton's method descends to E from u without passing it."""
        energy = position
        for _ in range(_DOUBLINGS):
            slope = 1 / np.tensordot(self.shares, [stretch.density(energy) for stretch in self.stretches], 1)
            miss = position - self.position(energy)
            energy = energy + miss * slope
            if (miss >= _ROUNDING * position).all():
                break
        return energy, slope


@dataclass(frozen=True)
class Panel:
    """The stretch of u from `start` to `stop`, in either direction. A band edge can lie only at `start`."""

    start: float
    stop: float
    at_edge: bool

    @property
    def width(self) -> float:
        return abs(self.stop - self.start)

    def halves(self) -> list["Panel"]:
        """The two panels that it splits into."""
        middle = self.start + (self.stop - self.start) * (_EDGE_SPLIT if self.at_edge else 0.5)
        return [replace(self, stop=middle), Panel(middle, self.stop, False)]

    def node_count(self, duration: float, least: int) -> int:
        """Enough nodes for exp(-iut) up to this `duration`: the `least`, and a little more than one for each period."""
        periods = self.width * duration / (2 * np.pi) * (_EDGE_NODES if self.at_edge else 1.0)
        return least + math.ceil(periods + _SPARE * min(periods, least))

    def nodes(self, count: int, digits: float) -> tuple[np.ndarray, np.ndarray]:
        """The positions and weights of `count` nodes. At an edge they are even in sqrt(u - start)."""
        nodes, weights = _rule(count, digits)
        if self.at_edge:
            nodes, weights = nodes**2, 2 * nodes * weights
        return self.start + (self.stop - self.start) * nodes, self.width * weights


@functools.lru_cache(maxsize=_KEPT_RULES)
def _rule(count: int, digits: float) -> tuple[np.ndarray, np.ndarray]:
    """Gauss nodes on [0, 1], evened out by the arcsine map of Kosloff and Tal-Ezer as far as `digits` allow."""
    nodes, weights = scipy.special.roots_legendre(count)
    alpha = 1 / np.cosh(digits * np.log(10) / (2 * count))  # the map's own error is 10^-digits
    weights = weights / np.sqrt(1 - (alpha * nodes) ** 2)
    return (1 + np.arcsin(alpha * nodes) / np.arcsin(alpha)) / 2, weights / weights.sum()


def first_panels(low: float, high: float, edges: tuple[bool, bool], duration: float) -> list[Panel]:
    """Panels between two neighbouring break points. Those at an edge are short, because they spend nodes unevenly."""
    reach = min((high - low) / max(sum(edges), 1), _EDGE_PHASE / duration if duration else np.inf)
    panels = [Panel(end, end + way * reach, True) for end, way, edge in zip((low, high), (1, -1), edges) if edge]
    low, high = low + reach * edges[0], high - reach * edges[1]
    if high - low > _SLIVER * reach:
        cuts = np.linspace(low, high, 2 + int((high - low) * duration / _MOST_PHASE))
        panels += [Panel(a, b, False) for a, b in zip(cuts[:-1], cuts[1:])]
    return panels
