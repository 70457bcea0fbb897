"""How steps are grouped into blocks and legs, and rows into tiles and chunks. None of it changes a result.

The sizes follow from a rough model of the cost, and from the memory of the device.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxbdg.arrays import round_up
from jaxbdg.dynamics.engine import Engine
from jaxbdg.execution.team import Team
from jaxbdg.machine import device_memory

_BLOCKS = (2, 4, 8, 16)  # steps. Longer blocks pass over the carry less often, but have larger matrices.
_USUAL_POLES = 25  # to a port. The block does not follow the real number, so that other fits share its programs.
_PASS = 25  # over one mode of the carry, in multiplications
_USUAL_ROWS = 1000  # that share the making of a block's matrix
_MEMORY_SHARE = 1 / 8  # of the device, for each of: the rows, a leg's matrices, and what reverse mode keeps
_ROW_MULTIPLE = 16  # fills the lanes of a vector unit


class _Platform(NamedTuple):
    leg: int  # steps. A longer leg needs fewer launches, but more memory, and pads a short run more.
    tile: int  # rows in one call by the host
    working_bytes: float  # more would not be faster
    kept_bytes: float  # in reverse mode. Beyond this, recomputing is the better bargain.
    launch_rows: int  # a leg costs as much before its first row, apart from its matrices


_CPU = _Platform(leg=64, tile=128, working_bytes=2**26, kept_bytes=4e8, launch_rows=100)
_ACCELERATOR = _Platform(leg=256, tile=4096, working_bytes=math.inf, kept_bytes=math.inf, launch_rows=10_000)


class Tiling(NamedTuple):
    block: int  # steps
    leg: int  # steps
    tile: int  # rows, on all devices together
    chunk: int  # tiles that are on the devices at once, and share the matrices of each leg
    kept_legs: float  # so many can reverse mode keep
    shards_pulses: bool  # over the devices, in place of rows


def choose_tiling(
    engine: Engine,
    poles: int,
    rows: Sequence[int],
    steps: Sequence[int],
    team: Team,
    given: int | None,
    mapped: Sequence[int] | None,
) -> Tiling:
    """For runs of these rows and steps, with `given` rows to a device if the user has chosen.

    `mapped` holds the sizes of the maps around a traced call, and is None if the host calls the legs.
    """
    platform, memory = _CPU if team.device.platform == "cpu" else _ACCELERATOR, device_memory(team.device)
    shards_pulses = bool(mapped) and team.size > 1 and not team.spans_processes and mapped[0] % team.size == 0
    copies, devices = math.prod(mapped or []), team.size
    if shards_pulses:
        copies, devices = copies // devices, 1
    room = _MEMORY_SHARE * memory / copies

    center, number = engine.center, 16  # bytes
    step_bytes = 4 * number * center.size * (center.slab_size + 2 * center.width)
    block = min((one for one in _BLOCKS if one * step_bytes <= room), key=lambda one: _cost(engine, one), default=2)
    inputs = center.inputs(block)
    step_bytes += 4 * number * inputs * (center.inputs(2) + inputs / block) * engine.is_dense
    leg = block * int(np.clip(room // (block * step_bytes), 1, platform.leg // block))
    row_bytes = number * (2 * poles + inputs * (4 + leg // block * engine.is_dense))

    each = -(-np.array(rows) // devices)
    fitting = max(int(min(room, platform.working_bytes) // row_bytes) // _ROW_MULTIPLE, 1) * _ROW_MULTIPLE
    if engine.feedback is not None:  # self-consistent fields need all rows at once
        tile = round_up(max(int(each.max()), 1), platform.tile // 2)
    elif given or mapped is None:
        tile = given or min(platform.tile, fitting)
    else:
        sizes = np.arange(_ROW_MULTIPLE, min(fitting, each.max() + _ROW_MULTIPLE) + 1, _ROW_MULTIPLE)
        overhead = platform.launch_rows + 4 * inputs * engine.is_dense
        tile = int(sizes[np.argmin((np.ceil(each / sizes[:, None]) @ steps) * (sizes + overhead))])
    if tile * row_bytes * copies > memory:
        raise ValueError(
            f"{tile:,} rows at a time take about {tile * row_bytes * copies / 1e9:.3g} GB, and the device has "
            f"{memory / 1e9:.3g} GB. Give a smaller chunk or fewer pulses at once or, with an interaction, more devices."
        )
    chunk = 1 if given or engine.recorded is not None else max(fitting // tile, 1)
    kept_bytes = number * (leg // block * inputs * (tile + inputs) if engine.is_dense else tile * (poles + inputs))
    kept_legs = min(room, platform.kept_bytes / copies) / kept_bytes
    return Tiling(block, leg, tile * devices, chunk, kept_legs, shards_pulses)


def _cost(engine: Engine, block: int) -> float:
    """Of a row and step, as far as it depends on the block."""
    center, inputs = engine.center, engine.center.inputs(block)
    passes = _PASS * _USUAL_POLES * center.ports / block
    if not engine.is_dense:
        return passes + block * center.ports**2
    return passes + 1.5 * inputs**2 / block + inputs**2 * center.size / _USUAL_ROWS
