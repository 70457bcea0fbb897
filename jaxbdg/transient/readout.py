"""Part three: the observables of many steps at once, from their amplitudes on the basis and the sums over the rows."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex

from jaxbdg.drive.entries import Factors
from jaxbdg.drive.moments import Amplitudes, View
from jaxbdg.transient.engine import Engine, Leg, Stepping
from jaxbdg.transient.platforms import map_needed
from jaxbdg.transient.states.carry import Sums

_WORTH_SKIPPING = 100  # inputs of a block. With fewer, one product for all its steps beats reading only those wanted.


def read_blocks(
    engine: Engine,
    stepping: Stepping,
    leg: Leg,
    amplitudes: Complex[Array, "blocks steps amplitudes inputs"],
    sums: Sums,
) -> Array:
    def read_block(block: tuple[Stepping, Leg, Array, Sums]) -> Array:
        stepping, (table, wanted), amplitudes, sums = block
        read_step = functools.partial(observe, engine, stepping, sums.view())
        steps = Factors(table), amplitudes, stepping.offset
        if amplitudes.shape[-1] < _WORTH_SKIPPING:
            return jax.vmap(read_step)(*steps)
        return map_needed(lambda step: read_step(*step), wanted, steps)

    return map_needed(read_block, leg.wanted.any(axis=1), (stepping.without_fits(), leg, amplitudes, sums))


def observe(
    engine: Engine, stepping: Stepping, view: View, factors: Factors, amplitudes: Amplitudes, offset: Array
) -> Array:
    """The share of the rows in view of the total and the bound observables, or else their recorded amplitudes."""
    readout, amplitudes = engine.readout, engine.center.gauge_probes(factors, amplitudes)
    if engine.recorded is not None:
        return view.track(amplitudes[engine.recorded])
    moments = jnp.stack([readout.total(amplitudes, view), readout.bound(amplitudes, view, stepping.filling)])
    return readout.observables(moments + view.first * offset, factors)
