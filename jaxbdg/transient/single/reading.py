"""From the midpoints that the engine records to the amplitudes at the output times, in the frames that users know.

The engine gives x, the center and the overlaps a of the followed levels' pieces in the middle of some steps.

1. A block turns the levels at its two ends: see `carry`. In step j, level n is ahead of its true phase by
   (2j + 1 - steps) lag_n, which is taken back.
2. Each electrode turns with its lead during the run, which is undone. Gates are never gauged away here.
3. The pieces of each level are added up. Those of another junction's level count with the cosine of the angle that their
   lead is off by, which is ±1 once the drive has turned the junction into that one.
4. A row of energy E is divided by exp(-iEt) / |1 + iδE|, its midpoint without a drive, while it is interpolated. So even
   a level that turns many times in a step needs no smaller one.
"""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float, Int

from jaxbdg._util.arrays import AnyArray, host_or_jit, is_traced, namespace, numpy_rules
from jaxbdg.drive.entries import conjugated
from jaxbdg.transient.layout import Layout
from jaxbdg.transient.run.nodes import Run, interpolate, joint_stencils
from jaxbdg.transient.run.reading import Table
from jaxbdg.transient.single.carry import lag
from jaxbdg.transient.single.starts import Starts


class Frames(NamedTuple):
    """The indices of the drive's factors that lead out of the gauge of the run."""

    of_orbitals: Int[np.ndarray, " center"]  # to the frame that rotates with mu
    of_pieces: Int[np.ndarray, " pieces"]  # exp(-iθ) of each piece's lead, after a 1 for the rest of the center

    @classmethod
    def ask(cls, layout: Layout) -> "Frames":
        """Asks the layout's Hamiltonian for them, which adds them to its columns the first time."""
        driven, nambu, pieces = layout.driven, layout.system.nambu, layout.reader.pieces

        of_electrons = np.array([driven.factor((), driven.potentials(site)) for site in range(nambu.sites)])
        is_other = pieces is not None and pieces.angles is not None
        of_leads = [driven.factor((), driven.turning(k) * is_other) for k in range(len(nambu.leads))]
        return cls(
            np.append(of_electrons, conjugated(of_electrons)), np.array([0] if pieces is None else [0, *of_leads])
        )


class _Nodes(NamedTuple):
    """The start of each run, followed by the midpoints that each run keeps."""

    times: Float[AnyArray, " nodes"]
    half_steps: Float[AnyArray, " nodes"]
    ahead: Int[AnyArray, " nodes"]  # 2j + 1 - steps, for step j of its block
    factors: Complex[AnyArray, "nodes columns"]


class AmplitudeReading(eqx.Module):
    """Gives (times, amplitudes, rows): the electrons and the holes on the center, and then the overlap of each level."""

    frames: Frames
    first: Complex[AnyArray, "recorded rows"]  # x at t = 0
    energies: Float[AnyArray, " rows"]
    level_energies: Float[AnyArray, " levels"]
    kets: Complex[AnyArray, "recorded levels"]
    angles: Float[AnyArray, " pieces"]  # by which each piece's lead must turn
    order: Int[AnyArray, " recorded"] | None  # their places among what the engine stores, if it has its own order
    block: int = eqx.field(static=True)

    @classmethod
    def of(cls, layout: Layout, starts: Starts, block: int) -> "AmplitudeReading":
        """The reading of these states, in runs with blocks of so many steps."""
        frames, center, pieces = Frames.ask(layout), layout.system.center, layout.reader.pieces
        first, kets = (np.vstack([each.amplitudes[:center], each.overlaps]) for each in (starts.rows, starts.followed))
        angles = np.zeros(len(frames.of_pieces))
        if pieces is not None and pieces.angles is not None:
            angles[1:] = pieces.angles
        order = np.append(layout.reader.place, layout.reader.size + np.arange(layout.reader.probes))
        moved = None if np.array_equal(order, layout.engine.recorded) else order
        return cls(frames, first, starts.rows.energies, starts.followed.energies, kets, angles, moved, block)

    @numpy_rules
    def __call__(
        self, runs: Sequence[Run], table: Table, at_midpoints: Complex[AnyArray, "kept stored tile"]
    ) -> Complex[AnyArray, "times amplitudes rows"]:
        """The amplitudes at the times of one run after another."""
        times = np.concatenate([run.times for run in runs])
        return _at_times(self, self._nodes(runs, table), at_midpoints, times, *joint_stencils(runs))

    def _nodes(self, runs: Sequence[Run], table: Table) -> _Nodes:
        """Where the nodes of these runs lie, and the drive's factors there."""
        xp, nothing = namespace(table, [run.cells for run in runs]), np.zeros(len(runs))
        nodes = [_Nodes(nothing, nothing, nothing.astype(int), xp.tile(table.at_start, (len(runs), 1)))]
        for run, first in zip(runs, np.cumsum([0, *(run.steps for run in runs)])):
            kept = jnp.flatnonzero(run.wanted, size=run.kept) if is_traced(run.wanted) else np.flatnonzero(run.wanted)
            edges, ahead = run.edges, 2 * (kept % self.block) + 1 - self.block
            before, after = edges[kept], edges[kept + 1]
            means = xp.asarray(table.means)[first + kept]
            nodes.append(_Nodes((before + after) / 2, (after - before) / 2, ahead, means))
        return _Nodes(*map(xp.concatenate, zip(*nodes)))


@host_or_jit
def _at_times(
    reading: AmplitudeReading,
    nodes: _Nodes,
    at_midpoints: Complex[AnyArray, "kept stored tile"],
    times: Float[AnyArray, " times"],
    places: Int[AnyArray, "times order"],
    weights: Float[AnyArray, "times order"],
) -> Complex[AnyArray, "times amplitudes rows"]:
    """The four stages above, on all nodes."""
    xp, frames, count = namespace(reading, nodes, at_midpoints), reading.frames, len(nodes.times)
    center, rows = len(frames.of_orbitals), len(reading.energies)
    by_piece = count, len(frames.of_pieces), len(reading.level_energies), rows
    starts = xp.broadcast_to(reading.first, (count - len(at_midpoints), *reading.first.shape))
    at_midpoints = at_midpoints if reading.order is None else at_midpoints[:, reading.order]
    recorded = xp.concatenate([starts, at_midpoints[..., :rows]])

    ahead = nodes.ahead[:, None] * lag(nodes.half_steps[:, None], reading.level_energies)
    overlaps = recorded[:, center:].reshape(by_piece).sum(axis=1)
    on_center, probes = xp.split(recorded + reading.kets @ (xp.expm1(-1j * ahead)[..., None] * overlaps), [center], 1)

    factors = xp.stack([nodes.factors, nodes.factors.conj()], axis=-1).reshape(count, -1)  # as `pick` counts them
    cosines = (xp.exp(1j * reading.angles) * factors[:, frames.of_pieces]).real
    overlaps = (cosines[..., None, None] * probes.reshape(by_piece)).sum(axis=1)
    amplitudes = xp.concatenate([factors[:, frames.of_orbitals, None] * on_center, overlaps], axis=1)

    lengthening = xp.sqrt(1 + (nodes.half_steps[:, None] * reading.energies) ** 2)
    slow = amplitudes * (lengthening * xp.exp(1j * nodes.times[:, None] * reading.energies))[:, None]
    return interpolate(slow, places, weights) * xp.exp(-1j * times[:, None] * reading.energies)[:, None]
