"""dI/dV of a plain junction, at each point of its I-V curve."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxbdg.api.sweep import Sweep
from jaxbdg.periodic.quadrature import TIGHTEST
from jaxbdg.system.junction import Junction
from jaxbdg.system.nambu import energy_scale

_FIRST_STEP = 0.3  # of a difference, in the bias times the root of the tolerance. It bears only on speed.
_SHORTER, _STEPS = 4, 6  # from one step to the next, and how many are tried
_SLOPE_ERROR = 10  # tolerances, in the larger of dI/dV and I/V
_BESIDE_ZERO = 1e-2  # of the energy scale: it stands for the size of a bias of 0


def conductance(
    junction: Junction,
    biases: Float[np.ndarray, " biases"],
    lead: str,
    tolerance: float,
    period: Any,
    options: dict[str, Any],
) -> Float[np.ndarray, " biases"]:
    """dI/dV from central differences, whose steps shrink until two agree. It is NaN where they never do.

    A kink within both steps would let them agree too. So the curve must also be nearly straight there, unless the step
    is the last: then the bias is on the kink, and gets the mean of its two slopes. Each pair of currents is found anew,
    to an error in proportion to its step. So this waits for no compiler.
    """
    sizes = np.where(biases == 0, _BESIDE_ZERO * energy_scale(junction), np.abs(biases))
    (slopes, last_slopes, last_means), is_open = np.full((3, len(biases)), np.nan), np.ones(len(biases), bool)
    shares, share_of_error = _FIRST_STEP * np.sqrt(tolerance) / _SHORTER ** np.arange(_STEPS), _SLOPE_ERROR * tolerance
    for share in shares:
        sweep = Sweep(junction, lead, None, max(share_of_error * max(share, shares[2]), TIGHTEST), period, options)
        sweep.may_run = False
        for k in np.flatnonzero(is_open):  # the supercurrent is a branch of its own, and no slope leads to it
            is_open[k] = all(sweep.has_steady_state(biases[k] + way * share * sizes[k]) for way in (1, -1))
        places = np.flatnonzero(is_open)
        steps = share * sizes[places]
        currents, drifts, _ = sweep.solve((biases[places] + np.outer([1, -1], steps)).ravel())
        (above, below), noise = currents.reshape(2, -1), drifts.reshape(2, -1).mean(axis=0) / steps
        slope, mean = (above - below) / (2 * steps), (above + below) / 2
        scale = np.maximum(np.abs(slope), np.abs(mean) / sizes[places])
        bend = np.abs(mean - last_means[places]) / (_SHORTER * steps) * (share != shares[-1])
        is_settled = np.abs(slope - last_slopes[places]) <= share_of_error * scale + noise
        is_settled &= bend <= np.sqrt(share_of_error) * scale / _SHORTER + noise
        slopes[places[is_settled]], is_open[places] = slope[is_settled], ~is_settled
        last_slopes[places], last_means[places] = slope, mean
        if not is_open.any():
            break
    return slopes
