"""Where a drive changes within one time step, and by how much."""

import numpy as np

from jaxbdg.drive.signals import Signals
from jaxbdg.drive.table import integrate

# In steps. The spacing is uneven, so that no frequency can hide between the points.
_NEIGHBOURS = np.array([-5.2, -3.73, -2.41, -1.0, 1.0, 2.41, 3.73, 5.2])
_FROM_NEIGHBOURS = np.linalg.solve(np.vander(_NEIGHBOURS, increasing=True).T, np.eye(len(_NEIGHBOURS))[0])
REACH = _NEIGHBOURS[-1]  # a jump makes the drive rough for so many steps on either side
_MOST_POINTS = 2**15  # of each kind


def sample_points(signals: Signals, step: float, times: np.ndarray) -> np.ndarray:
    """The knots and the places between them, the `times`, and a point in every few steps up to the last of those."""
    knots = np.unique(np.append(0, signals.knots[(signals.knots > 0) & (signals.knots < times.max())]))
    count = int(np.clip(times.max() / (4 * step), 16, _MOST_POINTS))
    even = (np.arange(count) + 0.382) * times.max() / count
    kinds = knots, (knots[1:] + knots[:-1]) / 2, times, even
    return np.unique(np.concatenate([one[:: 1 + len(one) // _MOST_POINTS] for one in kinds]))


def roughness(signals: Signals, step: float, points: np.ndarray, coupling: float) -> np.ndarray:
    """At each point, the phase by which the drive departs from a smooth curve through the steps around it.

    A change of a hopping counts as the phase that changes a hopping of the size `coupling` as much.
    """
    stencils = points[:, None] + step * np.append(0, _NEIGHBOURS)
    weights = np.append(1, -_FROM_NEIGHBOURS)
    is_driven, stencils = stencils > 0, np.maximum(stencils, 0)
    found = np.zeros(len(points))
    for control, values, areas in zip(signals.controls, signals(stencils), integrate(signals, stencils)):
        in_value, in_area = np.abs((values * is_driven) @ weights), np.abs(areas @ weights)
        if control.kind == "terms":
            largest = max((abs(value) for *_, value in control.where), default=0)
            hopping = max((abs(value) for i, j, value in control.where if i != j), default=0)
            found += largest * in_area + hopping / coupling * in_value
        else:
            found += abs(control.winding) * in_value if control.is_angle else in_area
    return found
