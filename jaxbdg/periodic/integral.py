"""The integral of a comb over a range of energies, on Gauss panels that are split until they are smooth.

Every sideband of a bath has a square root where it crosses a band edge, and a gap's density of states diverges there.
A panel's Legendre moments do not show the error that this brings. So a share of all weight on such a sideband counts as
error until the panel breaks at its root.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from jaxbdg._util.arrays import distinct
from jaxbdg.periodic.comb import Comb, Integrand
from jaxbdg.periodic.resonance import narrow_levels

_PANEL_SHARE = 0.05  # of the error, for each panel
_ORDERS = 10, 20  # the fewest and the most nodes of a panel
_MOST_PANELS = 20_000
_ROUNDING = 1e-13  # of the energies in a panel
_ROOT_SHARE = 0.3  # of the weight. Gauss's rule misses about 1 / √order of an inverse square root inside a panel.
_AT_EDGE = 3  # times the moments, if a panel ends on a root. A tunnel contact has a level there that few nodes see.
_AT_ONCE = 0.03  # a panel breaks at all square roots with this share of the largest weight
_STRONG = 0.01  # the same for the first panels
_LONGER = 3  # a panel to -∞ splits off so many times its distance from 0


class Goal(NamedTuple):
    error: float
    faintest_pole: float  # a narrow resonance with less weight on the center may be missed, as the sum rule then shows
    holds_weights: bool = True  # whether the error of the sum rule's weights counts, beside that of the observables


class Panel(NamedTuple):
    low: float  # which may be -∞
    high: float
    is_edge: tuple[bool, bool]  # whether each end may have a square root

    def nodes(self, fractions: np.ndarray, unit: float) -> tuple[np.ndarray, np.ndarray]:
        """E and its slope at these fractions of the way. Nodes crowd quadratically towards an edge."""
        if np.isinf(self.low):
            scale = abs(self.high) + unit
            return self.high - scale * (1 - fractions) ** 2 / fractions, scale * (1 / fractions**2 - 1)
        start, stop = -np.pi / 2 * self.is_edge[0], np.pi / 2 * self.is_edge[1]
        if start == stop:
            return self.low + (self.high - self.low) * fractions, np.full(len(fractions), self.high - self.low)
        angles, scale = start + (stop - start) * fractions, (self.high - self.low) / sum(self.is_edge)
        return self.low + scale * (np.sin(angles) - np.sin(start)), scale * np.cos(angles) * (stop - start)

    def cut(self, points: np.ndarray, is_edge: bool = True) -> list["Panel"]:
        ends, kinds = [self.low, *points, self.high], [self.is_edge[0], *[is_edge] * len(points), self.is_edge[1]]
        return [Panel(ends[k], ends[k + 1], (kinds[k], kinds[k + 1])) for k in range(len(points) + 1)]

    def halves(self, unit: float) -> list["Panel"]:
        if np.isinf(self.low):
            return self.cut(np.array([self.high - _LONGER * (abs(self.high) + unit)]), is_edge=False)
        return self.cut(self.nodes(np.array([0.5]), unit)[0], is_edge=False)


@functools.cache
def gauss_rule(order: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes on [0, 1], and the weights of the integral and of the last two Legendre moments, which tell its error."""
    nodes, weights = scipy.special.roots_legendre(order)
    return (nodes + 1) / 2, weights / 2 * scipy.special.eval_legendre(np.array([[0], [order - 2], [order - 1]]), nodes)


class Integral(NamedTuple):
    total: Integrand
    error: float
    undecided: list[float]  # what each undamped level might add

    def plus(self, other: "Integral") -> "Integral":
        total = Integrand(*map(np.add, self.total, other.total))
        return Integral(total, self.error + other.error, self.undecided + other.undecided)


