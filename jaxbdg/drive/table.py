"""The mean over each step of every time-dependent factor in the Hamiltonian.

A factor is a pulse, or 1, times exp(i Σ winding · angle), where an angle is a Peierls phase or the integral of a
potential. Taking means, with the quadrature split at the pulses' knots, keeps the area of a pulse that is shorter than
a step.
"""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from jaxbdg._util.arrays import AnyArray, host_or_jit, is_traced, namespace
from jaxbdg.drive.jumps import INSTANT
from jaxbdg.drive.signals import Signals

_NODES, _WEIGHTS = (np.polynomial.legendre.leggauss(4) + np.array([[1], [0]])) / 2
# Integrates the cubic through the values at the nodes, from 0 to each node.
_PARTIAL = (_NODES[:, None] ** np.arange(1, 5) / np.arange(1, 5)) @ np.linalg.inv(np.vander(_NODES, increasing=True))


class Columns(NamedTuple):
    """The recipe of each factor."""

    windings: Float[np.ndarray, "controls columns"]
    amplitude: Int[np.ndarray, " columns"]  # the control whose pulse multiplies the phase, or -1
    is_potential: Bool[np.ndarray, " controls"]

    @property
    def at_rest(self) -> Complex[np.ndarray, " columns"]:
        """The factors before t = 0: 1 for a pure phase, and 0 for a pulse."""
        return (self.amplitude < 0) + 0j


def tabulate(
    signals: Signals, columns: Columns, starts: Float[AnyArray, " steps"], stops: Float[AnyArray, " steps"]
) -> tuple[Complex[AnyArray, " columns"], Complex[AnyArray, "steps columns"]]:
    """The factors just after t = 0, and their means over the steps from `starts` to `stops`."""
    if not signals.controls:
        return columns.at_rest, np.tile(columns.at_rest, (len(starts), 1))
    edges = namespace(starts, stops).concatenate([starts, stops])
    edges, places = (edges, np.arange(len(edges))) if is_traced(edges) else np.unique(edges, return_inverse=True)
    nodes, widths, ranks = _partition(edges, signals.knots, INSTANT * signals.end)
    integrated = columns.is_potential if columns.is_potential.any() else None  # a running sum is slow to compile
    return _means(signals(nodes), widths, ranks, places.reshape(2, -1), stops - starts, columns, integrated)


def integrate(signals: Signals, times: Float[np.ndarray, "..."]) -> list[np.ndarray]:
    """The integral of each pulse from 0 to each of `times`."""
    edges, places = np.unique(times, return_inverse=True)
    nodes, widths, ranks = _partition(edges, signals.knots, INSTANT * signals.end)
    return [np.cumsum(widths * (values @ _WEIGHTS))[ranks[places.reshape(times.shape)]] for values in signals(nodes)]


@host_or_jit
def _partition(
    edges: Float[AnyArray, " edges"], knots: Float[AnyArray, " knots"], instant: float
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """Cuts the time at all edges and knots, after a first interval of no width just after t = 0.

    Returns the Gauss nodes (intervals, 4), the widths, and for each edge the interval that ends on it.
    """
    xp = namespace(edges, knots)
    points = xp.concatenate([edges, xp.where(knots <= 0, 0, xp.where(knots >= edges.max(), edges.max(), knots))])
    order = xp.argsort(points if xp is np else jax.lax.stop_gradient(points), stable=True)
    points = points[order]
    widths = xp.diff(points, prepend=0)
    nodes = xp.append(instant, points[:-1])[:, None] + widths[:, None] * _NODES[None]
    return nodes, widths, xp.argsort(order)[: len(edges)]


@host_or_jit
def _means(
    pulses: list[AnyArray],
    widths: Float[AnyArray, " intervals"],
    ranks: Int[AnyArray, " edges"],
    places: Int[AnyArray, "2 steps"],
    lengths: Float[AnyArray, " steps"],
    columns: Columns,
    integrated: Bool[AnyArray, " controls"] | None,
) -> tuple[AnyArray, AnyArray]:
    """The results of `tabulate`, from the values of the pulses on the nodes of `_partition`.

    `places` tells which edges are the start and the stop of each step. The angles of the `integrated` controls are
    their integrals.
    """
    xp = namespace(pulses, widths)
    values = xp.stack([*pulses, xp.ones_like(pulses[0])], axis=-1)  # (intervals, nodes, controls + 1)
    angles = values[..., :-1].real
    if integrated is not None:
        areas = widths[:, None] * (_WEIGHTS @ angles)
        # As a product with so many rows, that of a large batch would not compile for a GPU.
        within = sum(_PARTIAL[None, :, k, None] * angles[:, None, k] for k in range(len(_NODES)))
        integrals = (xp.cumsum(areas, axis=0) - areas)[:, None] + widths[:, None, None] * within
        angles = xp.where(integrated[None, None], integrals, angles)
    angles = angles @ columns.windings
    # Only the change is summed, so that rounding leaves an undriven junction at rest.
    at_rest = columns.at_rest[None]
    factors = values[..., columns.amplitude] * (xp.cos(angles) + 1j * xp.sin(angles))
    change = (_WEIGHTS[None, :, None] * (factors - at_rest[None])).sum(axis=1)
    before, after = xp.cumsum(change * widths[:, None], axis=0)[ranks[places]]
    return (at_rest + change[:1])[0], at_rest + (after - before) / lengths[:, None]
