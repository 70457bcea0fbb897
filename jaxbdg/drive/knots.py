"""Jumps, kinks and spikes of users' functions, which unlike the built-in pulses do not declare them."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxbdg._util.arrays import AnyArray

_SAMPLES = 2**16  # over the whole run: a narrower spike can be missed
_FEWEST_CELLS, _MOST_CELLS = 64, 4096  # intervals at first. Between these bounds there are four to a unit of time.
_DEGREE, _FEWEST_SAMPLES = 5, 9  # of the polynomial on an interval, and the least samples that test it
_SMOOTH = 1e-6  # of the function's size: the most by which it may depart from that polynomial
_CUTS = 4  # of an interval that is not smooth
_NARROWEST = 1e-11  # of the run: to this are jumps located, which is well within `jumps.INSTANT`
_COMPARISONS = ("lt", "le", "gt", "ge", "max", "min")
SEEDS = 64  # from which the roots of each switch are looked for
_OFF_CENTER = 0.4  # of the spacing of those seeds, which keeps them off round times
_NEWTON_STEPS, _CONVERGED = 8, 1e-9  # from each seed, and the last step of one that has found a root, over the run


def search_knots(function: Callable[[np.ndarray], np.ndarray], end: float, unit: float) -> Float[np.ndarray, " knots"]:
    """Times that cut [0, end] into intervals on which the function is close to a polynomial.

    Each interval on which it is not is cut into four, until the cuts have closed in on its jumps and kinks. `unit` is
    the junction's energy scale, which sets the first intervals.
    """
    cells = int(np.clip(4 * end * unit, _FEWEST_CELLS, _MOST_CELLS))
    cuts = np.clip((np.arange(cells + 2) - 1 / np.pi) / cells, 0, 1) * end  # keeps round times off the cuts
    low, width = cuts[:-1], np.diff(cuts)
    knots, scale = [], 0.0
    while 0 < len(low) <= 4 * _MOST_CELLS and width.max() > _NARROWEST * end:
        fractions = np.linspace(0, 1, max(_FEWEST_SAMPLES, int(_SAMPLES * width.max() / end)))
        values = function(low[:, None] + width[:, None] * fractions)
        scale = scale or np.abs(values).max()
        smooth = np.linalg.qr(np.polynomial.legendre.legvander(2 * fractions - 1, _DEGREE))[0]
        rough = np.abs(values - values @ smooth @ smooth.T).max(axis=1) > _SMOOTH * scale
        cuts = low[rough, None] + width[rough, None] * np.linspace(0, 1, _CUTS + 1)
        knots.append(cuts.ravel())
        low, width = cuts[:, :-1].ravel(), np.diff(cuts).ravel()
    return np.unique(np.concatenate(knots))


def switching_times(function: Callable[[AnyArray], AnyArray], end: float) -> Float[AnyArray, " knots"]:
    """The times at which a traced function takes another branch, as differentiable functions of its parameters.

    JAX gives where(t < stop, a, 0) no derivative with respect to `stop`. Its integral has one, and gets it from a
    knot that moves with `stop`. The knots are the roots of whatever the function compares or rounds.
    """
    try:
        with jax.disable_jit():  # lays open the comparisons inside jitted functions
            closed = jax.make_jaxpr(function)(np.float64(0))
    except jax.errors.JAXTypeError:  # it treats t with NumPy, so no parameter can move its jumps
        return np.zeros(0)
    timed = {closed.jaxpr.invars[0]}
    switches = []
    for equation in closed.jaxpr.eqns:
        if any(not hasattr(operand, "val") and operand in timed for operand in equation.invars):
            timed.update(equation.outvars)
            first = equation.invars[0].aval
            is_switch = equation.primitive.name in (*_COMPARISONS, "sign", "abs", "floor", "ceil", "round", "rem")
            if is_switch and not first.shape and jnp.issubdtype(first.dtype, jnp.floating):
                switches.append(equation)
    if not switches:
        return np.zeros(0)
    exposed = closed.jaxpr.replace(outvars=[switch.invars[k] for switch in switches for k in (0, -1)])

    def correction(t: jax.Array, which: AnyArray) -> jax.Array:
        def distance(t: AnyArray) -> AnyArray:
            operands = jax.core.eval_jaxpr(exposed, closed.consts, t)
            names = (switch.primitive.name for switch in switches)
            return jnp.stack(list(map(_distance, names, operands[::2], operands[1::2])))[which]

        value, slope = jax.jvp(distance, (t,), (jnp.ones_like(t),))
        return jnp.where(slope != 0, value / jnp.where(slope != 0, slope, 1), 2 * end)

    seeds, which = (
        x.ravel() for x in np.meshgrid((np.arange(SEEDS) + _OFF_CENTER) * end / SEEDS, range(len(switches)))
    )

    def newton(t: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
        step = jax.vmap(correction)(t, which)
        return jnp.clip(t - step, 0, end), step

    roots, steps = jax.lax.stop_gradient(jax.lax.scan(newton, jnp.asarray(seeds), length=_NEWTON_STEPS))
    converged = jnp.abs(steps[-1]) < _CONVERGED * end
    roots = jax.lax.scan(newton, jnp.where(converged, roots, seeds), length=2)[0]
    return jnp.where(converged, roots, 0)


def _distance(primitive: str, first: Float[AnyArray, ""], second: Float[AnyArray, ""]) -> Float[AnyArray, ""]:
    """A quantity that passes through 0 where the primitive switches."""
    if primitive in _COMPARISONS:
        return first - second
    if primitive in ("sign", "abs"):
        return first
    turns = first / second if primitive == "rem" else first + 0.5 * (primitive == "round")
    return turns - jnp.round(turns)