class Integrator:
    def __init__(self, comb: Comb, goal: Goal) -> None:
        self.comb, self.unit = comb, comb.frame.nambu.unit
        self.allowed, self.faintest = _PANEL_SHARE * goal.error, goal.faintest_pole
        self.holds_weights = goal.holds_weights
        # Two frequencies bring many faint square roots, which short panels serve better than a high order.
        lowest, highest = _ORDERS
        self.order = int(
            np.clip(4 - 2 * np.log10(goal.error), lowest, highest if comb.frame.lattice.rank < 2 else lowest)
        )
        self._roots, self._owners, first = np.zeros(0), np.zeros(0, int), 0
        for bath, _, energies, *_ in comb.sidebands.contacts:
            edges = bath.reservoir.spectrum.edges
            self._roots = np.append(self._roots, np.subtract.outer(edges, energies))
            self._owners = np.append(self._owners, np.tile(first + np.arange(len(energies)), len(edges)))
            first += len(energies)

    def over(self, whole: Panel, weights: Float[np.ndarray, " points"]) -> Integral:
        """`weights` is a guess of those on the baths."""
        steps = [
            level - one.energies[np.isin(one.points, self.comb.teeth)]
            for one in self.comb.sidebands.contacts
            for level in (0, one.bath.filling.mu)
        ]
        strong = self._roots[weights[self._owners] > _STRONG * weights.max(initial=0)]
        first = whole.cut(self._inside(whole, np.concatenate([strong, *steps])))
        return functools.reduce(Integral.plus, self._parts(first))

    def _parts(self, panels: list[Panel]) -> Iterator[Integral]:
        spent = 0
        while panels:
            panel, spent = panels.pop(), spent + 1
            found, pole = self._by_gauss(panel)
            has_pole = pole is not None
            width = panel.high - panel.low
            is_sliver = width <= self._rounding(panel) * self.order**2  # its first node is lost in rounding
            is_short = is_sliver or width < self.allowed * self.unit
            if has_pole and is_short and (levels := narrow_levels(self.comb, panel.low, panel.high)):
                for integral, undecided in levels:
                    yield Integral(integral, width / self.unit, [] if undecided is None else [undecided])
            elif (found.error <= self.allowed and not has_pole) or is_sliver or spent > _MOST_PANELS:
                yield found
            else:
                panels += self._split(panel, found, pole)

    def _by_gauss(self, panel: Panel) -> tuple[Integral, np.ndarray | None]:
        """If the panel leaves a pole unresolved, also returns the nodes on either side of it, if there are any."""
        fractions, rule = gauss_rule(self.order)
        energies, slopes = panel.nodes(fractions, self.unit)
        values = self.comb(energies)
        moments = [np.tensordot(rule * slopes, one, 1) for one in values]
        total, last = Integrand(*(one[0] for one in moments)), Integrand(*(one[1:] for one in moments))
        of_weights = np.abs(last.spectral).max() if self.holds_weights else 0.0
        error = np.max([self.comb.question.size(last.harmonics).max(), of_weights])
        if any(panel.is_edge) and self.comb.question.only_means:  # the sum over all harmonics is generous as it is
            error *= _AT_EDGE
        error += _ROOT_SHARE * self._root_weights(panel, total).sum()
        if np.abs(last.response).max() <= self.faintest:
            return Integral(total, error, []), None
        peak = np.abs(values.response).sum(axis=1).argmax()
        return Integral(total, error, []), energies[[peak - 1, peak + 1] if 0 < peak < self.order - 1 else []]

    def _split(self, panel: Panel, found: Integral, pole: np.ndarray | None) -> list[Panel]:
        weights = self._root_weights(panel, found.total)
        if weights.max(initial=0) > _AT_ONCE * min(found.error, self.allowed):
            return panel.cut(self._inside(panel, self._roots[weights >= _AT_ONCE * weights.max()]))
        return panel.halves(self.unit) if pole is None or not pole.size else panel.cut(pole, is_edge=False)

    def _root_weights(self, panel: Panel, total: Integrand) -> Float[np.ndarray, " roots"]:
        """For each square root inside the panel, the weight of the panel's states on its sideband. Others get 0."""
        return total.on_baths[self._owners] * self._is_inside(panel, self._roots)

    def _rounding(self, panel: Panel) -> float:
        return _ROUNDING * (abs(panel.high) + self.unit)

    def _is_inside(self, panel: Panel, points: np.ndarray) -> np.ndarray:
        margin = _ROUNDING * (np.abs(points) + self.unit)
        return (points > panel.low + margin) & (points < panel.high - margin)

    def _inside(self, panel: Panel, points: np.ndarray) -> np.ndarray:
        return distinct(points[self._is_inside(panel, points)], self._rounding(panel))
