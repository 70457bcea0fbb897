"""Carries out runs: tabulates the drive, takes the legs one by one, and interpolates to the output times.

With plain numbers the host loops over the legs, and calls the three compiled functions of `propagate`. No shape then
depends on the length of a run or on the number of its rows, so runs share their compilations. They also show their
progress, and can be interrupted and resumed. Under `jit`, `grad` or `vmap`, `run.traced` puts the same three functions
into one scan.
"""

import functools
import operator
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float, Int

from jaxbdg._util.arrays import AnyArray, host_or_jit, in_precision, is_staging, is_traced, namespace, stacked
from jaxbdg._util.compiling import quick_options
from jaxbdg._util.progress import Progress
from jaxbdg.drive.entries import Factors
from jaxbdg.drive.moments import Readout
from jaxbdg.drive.signals import Signals
from jaxbdg.drive.table import tabulate
from jaxbdg.transient import propagate
from jaxbdg.transient.engine import Leg, Stepping
from jaxbdg.transient.layout import Layout
from jaxbdg.transient.method import Method
from jaxbdg.transient.run import traced
from jaxbdg.transient.run.checkpoint import Checkpoint, program_text
from jaxbdg.transient.run.mapped import mapped_sizes
from jaxbdg.transient.run.nodes import Run, interpolate, joint_stencils
from jaxbdg.transient.run.sharding import advance_on, by_rows
from jaxbdg.transient.run.team import Team
from jaxbdg.transient.run.work import Job, Work, make_job

# These bear only on speed.
_AHEAD = 4  # legs that are queued before the host collects the oldest: the device never idles, and Ctrl-C is prompt
_KEPT_BYTES = 1e8  # of steppings that stay on the device, beside the present one
_FEW_CALLS = 8  # send their own arguments faster than `Team.place` sends them once


def observe(
    method: Method, signals: Signals, runs: Sequence[Run], checkpoint: Checkpoint | None = None
) -> Complex[AnyArray, "times 2 observables"]:
    """The total and the bound observables under a drive, at the times of one run after another."""
    parts = method.parts(method.layout(signals.controls), runs)
    return functools.reduce(operator.add, (_observe_part(method, signals, *part, checkpoint) for part in parts))


def _observe_part(
    method: Method, signals: Signals, layout: Layout, runs: Sequence[Run], checkpoint: Checkpoint | None
) -> Complex[AnyArray, "times 2 observables"]:
    """What one independent part of the junction adds to them."""
    work, first_factors = make_work(method, layout, signals, runs)
    at_midpoints: AnyArray
    if _is_transformed(work.table):
        at_midpoints = traced.scan_all(work, bool(method.options.progress))
    else:
        shape = 2, layout.engine.readout.count
        with progress_bar(method, work) as progress:
            at_midpoints = np.concatenate([sum(shares(work, job, shape, progress, checkpoint)) for job in work.jobs])
    at_start = Factors(first_factors, layout.at_rest.mean_fields)
    moments = np.concatenate([job.rows.at_rest for job in work.jobs])
    return _at_times(layout.engine.readout, at_start, moments, at_midpoints, *joint_stencils(runs))


def make_work(
    method: Method, layout: Layout, signals: Signals, runs: Sequence[Run]
) -> tuple[Work, Complex[AnyArray, " columns"]]:
    """The runs as jobs for the engine, and the drive's factors just after t = 0."""
    team, precision, steps = Team(method.options.devices), method.options.precision, [run.steps for run in runs]
    edges = [run.edges for run in runs]
    xp = namespace(edges)
    starts, stops = xp.concatenate([times[:-1] for times in edges]), xp.concatenate([times[1:] for times in edges])
    first_factors, table = tabulate(signals, layout.columns, starts, stops)
    tiling, rows = method.for_engine(layout, runs, team, mapped_sizes(table) if _is_transformed(table) else None)
    if not is_staging():
        team.check_agreement(np.array([*steps, *(run.rows.count for run in runs), *(each.modes for each in rows)]))
    if team.size > 1 and not method.shards_rows and not tiling.shards_pulses:
        team = Team([team.device])

    jobs = [make_job(run, its_rows, first, tiling) for run, its_rows, first in zip(runs, rows, np.cumsum([0, *steps]))]
    engine, table = in_precision((layout.engine, table), precision)
    return Work(engine, table, jobs, tiling, team, precision), first_factors


def progress_bar(method: Method, work: Work) -> Progress:
    """A bar over all legs of all tiles. Refinement takes several passes, so each bar tells its number."""
    number = next(method.passes)
    label = f"pass {number}: propagating" if number > 1 else "propagating"
    return Progress(method.options.progress, sum(job.rows.tiles * len(job.steps) for job in work.jobs), label)


def shares(
    work: Work, job: Job, shape: tuple[int, int], progress: Progress, checkpoint: Checkpoint | None = None
) -> Iterator[Complex[np.ndarray, "kept a b"]]:
    """For one load of tiles after another, what is read at the wanted steps. Each step has a result of this `shape`."""
    steppings = in_precision(job.rows.steppings(job.half_steps), work.precision)
    for first in range(0, job.rows.tiles, work.tiling.load):
        load = range(job.rows.tiles)[first : first + work.tiling.load]
        yield _take_legs(work, job, steppings, load, np.zeros((job.kept, *shape), complex), progress, checkpoint)


