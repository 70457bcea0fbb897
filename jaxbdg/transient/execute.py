"""Carries out runs: tabulates the drive, takes the legs one by one, and interpolates to the output times.

With plain numbers the host loops over the legs, and calls the three compiled functions of `propagate`. No shape then
depends on the length of a run or on the number of its rows, so runs share their compilations. They also show their
progress, and can be interrupted and resumed. Under `jit`, `grad` or `vmap`, `run.traced` puts the same three functions
into one scan.
"""

import functools
import operator
from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex

from jaxbdg._util.arrays import AnyArray, in_precision, is_staging, is_traced, namespace, round_up, stacked
from jaxbdg._util.compiling import quick_options
from jaxbdg._util.progress import Progress
from jaxbdg.drive.signals import Signals
from jaxbdg.transient import propagate
from jaxbdg.transient.engine import Leg, Stepping
from jaxbdg.transient.ensemble import Ensemble, MemberRows
from jaxbdg.transient.method import Arrangement, Least, Method, Refinable
from jaxbdg.transient.run import traced
from jaxbdg.transient.run.checkpoint import Checkpoint, program_text
from jaxbdg.transient.run.mapped import mapped_sizes
from jaxbdg.transient.run.nodes import Run
from jaxbdg.transient.run.reading import Table
from jaxbdg.transient.run.sharding import advance_on, by_rows
from jaxbdg.transient.run.team import Team
from jaxbdg.transient.run.work import Job, Work, make_job

# These bear only on speed.
_AHEAD = 4  # legs that are queued before the host collects the oldest: the device never idles, and Ctrl-C is prompt
_KEPT_BYTES = 1e8  # of steppings that stay on the device, beside the present one
_FEW_CALLS = 8  # send their own arguments faster than `Team.place` sends them once


def observe(
    method: Refinable, signals: Signals, runs: Sequence[Run], checkpoint: Checkpoint | None = None
) -> Complex[AnyArray, "times ..."]:
    """A method's values under a drive, at the times of one run after another. An ensemble's have a second axis."""
    if isinstance(method, Ensemble):
        return _observe_members(method, signals, runs, checkpoint)
    (method,) = method.members
    parts = method.parts(method.layout(signals.controls), runs)
    return functools.reduce(operator.add, (_observe_part(method, signals, *part, checkpoint) for part in parts))


def _observe_part(
    method: Method, signals: Signals, layout: Arrangement, runs: Sequence[Run], checkpoint: Checkpoint | None
) -> Complex[AnyArray, "times a b"]:
    """What one independent part of the junction adds to them."""
    table = method.table(signals, layout, runs)
    mapped = mapped_sizes(table.means) if _is_transformed(table) else None
    work = make_work(method, layout, table, runs, mapped, checkpoint=checkpoint)
    shows_progress = bool(method.options.progress)
    reports = _on_host(method, work, checkpoint) if mapped is None else traced.make_scan(work, shows_progress).run()
    return method.reading(layout, runs, work)(runs, table, reports)


def _observe_members(
    ensemble: Ensemble, signals: Signals, runs: Sequence[Run[MemberRows]], checkpoint: Checkpoint | None
) -> Complex[AnyArray, "times members a b"]:
    """The values of all members. The host takes one after another, and a traced scan all that are alike at once.

    Only the scan can spread them over the devices of a process. So it also takes plain numbers, in a solver's runs.
    """
    least, team = ensemble.least(runs), Team(ensemble.options.devices)
    is_spread = team.size > 1 and not team.spans_processes and all(run.rows is runs[0].rows for run in runs)
    members = [_Member.of(method, k, signals, runs) for k, method in enumerate(ensemble.members)]
    by_recipe = {member.recipe: member for member in members}
    tables = {recipe: member.method.table(signals, member.layout, runs) for recipe, member in by_recipe.items()}
    some_table, mapped = next(iter(tables.values())), None
    if is_spread or _is_transformed(some_table):
        mapped = [round_up(len(members), team.size), *mapped_sizes(some_table.means)]

    on_host, groups = [], defaultdict(list)
    for k, member in enumerate(members):
        work = make_work(member.method, member.layout, tables[member.recipe], member.runs, mapped, least, checkpoint)
        reading = member.method.reading(member.layout, runs, work)
        if mapped is None:
            on_host.append(reading(runs, tables[member.recipe], _on_host(member.method, work, checkpoint)))
        else:
            scan = traced.make_scan(work, bool(ensemble.options.progress))
            groups[member.recipe, traced.shape_of(scan, reading)].append((k, scan, reading))
    if mapped is None:
        return np.stack(on_host, axis=1)

    order, of_groups = [], []
    for (recipe, _), group in groups.items():
        places, scans, readings = zip(*group)
        order += places
        of_groups.append(traced.scan_members(scans, readings, runs, tables[recipe]))
    values = namespace(of_groups).concatenate(of_groups, axis=1)
    return values[:, np.argsort(order)]


