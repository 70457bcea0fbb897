"""The three calls that take a leg of steps: `build` once, `advance` for each set of rows, and `read` their sum."""

import functools
from typing import Any

import jax
from jaxtyping import Array

from jaxbdg.transient.blocks import block_matrix, over_steps
from jaxbdg.transient.contour.carry import Deviations
from jaxbdg.transient.engine import Engine, Leg, Stepping
from jaxbdg.transient.linalg import real_form
from jaxbdg.transient.readout import read_blocks
from jaxbdg.transient.states.carry import Carry, Rows
from jaxbdg.transient.states.scan import Products
from jaxbdg.transient.states.stepwise import Stepwise
from jaxbdg.transient.step import Cayley

_full_precision = jax.default_matmul_precision("highest")  # or GPUs round single precision to 10 bits


@_full_precision
def build(engine: Engine, stepping: Stepping, leg: Leg) -> tuple[Products | Stepwise, Array | None]:
    """All that is independent of the rows: what `advance` needs, and what `read` needs."""
    tracked = stepping.filling.shape[-1] if engine.recorded is None else None
    if engine.feedback is not None:
        return Stepwise(engine, leg, None, tracked), None
    if not engine.is_dense:

        def factorised(own: Stepping, table: Array) -> Cayley:
            return over_steps(lambda factors: engine.center.cayley(factors, own.half_step, own.instant), table)

        return Stepwise(engine, leg, jax.vmap(factorised)(stepping, leg.table), tracked), None
    matrices, amplitudes = jax.vmap(functools.partial(block_matrix, engine))(stepping, leg.table)
    return Products(real_form(matrices), leg.wanted.any(axis=1), leg.table.shape[1], tracked), amplitudes


@_full_precision
def advance(
    built: Products | Stepwise, stepping: Stepping, rows: Rows, carry: Carry, sharded: bool = False
) -> tuple[Carry, Any]:
    """The carry after the leg, and sums over these rows. With `sharded`, other devices hold further rows."""
    if isinstance(carry, Deviations):
        return carry.advance(built, stepping)
    return built.advance(stepping, rows, carry, sharded)


@_full_precision
def read(engine: Engine, stepping: Stepping, leg: Leg, amplitudes: Array | None, sums: Any) -> Array:
    """The observables of each step, as (steps, 2, observables), or the amplitudes as (steps, recorded, rows)."""
    found = sums if amplitudes is None else read_blocks(engine, stepping, leg, amplitudes, sums)
    return found.reshape(-1, *found.shape[2:])
