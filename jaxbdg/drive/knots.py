"""Jumps, kinks and spikes of users' functions, which unlike the built-in pulses do not declare them."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxbdg._util.arrays import AnyArray

_SAMPLES = 2**16
_MOST_CELLS = 4096
_COMPARISONS = ("lt", "le", "gt", "ge", "max", "min")
SEEDS = 64  # from which the roots of each switch are looked for


def search_knots(function: Callable[[np.ndarray], np.ndarray], end: float, unit: float) -> np.ndarray:
    """Times that cut [0, end] into pieces on which the function is close to a polynomial."""
    cells = int(np.clip(4 * end * unit, 64, _MOST_CELLS))
    cuts = np.clip((np.arange(cells + 2) - 1 / np.pi) / cells, 0, 1) * end  # keeps round times off the cuts
    low, width = cuts[:-1], np.diff(cuts)
    knots, scale = [], 0.0
    while 0 < len(low) <= 4 * _MOST_CELLS and width.max() > 1e-11 * end:
        fractions = np.linspace(0, 1, max(9, int(_SAMPLES * width.max() / end)))
        values = function(low[:, None] + width[:, None] * fractions)
        scale = scale or np.abs(values).max()
        smooth = np.linalg.qr(np.polynomial.legendre.legvander(2 * fractions - 1, 5))[0]
        rough = np.abs(values - values @ smooth @ smooth.T).max(axis=1) > 1e-6 * scale
        cuts = low[rough, None] + width[rough, None] * np.linspace(0, 1, 5)
        knots.append(cuts.ravel())
        low, width = cuts[:, :-1].ravel(), np.diff(cuts).ravel()
    return np.unique(np.concatenate(knots))


def switching_times(function: Callable[[AnyArray], AnyArray], end: float) -> AnyArray:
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
        if any(not hasattr(one, "val") and one in timed for one in equation.invars):
            timed.update(equation.outvars)
            first = equation.invars[0].aval
            is_switch = equation.primitive.name in (*_COMPARISONS, "sign", "abs", "floor", "ceil", "round", "rem")
            if is_switch and not first.shape and jnp.issubdtype(first.dtype, jnp.floating):
                switches.append(equation)
    if not switches:
        return np.zeros(0)
    exposed = closed.jaxpr.replace(outvars=[one.invars[k] for one in switches for k in (0, -1)])

    def correction(t: AnyArray, which: AnyArray) -> AnyArray:
        def distance(t: AnyArray) -> AnyArray:
            operands = jax.core.eval_jaxpr(exposed, closed.consts, t)
            names = (one.primitive.name for one in switches)
            return jnp.stack(list(map(_distance, names, operands[::2], operands[1::2])))[which]

        value, slope = jax.jvp(distance, (t,), (jnp.ones_like(t),))
        return jnp.where(slope != 0, value / jnp.where(slope != 0, slope, 1), 2 * end)

    seeds, which = (x.ravel() for x in np.meshgrid((np.arange(SEEDS) + 0.4) * end / SEEDS, range(len(switches))))

    def newton(t: AnyArray, _: None) -> tuple[AnyArray, AnyArray]:
        step = jax.vmap(correction)(t, which)
        return jnp.clip(t - step, 0, end), step

    roots, steps = jax.lax.stop_gradient(jax.lax.scan(newton, jnp.asarray(seeds), length=8))
    converged = jnp.abs(steps[-1]) < 1e-9 * end
    roots = jax.lax.scan(newton, jnp.where(converged, roots, seeds), length=2)[0]
    return jnp.where(converged, roots, 0)


def _distance(primitive: str, first: AnyArray, second: AnyArray) -> AnyArray:
    """A quantity that passes through 0 where the primitive switches."""
    if primitive in _COMPARISONS:
        return first - second
    if primitive in ("sign", "abs"):
        return first
    turns = first / second if primitive == "rem" else first + 0.5 * (primitive == "round")
    return turns - jnp.round(turns)
