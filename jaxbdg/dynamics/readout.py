"""Part three: the observables of many steps at once, from their midpoints on the basis and the sums over the rows."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxbdg.dynamics.cayley import Midpoint
from jaxbdg.dynamics.engine import Engine, Leg, Stepping
from jaxbdg.dynamics.entries import Factors
from jaxbdg.dynamics.moments import View
from jaxbdg.dynamics.packed import unpack
from jaxbdg.dynamics.platforms import map_needed
from jaxbdg.dynamics.rows import Sums


def read_blocks(engine: Engine, stepping: Stepping, leg: Leg, midpoints: Midpoint, sums: Sums) -> Array:
    def read_block(block: tuple[Array, Midpoint, Sums]) -> Array:
        table, midpoints, sums = block
        return jax.vmap(lambda drive, one: observe(engine, stepping, Factors(drive), one, sums.view()))(
            table, midpoints
        )

    return map_needed(read_block, leg.wanted.any(axis=1), (leg.table, midpoints, sums))


def observe(engine: Engine, stepping: Stepping, factors: Factors, midpoint: Midpoint, view: View) -> Array:
    """The share of the rows in view of the total and the bound observables, or else their recorded amplitudes."""
    readout, amplitudes = engine.readout, engine.center.amplitudes(factors, midpoint)
    if engine.recorded is not None:
        return unpack(view.track(amplitudes[engine.recorded]))
    moments = jnp.stack([readout.total(amplitudes, view), readout.bound(amplitudes, view, stepping.filling)])
    return readout.observables(moments + view.first * stepping.offset, factors)
