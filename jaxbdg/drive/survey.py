"""How strong, how fast and how abrupt a drive is. Planning starts from this, and refines from there."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jaxbdg.drive.jumps import preceding
from jaxbdg.drive.signals import Signals

_SAMPLES = 2**15  # over the run. What is faster only makes the first guess of the steps too bold.
IRRATIONAL = 0.382  # of a grid's spacing: an offset that keeps its points off round times
_ABRUPT = 0.1  # of the amplitude
_SWINGS = 6  # so many turning points in a row make an oscillation


@dataclass(frozen=True)
class Survey:
    """What planning knows of a drive up to the time `end`."""

    amplitude: float  # an energy, averaged over a short time so that a spike counts with its area
    frequency: float
    jumps: Float[np.ndarray, " segments"]  # ascending, the start at 0 included
    end: float
    is_abrupt: bool  # whether it jumps after the start, or sets in with much of its amplitude

    def since_jump(self, times: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        """The time since the last jump, where a jump at that very time has not happened yet."""
        return times - self.jumps[preceding(self.jumps, times, self.end)]


def survey(signals: Signals, unit: float, tolerance: float) -> Survey:
    """Measures a drive on an even grid of times. `unit` is the junction's energy scale.

    The amplitude is the fastest rate at which any control turns a phase, as a mean over the time 1 / (2 unit).
    """
    end = signals.end
    spacing = end / _SAMPLES
    window = int(np.clip(0.5 / unit / spacing, 1, _SAMPLES // 2))
    amplitude = frequency = at_start = 0.0
    for k, (control, values) in enumerate(zip(signals.controls, signals((np.arange(_SAMPLES) + IRRATIONAL) * spacing))):
        if control.kind == "terms":
            values = values * max((abs(value) for *_, value in control.where), default=0)
        values = values * signals.per_pulse(k, end)
        angles = np.append(0, values if control.is_angle else np.cumsum(values) * spacing)
        amplitude = max(amplitude, np.abs(angles[window:] - angles[:-window]).max() / (window * spacing))
        at_start = max(at_start, abs(angles[window]) / (window * spacing))
        for component in np.array([values.real, values.imag]):
            frequency = max(frequency, _frequency(component, spacing, tolerance, control.is_angle))
    jumps = np.asarray(signals.jumps().times)
    return Survey(float(amplitude), frequency, jumps, end, bool(len(jumps) > 1 or at_start > _ABRUPT * amplitude))


def _frequency(values: Float[np.ndarray, " samples"], spacing: float, tolerance: float, is_angle: bool) -> float:
    """The highest frequency of an oscillation that turns a phase by more than the tolerance."""
    moving = np.flatnonzero(np.diff(values))
    turns = moving[1:][np.diff(np.sign(np.diff(values)[moving])) != 0]
    if len(turns) <= _SWINGS:
        return 0.0
    half_periods = (turns[_SWINGS:] - turns[:-_SWINGS]) * spacing / _SWINGS
    swings = np.lib.stride_tricks.sliding_window_view(np.abs(np.diff(values[turns])), _SWINGS).min(axis=1)
    felt = swings * (1 if is_angle else half_periods / np.pi) > tolerance
    return float(np.pi / half_periods[felt].min(initial=np.inf))
