"""Jumps, kinks and spikes of users' functions, which unlike the built-in pulses do not declare them."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxbdg._util.arrays import AnyArray, known_value

_SAMPLES = 2**16  # over the whole run, at least
_IN_CELL, _FEWEST_CELLS = 64, 64  # spacings of the search in one of the first intervals, and the least of those
_MOST_ROUGH = 2**14  # intervals, or four for each of the first: with more, the function is noise
_AT_ONCE = 2**18  # samples. It bears only on speed and memory.
_COMPARED = 4096  # times at which the branches of a plain function are told
_DEGREE, _FEWEST_SAMPLES = 5, 9  # of the polynomial on an interval, and the least samples that test it
_SMOOTH = 1e-6  # of the function's size: the most by which it may depart from that polynomial
_CUTS = 4  # of an interval that is not smooth
_NARROWEST = 1e-11  # of the run: to this are jumps located, which is well within `jumps.INSTANT`
_COMPARISONS = ("lt", "le", "gt", "ge", "max", "min")
SEEDS = 64  # from which the roots of each switch are looked for
_OFF_CENTER = 0.4  # of the spacing of those seeds, which keeps them off round times
_NEWTON_STEPS, _CONVERGED = 8, 1e-9  # from each seed, and the last step of one that has found a root, over the run


def search_knots(
    function: Callable[[np.ndarray], np.ndarray], end: float, spacing: float, hints: Float[np.ndarray, " hints"]
) -> Float[np.ndarray, " knots"]:
    """Times that cut [0, end] into intervals on which the function is close to a polynomial.

    Each interval on which it is not is cut into four, until the cuts have closed in on its jumps and kinks. Samples are
    at most the `spacing` apart, however long the run is, and also lie on the `hints`.
    """
    cells = max(int(end / (_IN_CELL * spacing)) + 1, _FEWEST_CELLS)
    cuts = np.clip((np.arange(cells + 2) - 1 / np.pi) / cells, 0, 1) * end  # keeps round times off the cuts
    cuts = np.union1d(cuts, hints[(hints > 0) & (hints < end)])
    low, width = cuts[:-1], np.diff(cuts)
    knots, scale, spacing = [], 0.0, min(spacing, end / _SAMPLES)
    while 0 < len(low) <= max(_MOST_ROUGH, 4 * (cells + len(hints))) and width.max() > _NARROWEST * end:
        spacings = _CUTS * max(int(np.ceil(width.max() / spacing / _CUTS)), _FEWEST_SAMPLES // _CUTS)
        misses, largest = _misfits(function, low, width, np.linspace(0, 1, spacings + 1))
        scale = scale or largest
        rough = misses > _SMOOTH * scale
        cuts = low[rough, None] + width[rough, None] * np.linspace(0, 1, _CUTS + 1)
        knots.append(cuts.ravel())
        low, width = cuts[:, :-1].ravel(), np.diff(cuts).ravel()
    return np.unique(np.concatenate(knots))


def _misfits(
    function: Callable[[np.ndarray], np.ndarray],
    low: Float[np.ndarray, " intervals"],
    width: Float[np.ndarray, " intervals"],
    fractions: Float[np.ndarray, " samples"],
) -> tuple[Float[np.ndarray, " intervals"], float]:
    """By how much the function departs from a polynomial on each interval, and its largest size on any."""
    smooth = np.linalg.qr(np.polynomial.legendre.legvander(2 * fractions - 1, _DEGREE))[0]
    misses, largest, at_once = [], 0.0, (_AT_ONCE - 1) // len(fractions)
    for some in (slice(first, first + at_once) for first in range(0, len(low), at_once)):
        values = function(low[some, None] + width[some, None] * fractions)
        misses.append(np.abs(values - values @ smooth @ smooth.T).max(axis=1))
        largest = max(largest, np.abs(values).max())
    return np.concatenate(misses), largest


def branch_points(function: Callable[[AnyArray], AnyArray], end: float) -> Float[np.ndarray, " hints"]:
    """About the times at which a plain function takes another branch.

    However short the pulse where((start < t) & (t < stop), a, 0) is, t - start and t - stop change sign for good.
    """
    distances, count = _switches(function)
    if not count:
        return np.zeros(0)
    times = np.linspace(0, end, _COMPARED)
    values = np.array([known_value(own) for own in jax.vmap(distances)(times)], float)
    which, places = np.nonzero(np.diff(values > 0))
    before, after = values[which, places], values[which, places + 1]
    with np.errstate(invalid="ignore"):
        return times[places] + times[1] * before / (before - after)


def switching_times(function: Callable[[AnyArray], AnyArray], end: float) -> Float[AnyArray, " knots"]:
    """The times at which a traced function takes another branch, as differentiable functions of its parameters.

    JAX gives where(t < stop, a, 0) no derivative with respect to `stop`. Its integral has one, and gets it from a
    knot that moves with `stop`. The knots are the roots of whatever the function compares or rounds.
    """
    distances, count = _switches(function)
    if not count:
        return np.zeros(0)

    def correction(t: jax.Array, which: AnyArray) -> jax.Array:
        value, slope = jax.jvp(lambda t: jnp.stack(distances(t))[which], (t,), (jnp.ones_like(t),))
        return jnp.where(slope != 0, value / jnp.where(slope != 0, slope, 1), 2 * end)

    seeds, which = (x.ravel() for x in np.meshgrid((np.arange(SEEDS) + _OFF_CENTER) * end / SEEDS, range(count)))

    def newton(t: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        step = jax.vmap(correction)(t, which)
        return jnp.clip(t - step, 0, end), step

    roots, steps = jax.lax.stop_gradient(jax.lax.scan(newton, jnp.asarray(seeds), length=_NEWTON_STEPS))
    converged = jnp.abs(steps[-1]) < _CONVERGED * end
    roots = jax.lax.scan(newton, jnp.where(converged, roots, seeds), length=2)[0]
    return jnp.where(converged, roots, 0)


def _switches(function: Callable[[AnyArray], AnyArray]) -> tuple[Callable[..., list[AnyArray]], int]:
    """The function from t to a `_distance` for each thing that this one compares or rounds, and their number."""
    try:
        with jax.disable_jit():  # lays open the comparisons inside jitted functions
            closed = jax.make_jaxpr(function)(np.float64(0))
    except Exception:  # it treats t with NumPy or Python, so no parameter can move its jumps
        return list, 0
    timed = {closed.jaxpr.invars[0]}
    switches = []
    for equation in closed.jaxpr.eqns:
        if any(not hasattr(operand, "val") and operand in timed for operand in equation.invars):
            timed.update(equation.outvars)
            first = equation.invars[0].aval
            is_switch = equation.primitive.name in (*_COMPARISONS, "sign", "abs", "floor", "ceil", "round", "rem")
            if is_switch and not first.shape and jnp.issubdtype(first.dtype, jnp.floating):
                switches.append(equation)
    exposed = closed.jaxpr.replace(outvars=[switch.invars[k] for switch in switches for k in (0, -1)])

    def distances(t: AnyArray) -> list[AnyArray]:
        operands = jax.core.eval_jaxpr(exposed, closed.consts, t)
        return list(map(_distance, (switch.primitive.name for switch in switches), operands[::2], operands[1::2]))

    return distances, len(switches)


def _distance(primitive: str, first: Float[AnyArray, ""], second: Float[AnyArray, ""]) -> Float[AnyArray, ""]:
    """A quantity that passes through 0 where the primitive switches."""
    if primitive in _COMPARISONS:
        return first - second
    if primitive in ("sign", "abs"):
        return first
    turns = first / second if primitive == "rem" else first + 0.5 * (primitive == "round")
    return turns - jnp.round(turns)
