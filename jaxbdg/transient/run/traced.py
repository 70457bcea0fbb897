"""Under `jit`, `grad` or `vmap`, all legs of all tiles of all runs form one scan, which is compiled once.

Only one tile of rows is alive at a time. The program holds the seeds of the others, and starts them when they are due.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, Complex, Int

from jaxbdg._util.arrays import AnyArray, in_precision, namespace, stacked
from jaxbdg._util.callbacks import notify_host
from jaxbdg._util.progress import report_from_scan
from jaxbdg.drive.entries import Entries
from jaxbdg.leads.poles import Poles
from jaxbdg.transient.engine import Engine, Leg, Stepping
from jaxbdg.transient.platforms import when, zeros_like_result
from jaxbdg.transient.propagate import KEPT, Carry, Seeds, build, read
from jaxbdg.transient.run.batches import Allowance, within_memory
from jaxbdg.transient.run.mapped import shard_mapped_axis
from jaxbdg.transient.run.nodes import Run
from jaxbdg.transient.run.reading import Reading, Table
from jaxbdg.transient.run.sharding import advance_on
from jaxbdg.transient.run.work import Job, Work


class _Schedule(NamedTuple):
    """What each turn of the scan does: one leg of one tile."""

    tile: Int[AnyArray, " turns"]
    leg: Int[AnyArray, " turns"]
    is_first: Bool[AnyArray, " turns"]  # of its tile
    counts: Bool[AnyArray, " turns"]  # False in the turns that fill the last group


class _Stacks(NamedTuple):
    """The arrays that the turns pick from: for all sizes of the step, all tiles, or all legs."""

    stepping: Stepping
    seeds: Seeds
    sizes: Int[AnyArray, "legs blocks"]
    steps: Int[AnyArray, "legs blocks steps"]
    destinations: Int[AnyArray, "legs blocks steps"]  # of each step's observables, or -1


class _Form(NamedTuple):
    """What is fixed at compilation."""

    outputs: tuple[int, int, int]  # the kept steps, and the shape of each one's report
    precision: str
    group: int  # of turns, between the carries that reverse mode keeps; with 0 it keeps what spares recomputation
    device_mesh: Mesh | None
    shards_pulses: bool
    shows_progress: bool


class Scan(NamedTuple):
    """The arguments of the compiled scan, and the memory for a batch of them."""

    engine: Engine
    fits: Sequence[Poles]
    stacks: _Stacks
    schedule: _Schedule
    table: Complex[AnyArray, "steps columns"]
    form: _Form
    allowance: Allowance

    def run(self) -> Complex[Array, "wanted a b"]:
        """What is read at the wanted steps of one job after another."""
        arrays = self.engine, self.fits, self.stacks, self.schedule, self.table
        return within_memory(functools.partial(_scan, form=self.form), self.allowance, *arrays)

    @property
    def own(self) -> tuple[Engine, Sequence[Poles], Stepping, Seeds]:
        """What depends on the junction. The rest follows from the steps and the drive."""
        return self.engine, self.fits, self.stacks.stepping, self.stacks.seeds


def shape_of(scan: Scan, reading: Reading) -> Hashable:
    """What the members of an ensemble must share, to be stacked. Their lists of entries may differ in length."""
    leaves, structure = jax.tree.flatten((scan.own, scan.schedule, reading), _is_entries)
    return structure, scan.form, *(() if _is_entries(leaf) else np.shape(leaf) for leaf in leaves)


def scan_members(
    scans: Sequence[Scan], readings: Sequence[Reading], runs: Sequence[Run], table: Table
) -> Complex[AnyArray, "times members a b"]:
    """The values of members that have one `shape_of`, from one scan under `vmap`. Each device takes some of them."""
    first, owns = scans[0], [(scan.own, reading) for scan, reading in zip(scans, readings)]
    is_spread, device_mesh = first.form.shards_pulses, first.form.device_mesh
    if is_spread and device_mesh is not None:  # copies of the last member fill the devices
        owns += owns[-1:] * (-len(owns) % device_mesh.size)

    def of_member(own: Any, reading: Reading, means: AnyArray) -> AnyArray:
        engine, fits, stepping, seeds = own
        stacks = first.stacks._replace(stepping=stepping, seeds=seeds)
        return reading(runs, table, first._replace(engine=engine, fits=fits, stacks=stacks, table=means).run())

    # The scan shards the mapped axis of its table, which therefore needs one.
    means = jnp.broadcast_to(first.table, (len(owns), *first.table.shape)) if is_spread else first.table
    own, reading = jax.tree.map(_stacked_leaves, *owns, is_leaf=_is_entries)
    return jax.vmap(of_member, (0, 0, 0 if is_spread else None), 1)(own, reading, means)[:, : len(scans)]


def _is_entries(node: Any) -> bool:
    return isinstance(node, Entries)


def _stacked_leaves(*leaves: Any) -> Any:
    """Arrays along a new first axis. Lists of entries are first filled up with ones that add 0."""
    if not _is_entries(leaves[0]):
        return namespace(leaves).stack(leaves)
    longest = max(len(entries.row) for entries in leaves)
    return Entries(*(np.stack([np.pad(own, (0, longest - len(own))) for own in arrays]) for arrays in zip(*leaves)))


def make_scan(work: Work, shows_progress: bool) -> Scan:
    """One turn for each leg of each tile of each job.

    If reverse mode cannot keep all turns, they form about √n groups, of which it keeps only the first carry.
    """
    jobs, turns, legs = work.jobs, [], 0
    seeds: list[Seeds] = []
    for job in jobs:
        for tile in range(job.rows.tiles):
            turns += [(len(seeds), legs + leg, leg == 0, True) for leg in range(len(job.steps))]
            seeds.append(job.rows.seeds(tile))
        legs += len(job.steps)
    xp, firsts = namespace([job.wanted for job in jobs]), np.cumsum([0, *(job.kept for job in jobs)])
    destinations = [
        xp.where(job.wanted, first + xp.cumsum(job.wanted).reshape(job.steps.shape) - 1, -1)
        for job, first in zip(jobs, firsts)
    ]
    stepping, sizes = _all_steppings(jobs)
    steps = np.concatenate([job.steps for job in jobs])
    stacks = _Stacks(in_precision(stepping, work.precision), stacked(seeds), sizes, steps, xp.concatenate(destinations))
    group = work.tiling.group(len(turns))
    outputs = int(firsts[-1]), *work.report
    form = _Form(outputs, work.precision, group, work.team.device_mesh, work.tiling.shards_pulses, shows_progress)
    schedule = _Schedule(*map(np.array, zip(*turns)))
    return Scan(work.engine, jobs[0].rows.fits, stacks, schedule, work.table, form, work.tiling.allowance(len(turns)))


def _all_steppings(jobs: Sequence[Job]) -> tuple[Stepping, Int[AnyArray, "legs blocks"]]:
    """The steppings of jobs with the same rows as one stack, the known sizes first, and the place of each block's."""
    rows, xp = jobs[0].rows, namespace([job.sizes for job in jobs])
    known = np.unique(np.concatenate([job.half_steps for job in jobs]))
    stack, sizes, first = stacked(rows.steppings(known)), [], len(known)
    for job in jobs:
        places = np.append(np.searchsorted(known, job.half_steps), first + np.arange(len(job.traced_half_steps)))
        sizes.append(xp.asarray(places)[job.sizes])
        first += len(job.traced_half_steps)
    if first > len(known):
        with jax.numpy_rank_promotion("allow"), jax.default_matmul_precision("highest"):
            half_steps = jnp.concatenate([job.traced_half_steps for job in jobs])
            # A new function each time, or JAX's cache would keep the rows alive.
            traced = jax.jit(functools.partial(rows.traced_steppings))(half_steps)
        stack = jax.tree.map(lambda *both: jnp.concatenate(both), stack, traced)
    return stack, xp.concatenate(sizes)


