"""The integral of a comb over a range of energies: the rule for one panel, and the host's search for the panels.

A panel's Legendre moments do not show a square root inside it. So a share of all weight on a sideband that crosses a
band edge there counts as error, until the panel breaks at that root.
"""

import functools
import operator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxbdg._util.arrays import AnyArray, constant, distinct, namespace
from jaxbdg.periodic.quadrature import ROUNDING, Panel, gauss_rule
from jaxbdg.periodic.sidebands.comb import Comb, Integrand
from jaxbdg.periodic.sidebands.resonance import Level, integral_of, narrow_levels

_PANEL_SHARE = 0.05  # of the error, for each panel
_ORDERS = 10, 20  # the fewest and the most nodes of a panel
_MOST_PANELS = 20_000
_ROOT_SHARE = 0.3  # of the weight. Gauss's rule misses about 1 / √order of an inverse square root inside a panel.
_AT_ONCE = 0.03  # a panel breaks at all square roots with this share of the largest weight
_STRONG = 0.01  # the same for the first panels


class Goal(NamedTuple):
    """What an integral must reach, in the units of the tolerance."""

    error: float
    faintest_pole: float  # a narrow resonance with less weight on the center may be missed, as the sum rule then shows
    holds_weights: bool = True  # whether the error of the sum rule's weights counts, beside that of the observables


class Verdict(NamedTuple):
    """What the rule finds on one panel."""

    total: Integrand
    error: Any
    pole: Any  # about the weight of a resonance that it leaves unresolved
    response: Any  # its size at each node


class Rule:
    """Gauss's rule for a comb, plain or traced.

    Attributes:
        roots: the energies E at which a sideband of a bath lies on a band edge.
        steps: those at which a wave of the comb lies on its Fermi level, or on the end of the waves that are taken.
    """

    def __init__(self, comb: Comb, goal: Goal) -> None:
        self.comb, self.goal, self.unit = comb, goal, comb.frame.nambu.unit
        # Two frequencies bring many faint square roots, which short panels serve better than a high order.
        lowest, highest = _ORDERS
        self.order = int(
            np.clip(4 - 2 * np.log10(goal.error), lowest, highest if comb.frame.lattice.rank < 2 else lowest)
        )
        roots, steps, owners, first = [], [], [], 0
        for bath, points, energies in comb.sidebands.contacts:
            edges = bath.lead.edges
            roots.append((edges[:, None] - energies).ravel())
            owners.append(np.tile(first + np.arange(len(points)), len(edges)))
            steps += [level - energies[np.isin(points, comb.teeth)] for level in (bath.top, bath.filling.mu)]
            first += len(points)
        self.roots, self.steps = (namespace(parts).concatenate(parts) for parts in (roots, steps))
        self.owners = np.concatenate(owners)  # the sideband of each root, among those of all baths

    def __call__(self, panel: Panel) -> Verdict:
        xp, question, (fractions, rule) = namespace(panel), self.comb.question, gauss_rule(self.order)
        energies, slopes = panel.nodes(fractions, self.unit)
        values = self.comb(energies)
        moments = [xp.tensordot(rule * slopes, part, 1) for part in values]
        total, last = Integrand(*(part[0] for part in moments)), Integrand(*constant([part[1:] for part in moments]))
        error = xp.maximum(question.size(last.harmonics).max(), abs(last.spectral).max() * self.goal.holds_weights)
        if question.only_means:  # the sum over all harmonics is generous as it is
            error *= panel.safety()
        error += _ROOT_SHARE * self.root_weights(panel, total).sum()
        return Verdict(total, error, abs(last.response).max(), abs(values.response).sum(axis=1))

    def root_weights(self, panel: Panel, total: Integrand) -> Float[AnyArray, " roots"]:
        """For each square root inside the panel, the weight of the panel's states on its sideband. Others get 0."""
        return constant(total.on_baths[self.owners]) * self.is_inside(panel, self.roots)

    def is_inside(self, panel: Panel, points: Float[AnyArray, " points"]) -> Bool[AnyArray, " points"]:
        """Which of these energies lie in the panel by more than the rounding that lets marks coincide."""
        margin = 10 * ROUNDING * (namespace(points).abs(points) + self.unit)
        return (points > panel.low + margin) & (points < panel.high - margin)


class Integral(NamedTuple):
    """The integral over some panels, with the plan on which it was taken."""

    total: Integrand
    error: float
    undecided: list[float]  # what each undamped level might add
    panels: list[Panel]  # those of Gauss's rule
    holes: list[Panel]  # those in which only levels count
    levels: list[Level]

    def plus(self, other: "Integral") -> "Integral":
        total = Integrand(*map(np.add, self.total, other.total))
        return Integral(total, self.error + other.error, *map(operator.add, self[2:], other[2:]))


def integrate(rule: Rule, whole: Panel, weights: Float[np.ndarray, " points"]) -> Integral:
    """Splits panels until each is smooth, or so short that it holds only levels. `weights` guesses `on_baths`."""
    strong = rule.roots[weights[rule.owners] > _STRONG * weights.max(initial=0)]
    panels, parts = whole.cut(_inside(rule, whole, np.append(strong, rule.steps))), []
    allowed, spent = _PANEL_SHARE * rule.goal.error, 0
    while panels:
        panel, spent = panels.pop(), spent + 1
        verdict, width, is_sliver = rule(panel), panel.high - panel.low, panel.is_sliver(rule.order, rule.unit)
        has_pole, is_short = verdict.pole > rule.goal.faintest_pole, is_sliver or width < allowed * rule.unit
        if has_pole and is_short and (levels := narrow_levels(rule.comb, panel.low, panel.high)):
            for k, level in enumerate(levels):
                total, unknown = integral_of(rule.comb, level)
                undecided, damped = ([], [level]) if unknown < 0 else ([float(unknown)], [])
                parts.append(Integral(total, width / rule.unit, undecided, [], [panel][k:], damped))
        elif (verdict.error <= allowed and not has_pole) or is_sliver or spent > _MOST_PANELS:
            parts.append(Integral(verdict.total, float(verdict.error), [], [panel], [], []))
        else:
            panels += _split(rule, panel, verdict, min(verdict.error, allowed))
    return functools.reduce(Integral.plus, parts)


def _split(rule: Rule, panel: Panel, verdict: Verdict, error: float) -> list[Panel]:
    """Breaks a panel at its weighty square roots, or else on either side of an unresolved pole, or else in halves."""
    weights, peak = rule.root_weights(panel, verdict.total), verdict.response.argmax()
    if weights.max(initial=0) > _AT_ONCE * error:
        return panel.cut(_inside(rule, panel, rule.roots[weights >= _AT_ONCE * weights.max()]))
    if verdict.pole > rule.goal.faintest_pole and 0 < peak < rule.order - 1:
        return panel.cut(panel.nodes(gauss_rule(rule.order)[0][[peak - 1, peak + 1]], rule.unit)[0], is_edge=False)
    return panel.halves(rule.unit)


def _inside(rule: Rule, panel: Panel, points: Float[np.ndarray, " points"]) -> Float[np.ndarray, " fewer"]:
    """The distinct ones of these energies that lie in the panel, ascending."""
    return distinct(points[rule.is_inside(panel, points)], ROUNDING * (abs(panel.high) + rule.unit))
