"""The dc current from a run in time, for the points of an I-V curve that have no steady state or ask for a run."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxbdg._util import checks
from jaxbdg.api.simulate import simulate
from jaxbdg.system.junction import Junction
from jaxbdg.system.nambu import energy_scale

_DURATION, _PERIODS = 100, 4  # of a run: in 1 / gap, and at least in Josephson periods
_HALF_PERIOD = 16  # output times at least, which resolve the first several harmonics


class LateRuns:
    """Runs of one junction, with these `options` of `simulate`."""

    def __init__(self, junction: Junction, lead: str, t_max: Any, tolerance: float, options: dict[str, Any]) -> None:
        self.junction, self.lead, self.tolerance, self.options = junction, lead, tolerance, options
        self.unit = energy_scale(junction)
        self.t_max = _DURATION / self.unit if t_max is None else checks.number("t_max", t_max, above=0)

    def current(self, bias: float, drives: dict[str, Any], steady: tuple[float, float] | None) -> tuple[float, float]:
        """The late current under the `drives`, which hold this bias, and its drift.

        Windows can agree while a bound state still decays, so the drift is measured from the `steady` current with its
        error, if there is one. An interaction has none. Its run is taken to be as far from its limit as the same run
        without it. A circuit changes the bias itself, and leaves only the spread of the windows.
        """
        means = plain = self._late_means(bias, drives | self.options)
        spread = 2 * np.abs(means - means[-1]).max()
        if steady is None or "circuit" in self.options:
            return means[-1], spread
        if "interaction" in self.options:
            plain = self._late_means(bias, drives)
        distance = abs(plain[-1] - steady[0]) + steady[1]
        return means[-1], max(distance, spread) if "interaction" in self.options else distance

    def _late_means(self, bias: float, arguments: dict[str, Any]) -> Float[np.ndarray, "4"]:
        """The mean current of a run in four windows of whole Josephson periods, each half a window after the last."""
        period = np.pi / abs(bias) if bias else self.t_max / (2 * _PERIODS)
        end, periods = max(self.t_max, _PERIODS * period), max(1, self.t_max // (_PERIODS * period))
        half = int(np.ceil(periods * max(_HALF_PERIOD, 2 * self.unit * period)))
        times = end - periods * period * np.arange(5 * half)[::-1] / (2 * half)  # five half windows
        result = simulate(self.junction, times, tolerance=self.tolerance, progress=False, **arguments)
        windows = np.lib.stride_tricks.sliding_window_view(np.asarray(result.current[self.lead]), 2 * half)[::half]
        # A taper removes ringing and other drives, and over two periods or more still all Josephson harmonics.
        taper = np.sin(np.pi * (np.arange(2 * half) + 0.5) / (2 * half)) ** (2 if periods > 1 else 0)
        return windows @ taper / taper.sum()