def _picked(stack: Any, index: Int[AnyArray, ""]) -> Any:
    """One entry of every array in a stack."""
    return jax.tree.map(
        lambda leaf: jax.lax.dynamic_index_in_dim(leaf, index, 0, False, allow_negative_indices=False), stack
    )


@functools.partial(jax.jit, static_argnames="form")
def _scan(
    engine: Engine,
    fits: Sequence[Poles],
    stacks: _Stacks,
    schedule: _Schedule,
    table: Complex[Array, "steps columns"],
    form: _Form,
) -> Complex[Array, "outputs a b"]:
    """The scan over all turns. Each takes one leg, and adds what it reads to the outputs."""
    engine, fits, stacks = jax.lax.optimization_barrier((engine, fits, stacks))  # or XLA folds them, slowly
    if form.shards_pulses:
        table = shard_mapped_axis(table, form.device_mesh)
    table, count = table[stacks.steps], len(schedule.leg)

    @jax.jit
    def start_tile(tile: AnyArray) -> tuple[Any, Carry]:
        started = _picked(stacks.seeds, tile).start(fits, engine.first_feedback)
        return in_precision(started, form.precision)

    @functools.partial(jax.checkpoint, prevent_cse=False, policy=jax.checkpoint_policies.save_only_these_names(KEPT))
    def take_leg(state: tuple[Any, Carry], now: _Schedule) -> tuple[tuple[Any, Carry], Array]:
        tile, carry = when(now.is_first, lambda: start_tile(now.tile), state)
        sizes = _picked(stacks.sizes, now.leg)
        stepping = jax.tree.map(
            lambda leaf: leaf.at[sizes].get(mode="promise_in_bounds", wrap_negative_indices=False), stacks.stepping
        )
        leg = Leg(*_picked((table, stacks.destinations >= 0), now.leg))
        built, forces = build(engine, stepping, leg)
        carry, sums = advance_on(None if form.shards_pulses else form.device_mesh, built, stepping, tile, carry)
        return (tile, carry), read(engine, stepping, leg, forces, sums)

    def turn(carried: tuple[Any, Array], given: tuple[_Schedule, Array]) -> tuple[tuple[Any, Array], None]:
        (state, outputs), (now, position) = carried, given
        state, values = take_leg(state, now)
        if form.shows_progress:
            notify_host(functools.partial(report_from_scan, count), position)
        destinations = jnp.where(now.counts, _picked(stacks.destinations, now.leg).ravel(), -1)
        return (state, outputs.at[destinations].add(values)), None  # the last place is a bin

    nothing = jnp.zeros((form.outputs[0] + 1, *form.outputs[1:]), table.dtype)
    first, turns = (zeros_like_result(start_tile, schedule.tile[0]), nothing), (schedule, jnp.arange(count))
    body: Callable[..., Any] = turn
    if form.group:
        turns = jax.tree.map(lambda leaf: jnp.pad(leaf, (0, -count % form.group)).reshape(-1, form.group), turns)
        body = jax.checkpoint(functools.partial(jax.lax.scan, turn), prevent_cse=False)
    return jax.lax.scan(body, first, turns)[0][1][:-1]
