"""Where a drive changes within one time step, and by how much."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxbdg._util.arrays import AnyArray, constant, namespace
from jaxbdg.drive.signals import Signals
from jaxbdg.drive.survey import IRRATIONAL
from jaxbdg.drive.table import integrate

# In steps. The spacing is uneven, so that no frequency can hide between the points.
_NEIGHBOURS = np.array([-5.2, -3.73, -2.41, -1.0, 1.0, 2.41, 3.73, 5.2])
_FROM_NEIGHBOURS = np.linalg.solve(np.vander(_NEIGHBOURS, increasing=True).T, np.eye(len(_NEIGHBOURS))[0])
_OFF_CENTER = 0.4  # steps. Centered on a knot, the stencil would miss whatever is odd about it.
REACH = _NEIGHBOURS[-1] + _OFF_CENTER  # steps: so far from a point does its stencil look
_IN_WINDOW, _MOST_IN_WINDOW = 8, 256  # points of a window. They are uneven for the same reason.
_CUBIC = 4  # coefficients
_FEWEST_POINTS, _MOST_POINTS = 16, 2**15  # of each kind


def sample_points(signals: Signals, step: float) -> Float[np.ndarray, " points"]:
    """The times at which roughness is looked for: the knots, the places between them, and one in every few steps."""
    knots = np.unique(np.append(0, signals.knots[(signals.knots > 0) & (signals.knots < signals.end)]))
    count = int(np.clip(signals.end / (4 * step), _FEWEST_POINTS, _MOST_POINTS))
    kinds = knots, (knots[1:] + knots[:-1]) / 2, (np.arange(count) + IRRATIONAL) * signals.end / count
    return np.unique(np.concatenate([points[:: 1 + len(points) // _MOST_POINTS] for points in kinds]))


def roughness(
    signals: Signals, steps: Float[np.ndarray, " points"], points: Float[np.ndarray, " points"], coupling: float
) -> Float[np.ndarray, "2 points"]:
    """At each point, the phase by which the drive departs from the polynomial through 8 neighbours, a step apart.

    The phase of a potential is its integral. A change of a hopping counts as the phase that changes a hopping of the
    size `coupling` as much. Returns the sum over all controls, and over those that are not gauged into a phase.
    """
    stencils = points[:, None] + steps[:, None] * (_OFF_CENTER + np.append(0, _NEIGHBOURS))
    weights = np.append(1, -_FROM_NEIGHBOURS)
    is_driven, stencils = stencils > 0, np.maximum(stencils, 0)
    phases = np.zeros((2, len(points)))
    for k, (control, values, areas) in enumerate(
        zip(signals.controls, signals(stencils), integrate(signals, stencils))
    ):
        in_value, in_area = np.abs((values * is_driven) @ weights), np.abs(areas @ weights)
        if control.kind == "terms":
            largest = max((abs(value) for *_, value in control.where), default=0)
            hopping = max((abs(value) for i, j, value in control.where if i != j), default=0)
            phases += largest * in_area
            phases[0] += hopping / coupling * in_value
        elif control.kind == "pairing":
            phases += in_area
        elif control.is_in_circuit:  # its voltage is an observable too
            phases[0] += signals.per_pulse(k, steps) * (in_area + in_value / coupling)
        else:
            phases[0] += abs(control.winding) * in_value if control.is_angle else in_area
    return phases


def departures(signals: Signals, edges: Float[AnyArray, " edges"]) -> Float[AnyArray, " windows_and_knots"]:
    """The angle by which a drive departs from a cubic: the most in each window between these edges, then at each knot.

    Runs that know only the drive's means may all miss that alike. A potential counts with its value times the length
    of the window. Both the drive and the edges may be traced, and no jump may lie inside a window.
    """
    edges, knots = constant(edges), constant(signals.knots)
    xp, windows = namespace(edges, knots), len(edges) - 1
    count = _IN_WINDOW
    if signals.may_hide_spikes:  # so look as closely as a search would
        count = int(np.clip(signals.end / windows / signals.spacing, _IN_WINDOW, _MOST_IN_WINDOW))
    fractions = (np.arange(count) + 0.2 + 0.6 * (IRRATIONAL * np.arange(count) ** 2 % 1)) / count
    powers = np.vander(fractions, _CUBIC)

    holders = xp.clip(xp.searchsorted(edges, knots) - 1, 0, windows - 1)
    starts, lengths = edges[:-1], edges[1:] - edges[:-1]
    knot_starts, knot_lengths = xp.asarray(starts)[holders], xp.asarray(lengths)[holders]
    at_knots = xp.clip((knots - knot_starts) / knot_lengths, fractions[0], fractions[-1])
    points = xp.append(starts[:, None] + lengths[:, None] * fractions[None], knot_starts + knot_lengths * at_knots)

    angles: Any = 0.0
    for values, weight in zip(constant(signals(points)), signals.weights(xp.append(lengths, knot_lengths))):
        inside, on_knots = values[: windows * count].reshape(windows, count), values[windows * count :]
        cubics = namespace(values, holders).asarray(inside @ np.linalg.pinv(powers).T)
        of_knots = abs(on_knots - (cubics[holders] * xp.vander(at_knots, _CUBIC)).sum(axis=1))
        angles = angles + weight * namespace(cubics).append(abs(inside - cubics @ powers.T).max(axis=1), of_knots)
    return angles * (xp.append(starts, knots) < signals.end)
