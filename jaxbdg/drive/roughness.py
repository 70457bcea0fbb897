"""Where a drive changes within one time step, and by how much."""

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
_IN_STEP = np.array([0.04, 0.17, 0.39, 0.58, 0.81, 0.97])  # fractions of a step, uneven for the same reason
_BEYOND_QUARTIC = np.linalg.svd(np.vander(_IN_STEP, 5))[0][:, -1]  # weights of the norm 1 that no quartic survives
_MOST_STEPS = 256  # in which a solver looks for what it cannot resolve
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


def unresolved(signals: Signals, edges: Float[AnyArray, " edges"]) -> Float[AnyArray, ""]:
    """The largest phase by which a drive swings within one of these steps, beyond what a quartic does.

    Runs that know only the drive's means all miss that alike. A sample of the steps is enough to find a tone or noise.
    Both the drive and the steps may be traced.
    """
    xp, chosen = namespace(edges), np.unique(np.linspace(0, len(edges) - 2, _MOST_STEPS).astype(int))
    starts, lengths = edges[chosen], edges[chosen + 1] - edges[chosen]
    phases = xp.zeros(len(chosen))
    for control, values in zip(signals.controls, signals(starts[:, None] + lengths[:, None] * _IN_STEP[None])):
        largest = max((abs(value) for *_, value in control.where), default=0) if control.kind == "terms" else 1
        swing = abs((constant(values) * _BEYOND_QUARTIC[None]).sum(axis=1))
        phases = phases + swing * largest * (abs(control.winding) if control.is_angle else lengths)
    return constant(phases).max()
