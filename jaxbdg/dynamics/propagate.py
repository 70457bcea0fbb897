"""The scan over time: blocks of Cayley steps, with the center and the leads' memory as the carry."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxbdg.arrays import AnyArray
from jaxbdg.dynamics.cayley import Center, Midpoint
from jaxbdg.dynamics.entries import Factors
from jaxbdg.dynamics.memory import Memory
from jaxbdg.dynamics.moments import Readout, View
from jaxbdg.dynamics.packed import Batch, apply_real, multiply, unpack

ROWS = "rows"  # the name of the mesh axis over which rows are sharded
KEPT = "kept"  # names the values that spare the reverse pass the recomputation of the memory
_ITERATIONS = 4  # of the self-consistent fields in a step; each gains a factor of order step times interaction


class Engine(eqx.Module):
    """What stays the same for every time step and energy mesh."""

    center: Center
    readout: Readout
    feedback: Callable[[Array, Any], Array] | None  # from observables and their values at rest to field factors
    recorded: Int[AnyArray, " orbitals"] | None  # to report these amplitudes of each row in place of observables
    compress: bool = eqx.field(static=True)  # to step a basis, and apply the block's matrix to the rows


class Grid(NamedTuple):
    """What depends on the time step."""

    half_step: Float[AnyArray, ""]
    memory: Memory
    offset: Complex[AnyArray, "2 pairs"]  # added to the total and the bound moments
    at_rest: Complex[AnyArray, " observables"]


class Rows(NamedTuple):
    weights: Float[AnyArray, " rows"]
    filling: Float[AnyArray, "2 tracked"]
    phases: Float[AnyArray, "steps 2 rows"]  # of a stationary midpoint, from the start of its block
    turn: Float[AnyArray, "1 2 rows"]  # of a stationary state over one block


class State(NamedTuple):
    center: Batch
    modes: tuple[Batch, ...]
    sources: tuple[Batch, ...]  # the incoming wave: the part of each lead's field that only rotates
    fields: Complex[AnyArray, " fields"] | None


def propagate(
    engine: Engine,
    grid: Grid,
    rows: Rows,
    state: State,
    table: Complex[Array, "blocks steps columns"],
    wanted: Bool[Array, "blocks steps"],
    sharded: bool = False,
) -> tuple[State, Array]:
    """The state after the steps in `table`, and these rows' share of the observables at the wanted midpoints."""

    def block(state: State, inputs: tuple[Array, Array]) -> tuple[State, Array]:
        def steps(center: Batch, history: list[Batch], view: View) -> tuple[Any, Any, Array]:
            return _steps(engine, grid, rows.filling, view, sharded, center, history, state.fields, *inputs)

        history = [
            lead.recall(modes) + multiply(rows.phases[:, None], source[None]).reshape(-1, *source.shape[1:])
            for lead, modes, source in zip(grid.memory.leads, state.modes, state.sources)
        ]
        tracked = rows.filling.shape[1]
        if engine.compress:
            (center, contacts), fields, found = _through_basis(
                steps, state.center, history, rows.weights, tracked, inputs[1].any() | (engine.feedback is not None)
            )
        else:
            view = View(lambda batch: batch * rows.weights[None, None], lambda batch: batch[..., :tracked])
            (center, contacts), fields, found = steps(state.center, history, view)
        modes = tuple(lead.advance(*pair) for lead, *pair in zip(grid.memory.leads, state.modes, contacts))
        return State(center, modes, tuple(multiply(rows.turn, one) for one in state.sources), fields), found

    with jax.default_matmul_precision("highest"):  # or GPUs round single precision to 10 bits
        state, found = jax.lax.scan(block, state, (table, wanted))
    return state, found.reshape(-1, *found.shape[2:])


def _through_basis(
    steps: Callable[..., Any], center: Batch, history: list[Batch], weights: Array, tracked: int, observed: Array
) -> tuple[Any, Any, Array]:
    """All rows see the same linear map, so it is found on a basis, and observables need only the rows' Gram matrix."""
    inputs = checkpoint_name(jnp.concatenate([center, *history]).reshape(-1, len(weights)), KEPT)
    size = len(inputs)
    gram = jax.lax.cond(
        observed, lambda: (inputs * weights[None]) @ inputs.T, lambda: jnp.zeros((size, size), inputs.dtype)
    )
    gram = checkpoint_name(gram, KEPT)

    def times(batch: Batch, matrix: Array) -> Batch:
        return (batch.reshape(-1, size) @ matrix).reshape(len(batch), 2, matrix.shape[1])

    basis = jnp.eye(size, dtype=inputs.dtype).reshape(-1, 2, size)
    first, *others = jnp.split(basis, np.cumsum([len(one) for one in (center, *history)])[:-1])
    view = View(lambda batch: times(batch, gram), lambda batch: times(batch, inputs[:, :tracked]))
    outputs, fields, found = steps(first, others, view)
    return jax.tree.map(lambda batch: times(batch, inputs), outputs), fields, found


def _steps(
    engine: Engine,
    grid: Grid,
    filling: Array,
    view: View,
    sharded: bool,
    center: Batch,
    history: list[Batch],
    fields: Array | None,
    table: Array,
    wanted: Array,
) -> tuple[tuple[Batch, list[Batch]], Array | None, Array]:
    """One block: the center after it and each lead's contact amplitudes in it, the last fields, and the observables."""
    readout, count, shape = engine.readout, len(table), center.shape[1:]
    pieces = [one.reshape(count, -1, *shape) for one in history]

    def observe(factors: Factors, midpoint: Midpoint) -> Array:
        amplitudes = engine.center.amplitudes(factors, midpoint)
        if engine.recorded is not None:
            return unpack(view.track(amplitudes[engine.recorded]))
        moments = jnp.stack([readout.total(amplitudes, view), readout.bound(amplitudes, view, filling)])
        return readout.observables(moments + grid.offset, factors)

    def step(carry: Any, inputs: Any) -> tuple[Any, Any]:
        center, pending, fields = carry
        k, drive, is_wanted, echo = inputs

        def solve(fields: Array | None) -> Midpoint:
            return engine.center.midpoint(
                Factors(drive, fields), grid.half_step, grid.memory.instant, center, pending[k]
            )

        if engine.feedback is not None:
            feedback = engine.feedback

            def improve(fields: Array, _: None) -> tuple[Array, None]:
                factors = Factors(drive, fields)
                moments = readout.total(engine.center.amplitudes(factors, solve(fields)), view) + grid.offset[0]
                values = readout.observables(moments[None], factors)[0]
                return feedback(jax.lax.psum(values, ROWS) if sharded else values, grid.at_rest), None

            fields = jax.lax.scan(improve, fields, length=_ITERATIONS)[0]
        midpoint = solve(fields)
        seen = Factors(drive, fields), midpoint
        blank = jax.eval_shape(observe, *seen)
        found = jax.lax.cond(is_wanted, observe, lambda *_: jnp.zeros(blank.shape, blank.dtype), *seen)
        pending += apply_real(echo, midpoint.contact).reshape(pending.shape)
        return (2 * midpoint.state - center, pending, fields), (midpoint.contact, found)

    pending = jnp.concatenate([jnp.zeros((count, 0, *shape), center.dtype), *pieces], axis=1)
    inputs = jnp.arange(count), table, wanted, grid.memory.echo
    (center, _, fields), (contacts, found) = jax.lax.scan(step, (center, pending, fields), inputs)
    by_lead = jnp.split(contacts, np.cumsum([one.shape[1] for one in pieces], dtype=int), axis=1)[:-1]
    return (center, [one.reshape(-1, *shape) for one in by_lead]), fields, found
