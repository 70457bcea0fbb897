"""The compiled programs: a leg of steps for one chunk of rows, and the scan over all legs of all chunks."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, Bool, Complex, Int

from jaxbdg.arrays import AnyArray
from jaxbdg.dynamics.propagate import KEPT, ROWS, Engine, Grid, Rows, State, propagate

_CHECKPOINT_BYTES = 4e8  # beyond this, reverse mode keeps only the root of the number of legs, and recomputes more


@functools.partial(jax.jit, static_argnames="mesh")
def leg(
    engine: Engine, grid: Grid, rows: Rows, state: State, table: AnyArray, wanted: AnyArray, mesh: Mesh | None
) -> tuple[State, Array]:
    if mesh is None:
        return propagate(engine, grid, rows, state, table, wanted)

    def on_device(*arguments: Any) -> tuple[State, Array]:
        state, found = propagate(*arguments, sharded=True)  # type: ignore[misc]
        return state, jax.lax.psum(found, ROWS) if engine.recorded is None else jax.lax.all_gather(
            found, ROWS, axis=2, tiled=True
        )

    def by_rows(tree: Any) -> Any:
        return jax.tree.map(lambda one: PartitionSpec(*[None] * (one.ndim - 1), ROWS), tree)

    shared = PartitionSpec()
    states = by_rows(state)._replace(fields=shared)
    specs = shared, shared, by_rows(rows), states, shared, shared
    return jax.shard_map(on_device, mesh=mesh, in_specs=specs, out_specs=(states, shared), check_vma=False)(
        engine, grid, rows, state, table, wanted
    )


class Schedule(NamedTuple):
    """For each leg in turn: its chunk, its place in the table, and whether the chunk starts there."""

    job: Int[AnyArray, " legs"]
    slot: Int[AnyArray, " legs"]
    first: Bool[AnyArray, " legs"]
    counted: Bool[AnyArray, " legs"]


@functools.partial(jax.jit, static_argnames=("outputs", "mesh", "report"))
def all_legs(
    engine: Engine,
    jobs: tuple[Grid, Rows, State],
    table: Complex[AnyArray, "slots blocks steps columns"],
    destinations: Int[AnyArray, "slots blocks steps"],
    schedule: Schedule,
    outputs: int,
    mesh: Mesh | None,
    report: Callable[[Any, Any], None] | None,
) -> Complex[Array, "outputs 2 observables"]:
    """One scan for every chunk of every run, so that they share one compilation. The destination `outputs` is a bin."""
    engine, jobs = jax.lax.optimization_barrier((engine, jobs))  # XLA would fold these constants, slowly
    count = len(schedule.job)

    def pick(tree: Any, job: AnyArray) -> Any:
        return jax.tree.map(lambda stack: stack[job], tree)

    @functools.partial(jax.checkpoint, prevent_cse=False, policy=jax.checkpoint_policies.save_only_these_names(KEPT))
    def advance(state: State, now: Schedule) -> tuple[State, Array]:
        state = jax.lax.cond(now.first, lambda: pick(jobs[2], now.job), lambda: state)
        return leg(engine, *pick(jobs[:2], now.job), state, table[now.slot], destinations[now.slot] < outputs, mesh)

    def collect(carry: tuple[State, Array], inputs: tuple[Schedule, Array]) -> tuple[tuple[State, Array], None]:
        now, position = inputs
        state, found = advance(carry[0], now)
        if report is not None:
            jax.debug.callback(report, position, count)
        return (state, carry[1].at[jnp.where(now.counted, destinations[now.slot].ravel(), outputs)].add(found)), None

    state = pick(jobs[2], 0)
    carry = state, jnp.zeros((outputs + 1, 2, engine.readout.count), table.dtype)
    if count * _kept_bytes(engine, state, *table.shape[1:3]) < _CHECKPOINT_BYTES:
        return jax.lax.scan(collect, carry, (schedule, jnp.arange(count)))[0][1][:-1]
    side = math.isqrt(count - 1) + 1
    groups = jax.tree.map(lambda one: jnp.pad(one, (0, -count % side)).reshape(-1, side), (schedule, jnp.arange(count)))
    group = jax.checkpoint(functools.partial(jax.lax.scan, collect), prevent_cse=False)
    return jax.lax.scan(group, carry, groups)[0][1][:-1]


def _kept_bytes(engine: Engine, state: State, blocks: int, steps: int) -> int:
    """What reverse mode stores for one leg: the inputs of its blocks with their Gram matrices, or else its carry."""
    if not engine.compress:
        return sum(one.nbytes for one in jax.tree.leaves(state))
    inputs = 2 * (len(state.center) + steps * engine.center.channels)
    return blocks * inputs * (inputs + state.center.shape[-1]) * state.center.dtype.itemsize
