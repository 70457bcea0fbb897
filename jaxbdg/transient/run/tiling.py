"""How steps are grouped into blocks and legs, and rows into tiles and loads. None of it changes a result.

The sizes follow from a rough model of the cost, and from the memory of the device.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxbdg._util.arrays import round_up
from jaxbdg._util.machine import COMPLEX, device_memory, in_gigabytes
from jaxbdg.transient.engine import Engine
from jaxbdg.transient.run.batches import Allowance
from jaxbdg.transient.run.team import Team

_BLOCKS = (2, 4, 8)  # steps, which must divide those of a cell. Longer ones pass over the carry less often.
_USUAL_POLES = 25  # to a port. The block does not follow the real number, so that other fits share its programs.
_PASS = 25  # over one mode of the carry, in multiplications
_USUAL_ROWS = 1000  # that share the making of a block's matrix
_MEMORY_SHARE = 1 / 8  # of the device, for each of: the rows, a leg's matrices, and what reverse mode keeps
_BATCH_SHARE = 1 / 2  # of the device, for a whole batch. A larger one is split.
_ROWS_PER_COLUMN = 4  # a column of the basis costs as much as so many rows
_BLOCKS_PER_LEG = 4  # a leg costs as much as so many further blocks
_COPIES = 4  # arrays of one size that are alive at once
_PRODUCTS = 1.5  # with a block's inputs: its matrix, and half a product for their Gram matrix
_ROW_MULTIPLE = 16  # fills the lanes of a vector unit


class _Platform(NamedTuple):
    """What suits one kind of device."""

    leg: int  # steps. A longer leg needs fewer launches, but more memory, and pads a short run more.
    tile: int  # rows in one call by the host. Few stay in a CPU's cache, and many fill a GPU.
    working_bytes: float  # more would not be faster
    kept_bytes: float  # in reverse mode. Beyond this, recomputing is the better bargain.
    launch_rows: int  # a leg costs as much before its first row, apart from its matrices
    launch_work: float  # multiplications, for which the device would have time while it starts a block's kernels
    basis: int  # of a block of complex rows: up to this size a longer block costs no more time


_CPU = _Platform(leg=64, tile=128, working_bytes=2**26, kept_bytes=4e8, launch_rows=100, launch_work=0, basis=0)
_ACCELERATOR = _Platform(
    leg=512, tile=4096, working_bytes=math.inf, kept_bytes=math.inf, launch_rows=10_000, launch_work=1e8, basis=256
)


class Tiling(NamedTuple):
    """The sizes in which some runs are taken."""

    block: int  # steps
    leg: int  # steps
    tile: int  # rows, on all devices together
    load: int  # tiles that are on the devices at once, and share the matrices of each leg
    kept_bytes: int  # what reverse mode keeps of one leg of one tile
    room: "_Room"

    @property
    def shards_pulses(self) -> bool:
        """Whether the devices share the pulses, in place of the rows."""
        return self.room.shards_pulses

    def fitted(self, steps: Sequence[int]) -> "Tiling":
        """With the leg, at most as long as now, that is quickest for runs of so many steps. Each pads its last."""
        legs = np.arange(self.leg, 0, -self.block)
        costs = np.ceil(np.divide.outer(steps, legs)).sum(axis=0) * (legs + _BLOCKS_PER_LEG * self.block)
        leg = int(legs[costs.argmin()])
        return self._replace(leg=leg, kept_bytes=self.kept_bytes * leg // self.leg)

    def group(self, legs: int) -> int:
        """0 if reverse mode can keep so many legs. Otherwise it keeps one in each group of √legs, and repeats those."""
        if legs * self.kept_bytes <= min(self.room.share, self.room.platform.kept_bytes):
            return 0
        return math.isqrt(legs - 1) + 1

    def allowance(self, legs: int) -> Allowance:
        """The memory for a batch of pulses, each of which takes so many legs."""
        return Allowance(self.room.for_batch, (2 * self.group(legs) or legs) * self.kept_bytes, self.room.pulses)


class _Footprint(NamedTuple):
    """Rough sizes in bytes, with working copies, for blocks of so many steps and a basis of this size."""

    engine: Engine
    poles: int
    block: int
    basis: int

    @classmethod
    def of_rows(cls, engine: Engine, poles: int, block: int) -> "_Footprint":
        """That of rows whose basis is the inputs of a block."""
        return cls(engine, poles, block, engine.center.inputs(block))

    def of_block(self) -> int:
        """One block's factorisations, or its free amplitudes and its matrix if the kernel takes it."""
        if not (has_basis := self.engine.has_basis) or (coupling := self.engine.coupling) is None:
            return _COPIES * COMPLEX * self.block * (self.engine.center.numbers + has_basis * self.basis**2)
        amplitudes = int(self.engine.readout.left.max(initial=0)) + 1 + coupling.size
        return _COPIES * COMPLEX * (self.basis + self.block * coupling.size) * (self.basis + self.block * amplitudes)

    def of_row(self, blocks: int) -> int:
        """One row's carry before and after a block and, for the kernel, what enters the blocks of a leg."""
        return COMPLEX * (2 * self.poles + self.basis * (_COPIES + blocks * self.engine.has_basis))

    def kept(self, blocks: int, rows: int) -> int:
        """What reverse mode keeps of a leg: what enters its blocks with the Gram matrices, or else its carry."""
        if self.engine.has_basis:
            return COMPLEX * blocks * self.basis * (rows + self.basis)
        return COMPLEX * rows * (self.poles + self.basis)


