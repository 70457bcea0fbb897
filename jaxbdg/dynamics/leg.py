"""The three calls that take a leg of steps: `build` once, `advance` for each set of rows, and `read` their sum."""

from typing import Any

import jax
from jaxtyping import Array

from jaxbdg.dynamics.blocks import block_matrices, over_steps
from jaxbdg.dynamics.contour import ComplexRows
from jaxbdg.dynamics.engine import Engine, Leg, Stepping
from jaxbdg.dynamics.memory import Memory
from jaxbdg.dynamics.packed import real_form
from jaxbdg.dynamics.readout import read_blocks
from jaxbdg.dynamics.rows import Carry, Rows
from jaxbdg.dynamics.scan import Products
from jaxbdg.dynamics.stepwise import Stepwise

_full_precision = jax.default_matmul_precision("highest")  # or GPUs round single precision to 10 bits


@_full_precision
def build(engine: Engine, stepping: Stepping, leg: Leg) -> tuple[Products | Stepwise, Array | None]:
    """All that is independent of the rows: what `advance` needs, and what `read` needs."""
    tracked = stepping.filling.shape[1] if engine.recorded is None else None
    if engine.feedback is not None:
        return Stepwise(engine, stepping, leg, None, tracked), None
    if not engine.is_dense:
        steps = over_steps(lambda one: engine.center.cayley(one, stepping.half_step, stepping.instant), leg.table)
        return Stepwise(engine, stepping, leg, steps, tracked), None
    matrices, amplitudes = block_matrices(engine, stepping, leg.table)
    return Products(real_form(matrices), leg.wanted.any(axis=1), len(stepping.echo), tracked), amplitudes


@_full_precision
def advance(
    built: Products | Stepwise, memory: Memory, rows: Rows, carry: Carry, sharded: bool = False
) -> tuple[Carry, Any]:
    """The carry after the leg, and sums over these rows. With `sharded`, other devices hold further rows."""
    if isinstance(rows, ComplexRows):
        return rows.advance(built, memory, carry)
    return built.advance(memory, rows, carry, sharded)


@_full_precision
def read(engine: Engine, stepping: Stepping, leg: Leg, amplitudes: Array | None, sums: Any) -> Array:
    """The observables of each step, as (steps, 2, observables), or the amplitudes as (steps, recorded, rows)."""
    found = sums if amplitudes is None else read_blocks(engine, stepping, leg, amplitudes, sums)
    return found.reshape(-1, *found.shape[2:])
