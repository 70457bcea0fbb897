"""How strong, how fast and how abrupt a drive is. Planning starts from this, and refines from there."""

from dataclasses import dataclass

import numpy as np

from jaxbdg.drive.jumps import preceding
from jaxbdg.drive.signals import Signals

_SAMPLES = 2**15
_SWINGS = 6  # so many turning points in a row make an oscillation


@dataclass(frozen=True)
class Survey:
    amplitude: float  # an energy, averaged over a short time so that a spike counts with its area
    frequency: float
    jumps: np.ndarray  # ascending, the start at 0 included
    end: float

    def since_jump(self, times: np.ndarray) -> np.ndarray:
        """The time since the last jump, where a jump at that very time has not happened yet."""
        return times - self.jumps[preceding(self.jumps, times, self.end)]


def survey(signals: Signals, unit: float, tolerance: float) -> Survey:
    end = signals.end
    spacing = end / _SAMPLES
    window = int(np.clip(0.5 / unit / spacing, 1, _SAMPLES // 2))
    amplitude = frequency = 0.0
    for control, values in zip(signals.controls, signals((np.arange(_SAMPLES) + 0.382) * spacing)):
        if control.kind == "terms":
            values = values * max((abs(value) for *_, value in control.where), default=0)
        values = values * control.winding
        angles = np.append(0, values if control.is_angle else np.cumsum(values) * spacing)
        amplitude = max(amplitude, np.abs(angles[window:] - angles[:-window]).max() / (window * spacing))
        for part in (values.real, values.imag):
            frequency = max(frequency, _frequency(part, spacing, tolerance, control.is_angle))
    return Survey(float(amplitude), frequency, signals.jumps().times, end)


def _frequency(values: np.ndarray, spacing: float, tolerance: float, is_angle: bool) -> float:
    """The highest frequency of an oscillation that turns a phase by more than the tolerance."""
    moving = np.flatnonzero(np.diff(values))
    turns = moving[1:][np.diff(np.sign(np.diff(values)[moving])) != 0]
    if len(turns) <= _SWINGS:
        return 0.0
    half_periods = (turns[_SWINGS:] - turns[:-_SWINGS]) * spacing / _SWINGS
    swings = np.lib.stride_tricks.sliding_window_view(np.abs(np.diff(values[turns])), _SWINGS).min(axis=1)
    felt = swings * (1 if is_angle else half_periods / np.pi) > tolerance
    return float(np.pi / half_periods[felt].min(initial=np.inf))