class _Member(NamedTuple):
    """One junction of an ensemble, with its own layout and rows."""

    method: Method
    layout: Arrangement
    runs: Sequence[Run]

    @classmethod
    def of(cls, method: Method, place: int, signals: Signals, runs: Sequence[Run[MemberRows]]) -> "_Member":
        own_runs = [run.with_rows(run.rows.members[place]) for run in runs]
        (whole,) = method.parts(method.layout(signals.controls), own_runs)  # a prepared junction is never split
        return cls(method, *whole)

    @property
    def recipe(self) -> tuple[bytes, ...]:
        """Members with the same one share their table."""
        return tuple(array.tobytes() for array in self.layout.columns)


def make_work(
    method: Method,
    layout: Arrangement,
    table: Table,
    runs: Sequence[Run],
    mapped: list[int] | None = None,
    least: Least | None = None,
    checkpoint: Checkpoint | None = None,
) -> Work:
    """The runs as jobs for the engine. `mapped` and `least` are those of `Method.for_engine`."""
    team = Team(method.options.devices, checkpoint.platform if checkpoint else None)
    precision, steps = method.options.precision, [run.steps for run in runs]
    least = least or Least(0, [0] * layout.leads)
    tiling, rows = method.for_engine(layout, runs, team, mapped, least)
    if mapped is not None:  # a traced scan is compiled for its own runs anyway
        tiling = tiling.fitted(steps)
    if not is_staging():
        team.check_agreement(np.array([*steps, *(run.rows.count for run in runs), *(each.modes for each in rows)]))
    if team.size > 1 and not method.shards_rows and not tiling.shards_pulses:
        team = Team([team.device])

    jobs = [make_job(run, its_rows, first, tiling) for run, its_rows, first in zip(runs, rows, np.cumsum([0, *steps]))]
    engine, means = in_precision((layout.engine, table.means), precision)
    return Work(engine, means, jobs, tiling, team, precision)


def _on_host(method: Method, work: Work, checkpoint: Checkpoint | None) -> Complex[np.ndarray, "kept a b"]:
    """What the engine reports at the wanted steps of one job after another, from the host's loop."""
    with progress_bar(method, work) as progress:
        return np.concatenate([sum(shares(work, job, progress, checkpoint)) for job in work.jobs])


def progress_bar(method: Method, work: Work) -> Progress:
    """A bar over all legs of all tiles. Refinement takes several passes, so each bar tells its number."""
    number = next(method.passes)
    label = f"pass {number}: propagating" if number > 1 else "propagating"
    return Progress(method.options.progress, sum(job.rows.tiles * len(job.steps) for job in work.jobs), label)


def shares(
    work: Work, job: Job, progress: Progress, checkpoint: Checkpoint | None = None
) -> Iterator[Complex[np.ndarray, "kept a b"]]:
    """For one load of tiles after another, what is read at the wanted steps."""
    steppings = in_precision(job.rows.steppings(job.half_steps), work.precision)
    for first in range(0, job.rows.tiles, work.tiling.load):
        load = range(job.rows.tiles)[first : first + work.tiling.load]
        yield _take_legs(work, job, steppings, load, np.zeros((job.kept, *work.report), complex), progress, checkpoint)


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
    started = [job.rows.seeds(k).start(job.rows.fits, engine.first_feedback) for k in load]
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
        built, forces = build(engine, stepping.without_fits(), leg)
        total = None
        for j, tile in enumerate(tiles):
            carries[j], sums = advance(team.device_mesh, built, stepping, tile, carries[j])
            total = sums if total is None else add(total, sums)
        queue.append((k, read(engine, stepping.without_fits(), leg, forces, total)))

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


def _is_transformed(table: Table) -> bool:
    """Whether the call has to be traced, which under `jit` holds even for a constant drive."""
    return is_traced(table) or is_staging()