class _Room(NamedTuple):
    """What one pulse has of the devices."""

    platform: _Platform
    memory: float  # of one device, in all
    share: float  # of it, for each of the rows, the matrices and reverse mode
    for_batch: float  # of all devices that share the pulses
    pulses: int  # on all of them
    devices: int  # that share the rows
    shards_pulses: bool

    def blocks(self, size: _Footprint) -> int:
        """How many blocks make a leg."""
        return int(
            np.clip(min(self.share, self.platform.working_bytes) // size.of_block(), 1, self.platform.leg // size.block)
        )

    def check(self, rows: int, each: int, remedy: str) -> None:
        """Refuses so many rows of `each` so many bytes, if the device cannot hold them for a single pulse."""
        if (needed := rows * each) > self.memory:
            raise ValueError(
                f"{rows:,} rows at a time take about {in_gigabytes(needed)}, and the device has "
                f"{in_gigabytes(self.memory)}. {remedy}"
            )


def _room(team: Team, mapped: Sequence[int] | None) -> _Room:
    """The room that each pulse has. The devices share the pulses of the innermost map if they can, or else the rows."""
    platform = _CPU if team.sized_for == "cpu" else _ACCELERATOR
    memory, pulses = device_memory(team.device), math.prod(mapped or [])
    shards_pulses = team.size > 1 and not team.spans_processes and (mapped or [1])[0] % team.size == 0
    for_pulses = memory * team.size if shards_pulses else memory
    share = _MEMORY_SHARE * for_pulses / max(pulses, 1)
    for_rows = 1 if shards_pulses else team.size
    return _Room(platform, memory, share, _BATCH_SHARE * for_pulses, pulses, for_rows, shards_pulses)


def tile_complex_rows(
    engine: Engine, poles: int, rows: int, block: int, basis: int, cell: int, team: Team, mapped: Sequence[int] | None
) -> Tiling:
    """The tiling of the contour method, whose rows form one tile with the columns of their Gram matrix.

    A CPU takes a `block` of so many steps, whose `basis` has this size. A GPU takes a multiple that divides the `cell`.
    """
    room, state = _room(team, mapped), engine.center.inputs(0)
    while engine.coupling is not None and cell % (2 * block) == 0 and 2 * basis <= room.platform.basis:
        block, basis = 2 * block, 2 * basis
    size = _Footprint(engine, poles + state, block, basis)
    blocks, columns = room.blocks(size), rows + poles + state
    room.check(columns, size.of_row(blocks), "Give method='states'.")
    return Tiling(block, blocks * block, rows, 1, size.kept(blocks, columns), room)


def tile_real_rows(
    engine: Engine,
    poles: int,
    rows: Sequence[int],
    steps: Sequence[int],
    team: Team,
    given: int | None,
    mapped: Sequence[int] | None,
) -> Tiling:
    """The tiling of the states method, for runs of these rows and steps. `given` is the option `chunk`."""
    room = _room(team, mapped)
    platform, devices = room.platform, room.devices
    footprints = [_Footprint.of_rows(engine, poles, block) for block in _BLOCKS]
    affordable = [footprint for footprint in footprints if footprint.of_block() <= room.share] or footprints[:1]
    launch = platform.launch_work / (max(*rows, 1) * max(room.pulses, 1))  # for each row
    size = min(affordable, key=lambda footprint: _cost(engine, footprint.block) + launch / footprint.block)
    blocks = room.blocks(size)

    each = -(-np.array(rows) // devices)
    fitting = (
        max(int(min(room.share, platform.working_bytes) // size.of_row(blocks)) // _ROW_MULTIPLE, 1) * _ROW_MULTIPLE
    )
    if engine.feedback is not None:  # it needs all rows at once
        tile = round_up(max(int(each.max()), 1), platform.tile)
    elif given or mapped is None:
        tile = given or min(platform.tile, fitting)
    else:  # a traced scan builds each leg's matrices again for each tile
        tiles = np.arange(_ROW_MULTIPLE, min(fitting, each.max() + _ROW_MULTIPLE) + 1, _ROW_MULTIPLE)
        overhead = platform.launch_rows + _ROWS_PER_COLUMN * size.basis * engine.has_basis
        tile = int(tiles[np.argmin((np.ceil(each / tiles[:, None]) @ steps) * (tiles + overhead))])
    room.check(tile, size.of_row(blocks), "Give a smaller chunk or, with an interaction or a circuit, more devices.")
    load = 1 if given or engine.recorded is not None else max(fitting // tile, 1)
    return Tiling(size.block, blocks * size.block, tile * devices, load, size.kept(blocks, tile), room)


def tile_single_rows(engine: Engine, poles: int, rows: int, team: Team, mapped: Sequence[int] | None) -> Tiling:
    """The tiling of single states, which are few and form one tile. Their turns make the block show in a result."""
    room = _room(team, mapped)
    size = _Footprint.of_rows(engine, poles, min(_BLOCKS, key=lambda steps: _cost(engine, steps)))
    blocks, each = room.blocks(size), -(-rows // room.devices)
    room.check(each, size.of_row(blocks), "Give fewer wave packets.")
    kept = blocks * size.kept(blocks, each)  # the carry before each block
    return Tiling(size.block, blocks * size.block, each * room.devices, 1, kept, room)


def tile_model(size: int, matrices: int, team: Team, mapped: Sequence[int] | None) -> Tiling:
    """The tiling of the reduced method, whose carry is one matrix of this size. A block is given so many more."""
    room, block, each = _room(team, mapped), max(_BLOCKS), COMPLEX * size**2
    blocks = int(
        np.clip(min(room.share, room.platform.working_bytes) // (matrices * each), 1, room.platform.leg // block)
    )
    room.check(size, _COPIES * _COPIES * block * COMPLEX * size, "Raise tolerance.")
    return Tiling(block, blocks * block, size, 1, each, room)


def _cost(engine: Engine, block: int) -> float:
    """The multiplications for one row and step, as far as they depend on the steps in a block."""
    center, inputs = engine.center, engine.center.inputs(block)
    passes = _PASS * _USUAL_POLES * center.ports / block
    if not engine.has_basis:
        return passes + block * center.ports**2
    touched = 0 if engine.coupling is None else engine.coupling.size
    return passes + _PRODUCTS * inputs**2 / block + touched * inputs * (inputs + block * touched) / _USUAL_ROWS