def _take_legs(
    work: Work,
    job: Job,
    steppings: list[Stepping],
    load: range,
    share: Complex[np.ndarray, "kept a b"],
    progress: Progress,
    checkpoint: Checkpoint | None,
) -> Complex[np.ndarray, "kept a b"]:
    """The host's loop: takes one load of tiles through all legs of a job, and fills their `share` of its results."""
    team, engine, table, done = work.team, work.engine, work.table[job.steps], 0
    started = [job.rows.seeds(k).start(job.rows.fits, engine.mean_fields_at_rest) for k in load]
    tiles, carries = map(list, zip(*in_precision(started, work.precision)))
    if checkpoint is not None:
        first_leg = stacked([steppings[size] for size in job.sizes[0]]), Leg(table[0], job.wanted[0])
        program = program_text(engine, *first_leg, tiles[0], carries[0])
        inputs = engine, steppings, job.sizes, tiles, carries, table, job.wanted
        share, done, carries = checkpoint.resume(program, inputs, len(table), share, carries)
        progress.advance(done * len(load))
    if team.device_mesh is not None or len(table) * len(load) > _FEW_CALLS:
        engine = team.place(engine)
        tiles, carries = map(list, zip(*(team.place(pair, by_rows(*pair)) for pair in zip(tiles, carries))))

    build, advance, add, read = programs(team.device.platform)
    filled = np.append(0, np.cumsum(job.wanted.sum(axis=(1, 2))))  # the places in `share` before each leg's
    queue: deque[tuple[int, jax.Array]] = deque()
    for k in range(done, len(table)):
        leg = Leg(table[k], job.wanted[k])
        leg = leg if team.device_mesh is None else team.place(leg)
        stepping = _placed_stepping(team, job, steppings, k)
        built, amplitudes = build(engine, stepping.without_fits(), leg)
        total = None
        for j, tile in enumerate(tiles):
            carries[j], sums = advance(team.device_mesh, built, stepping, tile, carries[j])
            total = sums if total is None else add(total, sums)
        queue.append((k, read(engine, stepping.without_fits(), leg, amplitudes, total)))

        is_last, is_due = k + 1 == len(table), checkpoint is not None and checkpoint.is_due()
        while len(queue) > (0 if is_last or is_due else _AHEAD):
            oldest, values = queue.popleft()
            share[filled[oldest] : filled[oldest + 1]] = np.asarray(values)[job.wanted[oldest].ravel()]
            progress.advance(len(load))
        if checkpoint is not None and (is_last or is_due):
            checkpoint.update(share, k + 1, [] if is_last else carries)
            if is_due:
                checkpoint.save()
    return share


class Programs(NamedTuple):
    """What the host's loop calls. `add` sums what `advance` returns for two tiles."""

    build: Callable[..., Any]
    advance: Callable[..., Any]
    add: Callable[..., Any]
    read: Callable[..., Any]


@functools.cache
def programs(platform: str) -> Programs:
    """The programs for a platform."""
    jit = functools.partial(jax.jit, compiler_options=quick_options(platform))
    add = functools.partial(jax.tree.map, jnp.add)
    return Programs(jit(propagate.build), jit(advance_on, static_argnums=0), jit(add), jit(propagate.read))


def _placed_stepping(team: Team, job: Job, steppings: list[Stepping], leg: int) -> Stepping:
    """The steppings of one leg's blocks, stacked and on the devices.

    They stay there, because most legs have the steps of the one before, and a prepared solver those of its last call.
    """
    placed, sizes = job.rows.placed, job.sizes[leg]
    key = job.half_steps[sizes].tobytes(), team.device
    stepping = placed.pop(key, None) or team.place(stacked([steppings[size] for size in sizes]))
    while placed and len(placed) * sum(leaf.nbytes for leaf in jax.tree.leaves(stepping)) > _KEPT_BYTES:
        placed.pop(next(iter(placed)), None)  # the one that was used longest ago
    placed[key] = stepping
    return stepping


def _is_transformed(table: Complex[AnyArray, "steps columns"]) -> bool:
    """Whether the call has to be traced, which under `jit` holds even for a constant drive."""
    return is_traced(table) or is_staging()


@host_or_jit
def _at_times(
    readout: Readout,
    at_start: Factors,
    moments: Complex[AnyArray, "runs_2 pairs"],
    at_midpoints: Complex[AnyArray, "kept 2 observables"],
    places: Int[AnyArray, "times order"],
    weights: Float[AnyArray, "times order"],
) -> Complex[AnyArray, "times 2 observables"]:
    """Interpolates between each run's values just after t = 0, which follow from its `moments`, and its midpoints."""
    first = readout.observables(moments, at_start).reshape(-1, *at_midpoints.shape[1:])
    return interpolate(namespace(first, at_midpoints).concatenate([first, at_midpoints]), places, weights)
