"""The times at which runs are compared, and the window before each output over which its error is the largest.

The difference of two runs oscillates, and can vanish at an output by chance. It does so in two ways.

- It swings with the observable itself, at the frequency of the gap or the drive. A short window covers that.
- Once the runs have drifted apart in phase, they beat. The period of the beat is about the time since the last jump,
  and a long window covers that.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbdg.drive.survey import Survey

_SHORT = 0.25  # of the time since the last jump, or of a slow swing if that is less
_IN_SHORT = 0.37, 0.999  # where in that window the runs are compared. The last keeps clear of rounding at its end.
_LONG = 0.4  # of the time since the last jump: runs that beat never agree by chance for longer
_IN_LONG = 8  # times at which they are compared in it
_MANY, _CROWD, _RECENT = 32, 3, 0.15  # observables; and so many outputs within this share of the time since the jump
_AMPLE = 1 + 1e-6  # so that rounding does not decide what a window holds


class Windows(NamedTuple):
    """Each window is a range [first, after) of places among the ascending `times`, and ends with its output."""

    times: Float[np.ndarray, " compared"]
    short: Int[np.ndarray, "outputs 2"]
    long: Int[np.ndarray, "outputs 2"]

    def largest(
        self, values: Float[np.ndarray, " compared"], is_long: Bool[np.ndarray, " outputs"] | bool
    ) -> Float[np.ndarray, " outputs"]:
        """For each output, the largest of the values in its short or its long window."""
        ranges = np.where(np.reshape(is_long, (-1, 1)), self.long, self.short)
        return np.maximum.reduceat(np.append(values, 0), ranges.ravel())[::2]


def make_windows(
    drive: Survey,
    unit: float,
    outputs: Float[np.ndarray, " outputs"],
    others: Float[np.ndarray, " others"],
    observables: int,
) -> Windows:
    """The windows of these outputs, for a junction of the energy scale `unit`. The `others` are merely included.

    Many `observables` take long to read, and hardly vanish all at once. So a few recent outputs may be their window.
    """
    since = drive.since_jump(outputs)
    short = _SHORT * np.minimum(since, 2 / max(unit, drive.amplitude))
    is_alone = np.abs(np.diff(outputs, prepend=0)) > short / 2  # or else the outputs before it fill its window
    recent = np.searchsorted(ascending := np.sort(outputs), [outputs - _RECENT * since, outputs])
    is_crowded = (recent[1] - recent[0] >= _CROWD) & (observables >= _MANY)
    short = np.maximum(short, is_alone * (outputs - ascending[recent[1] - _CROWD * is_crowded]))
    is_alone &= ~is_crowded
    in_short = (outputs[:, None] - short[:, None] * _IN_SHORT)[is_alone]

    # Long windows overlap. So of their times, one is kept in each segment and each bin of the logarithm of its age.
    ages = np.outer(since, np.geomspace(1 - _LONG, 1, _IN_LONG, endpoint=False)).ravel()
    jumps, ages = np.repeat(outputs - since, _IN_LONG)[ages > 0], ages[ages > 0]
    bins = np.column_stack([np.searchsorted(drive.jumps, jumps + ages), np.log(ages * unit) * _IN_LONG // _LONG])
    in_long = (jumps + ages)[np.unique(bins, axis=0, return_index=True)[1]]

    times = np.unique(np.concatenate([outputs, in_short.ravel(), in_long, others]))
    near, far, last = (np.searchsorted(times, outputs - _AMPLE * span) for span in (short, _LONG * since, 0))
    return Windows(times, np.column_stack([near, last + 1]), np.column_stack([far, last + 1]))
