"""With plain numbers, the host calls the compiled parts leg by leg.

No shape depends on the length of the run or the number of its rows, so runs share their compilations. They also show
their progress, and can be interrupted and resumed.
"""

from collections import deque
from collections.abc import Iterator

import jax
import numpy as np

from jaxbdg._util.arrays import in_precision
from jaxbdg._util.progress import Progress
from jaxbdg.transient.engine import Leg, Stepping
from jaxbdg.transient.run.checkpoint import Checkpoint
from jaxbdg.transient.run.programs import by_rows, program_text, programs
from jaxbdg.transient.run.work import Job, Work

_AHEAD = 4  # legs that are queued before the host collects the oldest: the device never idles, and Ctrl-C is prompt
_KEPT_BYTES = 1e8  # of steppings that stay on the device, beside the present one
_FEW_CALLS = 8  # send their own arguments faster than `place` sends them once


def progress_bar(work: Work, show: bool | None, number: int) -> Progress:
    """Refinement and its checks take several passes, so each bar tells its `number`."""
    label = f"pass {number}: propagating" if number > 1 else "propagating"
    return Progress(show, sum(job.setup.tiles * len(job.steps) for job in work.jobs), label)


def shares(
    work: Work, job: Job, shape: tuple[int, int], progress: Progress, checkpoint: Checkpoint | None = None
) -> Iterator[np.ndarray]:
    """For one chunk of tiles after another, what is read at the wanted steps, as (steps, *shape)."""
    steppings = in_precision(job.setup.steppings(job.half_steps), work.precision)
    for first in range(0, job.setup.tiles, work.tiling.chunk):
        tiles = range(job.setup.tiles)[first : first + work.tiling.chunk]
        yield _share(work, job, steppings, tiles, np.zeros((job.kept, *shape), complex), progress, checkpoint)


def _share(
    work: Work,
    job: Job,
    steppings: list[Stepping],
    tiles: range,
    share: np.ndarray,
    progress: Progress,
    checkpoint: Checkpoint | None,
) -> np.ndarray:
    team, engine, table, done = work.team, work.engine, work.table[job.steps], 0
    started = [job.setup.seeds(k).start(work.fits, engine.fields_at_rest) for k in tiles]
    rows, carries = map(list, zip(*in_precision(started, work.precision)))

    def stacked(sizes: np.ndarray) -> Stepping:
        return jax.tree.map(lambda *blocks: np.stack(blocks), *(steppings[size] for size in sizes))

    if checkpoint is not None:
        program = program_text(engine, stacked(job.sizes[0]), Leg(table[0], job.wanted[0]), rows[0], carries[0])
        inputs = engine, steppings, job.sizes, rows, carries, table, job.wanted
        share, done, carries = checkpoint.resume(program, inputs, len(table), share, carries)
        progress.advance(done * len(tiles))
    if team.mesh is not None or len(table) * len(tiles) > _FEW_CALLS:
        engine = team.place(engine)
        rows, carries = map(list, zip(*(team.place(tile, by_rows(*tile)) for tile in zip(rows, carries))))

    def of_leg(sizes: np.ndarray) -> Stepping:
        """Most legs have the steps of the one before, and a prepared solver those of its last call."""
        placed, key = job.setup.placed, (job.half_steps[sizes].tobytes(), team.device)
        stepping = placed.pop(key, None) or team.place(stacked(sizes))
        while placed and len(placed) * sum(leaf.nbytes for leaf in jax.tree.leaves(stepping)) > _KEPT_BYTES:
            placed.pop(next(iter(placed)), None)  # the one that was used longest ago
        placed[key] = stepping
        return stepping

    build, advance, add, read = programs(team.device.platform)
    filled = np.append(0, np.cumsum(job.wanted.sum(axis=(1, 2))))
    queue: deque[tuple[int, jax.Array]] = deque()
    for k in range(done, len(table)):
        leg = Leg(table[k], job.wanted[k])
        leg = leg if team.mesh is None else team.place(leg)
        stepping = of_leg(job.sizes[k])
        built, amplitudes = build(engine, stepping.without_fits(), leg)
        total = None
        for tile in range(len(tiles)):
            carries[tile], sums = advance(team.mesh, built, stepping, rows[tile], carries[tile])
            total = sums if total is None else add(total, sums)
        queue.append((k, read(engine, stepping.without_fits(), leg, amplitudes, total)))

        is_last, is_due = k + 1 == len(table), checkpoint is not None and checkpoint.is_due()
        while len(queue) > (0 if is_last or is_due else _AHEAD):
            oldest, values = queue.popleft()
            share[filled[oldest] : filled[oldest + 1]] = np.asarray(values)[job.wanted[oldest].ravel()]
            progress.advance(len(tiles))
        if checkpoint is not None and (is_last or is_due):
            checkpoint.update(share, k + 1, [] if is_last else carries)
            if is_due:
                checkpoint.save()
    return share
