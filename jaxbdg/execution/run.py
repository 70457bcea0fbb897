"""One propagation on one grid, and the interpolation from its midpoints to the output times."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
from jaxtyping import Float, Int

from jaxbdg.arrays import AnyArray, is_traced
from jaxbdg.drive.signals import INSTANT
from jaxbdg.stationary.contour import Contour, Contours
from jaxbdg.stationary.end_states import lagrange_weights
from jaxbdg.stationary.ensemble import Ensemble

Rowset = TypeVar("Rowset", bound=Ensemble | Contour | Contours)  # what a method propagates
_ORDER = 4
# Once the extrapolation has converged, its error is 1/15 of its change. Before, it can be as large as the change.
STEP_SAFETY = 0.5


@dataclass(frozen=True, eq=False)
class Run(Generic[Rowset]):
    """Node 0 is the state at t = 0, and node k the middle of step k."""

    ensemble: Rowset
    step: float
    nodes: Int[np.ndarray, " nodes"]  # those that are needed, ascending from 0
    places: Int[np.ndarray, "times 4"]  # in `nodes`
    weights: Float[np.ndarray, "times 4"]

    @property
    def steps(self) -> int:
        return int(self.nodes[-1])


def interpolate(values: AnyArray, places: AnyArray, weights: AnyArray) -> AnyArray:
    """From (nodes, a, b) to (times, a, b)."""
    if is_traced(values):  # one gather compiles faster, and a sum in turns takes less memory
        return (weights[..., None, None] * values[places]).sum(axis=1)
    return sum(weights[:, k, None, None] * values[places[:, k]] for k in range(_ORDER))


def joint_stencils(runs: Sequence[Run]) -> tuple[np.ndarray, np.ndarray]:
    """The places and weights of all runs, among node 0 of each run followed by the later nodes of each."""
    before = len(runs) - 1 + np.cumsum([0, *(len(run.nodes) - 1 for run in runs)])
    places = [np.where(run.places > 0, before[k] + run.places, k) for k, run in enumerate(runs)]
    return np.concatenate(places), np.concatenate([run.weights for run in runs])


def make_run(ensemble: Rowset, step: float, times: np.ndarray, jumps: np.ndarray) -> Run[Rowset]:
    """Each time takes the nearest nodes that no jump of the drive separates from it, if there are enough."""
    latest = np.maximum(np.searchsorted(jumps, times * (1 - 10 * INSTANT)) - 1, 0)
    lowest = np.where(latest > 0, np.ceil(jumps[latest] / step - 1e-3) + 1, 0)
    highest = np.floor(np.append(jumps, np.inf)[latest + 1] / step + 1e-3) + 1 - _ORDER
    centered = np.maximum(np.floor(times / step + 0.5) - 1, 0)
    first = np.where(lowest <= highest, np.clip(centered, lowest, highest), centered).astype(int)
    stencils = first[:, None] + np.arange(_ORDER)
    nodes = np.union1d(0, stencils)
    weights = lagrange_weights(np.maximum(stencils - 0.5, 0), times / step)
    return Run(ensemble, step, nodes, np.searchsorted(nodes, stencils), weights)


def running_max(values: np.ndarray, windows: Int[np.ndarray, "count 2"]) -> np.ndarray:
    """The largest of the values in each range of indices."""
    return np.maximum.reduceat(np.append(values, 0), windows.ravel())[::2]


def richardson(coarse: AnyArray, fine: AnyArray) -> AnyArray:
    """Cancels the error of second order between runs with a step and with half of it."""
    return (4 * fine - coarse) / 3
