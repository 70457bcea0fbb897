"""The times at which a drive jumps, as numbers or as differentiable functions of its parameters."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxbdg._util.arrays import AnyArray, host_or_jit, is_traced, namespace
from jaxbdg.drive.coincidence import without_curvature

INSTANT = 1e-8  # a change within this fraction of the run is a jump
NEVER = 1e9  # times the run: where a jump lies that does not happen
_SIDE = 1e-10  # of the run: so far on either side of a knot is a pulse asked. The search for knots is finer.
_STEEP = 100  # times the change just beside it: a change across a knot that is larger is a jump
_ROUNDING = 1e-9  # of a pulse's value
_MERGED = 4 * INSTANT  # of the run: a jump that follows another so closely gets no cell of its own
_SAME_TIME = 10 * INSTANT  # of a time: an output so soon after a jump is meant to lie on it


class Jumps(NamedTuple):
    """The starts of a run's segments."""

    times: Float[AnyArray, " segments"]  # ascending from 0, the start. Traced ones end in some that never happen.
    tested: int  # how many of them are not those of a `Step`, and had to be found by the pulse's values
    is_complete: Bool[AnyArray, ""] | bool  # traced ones have a fixed number of places, which may be too few


def tested_knots(
    pulse: Callable[[AnyArray], AnyArray], knots: Float[AnyArray, " knots"], end: float
) -> Float[AnyArray, " knots"]:
    """The knots, with those at which the pulse does not jump moved to `NEVER`."""
    xp = namespace(knots)
    inside = xp.clip(jax.lax.stop_gradient(knots) if is_traced(knots) else knots, 0, end)
    with np.errstate(all="ignore"):
        far_before, before, after, far_after = pulse(inside[None] + _SIDE * end * np.array([[-3], [-1], [1], [3]]))
    beside = abs(before - far_before) + abs(far_after - after)
    is_jump = abs(after - before) > _STEEP * beside + _ROUNDING * abs(after)
    return namespace(knots, is_jump).where(is_jump, knots, NEVER * end)


def collect_jumps(certain: Sequence[AnyArray], tested: Sequence[AnyArray], places: int, end: float) -> Jumps:
    """The jumps of a drive, from the `certain` switching times of steps and from knots that `tested_knots` has sifted.

    It is not known how many of the traced ones among the latter are jumps, so they get this many `places`.
    """
    known = [
        _distinct(np.concatenate([[], *(times for times in kind if not is_traced(times))]), end)
        for kind in (certain, tested)
    ]
    known = [times[times < NEVER * end] for times in known]
    moving = [[times for times in kind if is_traced(times)] for kind in (certain, tested if places else ())]
    times = _distinct(namespace(moving).concatenate([*known, *moving[0], *moving[1]]), end)
    if not is_traced(times):
        return Jumps(np.append(0, times[times < NEVER * end]), len(known[1]), True)
    count = sum(map(len, (*known, *moving[0]))) + places * bool(moving[1])
    return Jumps(namespace(times).append(0, times[:count]), len(known[1]), (times[count:] >= end).all())


@host_or_jit
def _distinct(times: Float[AnyArray, " jumps"], end: float) -> Float[AnyArray, " jumps"]:
    """The times in ascending order, where one that comes just after another or the start is moved to `NEVER`."""
    xp = namespace(times)
    times = xp.sort(xp.clip(times, 0, NEVER * end))
    is_merged = xp.diff(times, prepend=0) <= _MERGED * end
    if is_traced(times):
        times = without_curvature(times, is_merged & (times < end))
    return xp.sort(xp.where(is_merged, NEVER * end, times))


def preceding(starts: Float[AnyArray, " n"], times: Float[AnyArray, "..."], end: float) -> Int[AnyArray, "..."]:
    """For each time, the place of the last start before it. A jump at that very time has not happened yet."""
    xp = namespace(starts, times)
    return xp.maximum(xp.searchsorted(starts, times * (1 - _SAME_TIME) - 2 * _SIDE * end) - 1, 0)
