"""From the midpoints that the engine records to the amplitudes at the output times, in the frames that users know.

The engine gives the center and the overlaps of the followed levels' pieces, in the middle of some steps.

1. A block turns the levels at its two ends: see `carry`. In its step j, level n is ahead of its true phase by
   (2j + 1 - steps) lag_n, which is taken back.
2. Each electrode turns with its lead during the run, which is undone. Gates are never gauged away here.
3. The pieces of each level are added up. Those of another junction's level count with the cosine of the angle that
   their lead is off by, which is ±1 once the drive has turned the junction into that one.
4. A row of energy E is divided by exp(-iEt) / |1 + iδE|, its midpoint without a drive, while it is interpolated. So
   even a level that turns many times in a step needs no smaller one.

A *node* is the start of a run, or one of the midpoints that it keeps. All starts come first.
"""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float, Int

from jaxbdg._util.arrays import AnyArray, host_or_jit, is_traced, namespace, numpy_rules
from jaxbdg.drive.entries import conjugated, pick
from jaxbdg.transient.layout import Layout
from jaxbdg.transient.run.nodes import Run, joint_stencils
from jaxbdg.transient.run.reading import Table
from jaxbdg.transient.single.carry import lag
from jaxbdg.transient.single.starts import Starts


class Frames(NamedTuple):
    """The factors of the drive that stages 2 and 3 need, by their indices."""

    of_orbitals: Int[AnyArray, " center"]  # exp(∓iθ) of the electrode that each belongs to
    of_pieces: Int[AnyArray, " pieces"]  # exp(-iθ) of each piece's lead, after a 1 for the rest of the center
    angles: Float[AnyArray, " pieces"]  # the θ at which that lead is the other junction's

    @classmethod
    def ask(cls, layout: Layout) -> "Frames | None":
        """Asks the layout's Hamiltonian for them, which adds them to its columns. None if all of them are 1."""
        driven, nambu, pieces = layout.driven, layout.system.nambu, layout.reader.pieces
        of_electrons = np.array([driven.factor((), driven.potentials(site)) for site in range(nambu.sites)])
        of_orbitals = np.append(of_electrons, conjugated(of_electrons))
        if pieces is not None and pieces.angles is not None:
            of_leads = [driven.factor((), driven.turning(lead)) for lead in range(len(nambu.leads))]
            return cls(of_orbitals, np.array([0, *of_leads]), np.append(0.0, pieces.angles))
        return cls(of_orbitals, np.zeros(1, int), np.zeros(1)) if of_electrons.any() else None


class AmplitudeReading(eqx.Module):
    """Gives (times, amplitudes, rows): the electrons and the holes on the center, and the overlap of each level.

    All that does not depend on the drive's values is found beforehand, so that a program need not compile it.
    """

    order: Int[AnyArray, " recorded"] | None  # where the engine stores each amplitude, if not in this order
    first: Complex[AnyArray, "recorded rows"]  # at t = 0
    kets: Complex[AnyArray, "recorded levels"]
    turns: Complex[AnyArray, "nodes levels"]  # what stage 1 adds of each ket, over its overlap
    frames: Frames | None
    weights: Complex[AnyArray, "times order rows"]  # of stage 4, on the nodes around each time
    center: int = eqx.field(static=True)  # Nambu orbitals

    @classmethod
    @numpy_rules
    def of(cls, layout: Layout, starts: Starts, runs: Sequence[Run], block: int) -> "AmplitudeReading":
        """The reading of these states from runs whose blocks have so many steps."""
        center, reader, xp = layout.system.center, layout.reader, namespace([run.cells for run in runs])
        first, kets = (np.vstack([each.amplitudes[:center], each.overlaps]) for each in (starts.rows, starts.followed))
        order = np.append(reader.place, reader.size + np.arange(reader.probes))
        is_in_order = np.array_equal(order, np.arange(reader.size + reader.probes))

        def on_nodes(of_runs: list[AnyArray]) -> AnyArray:
            return xp.concatenate([np.zeros(len(runs)), *(own[_kept(run)] for own, run in zip(of_runs, runs))])

        edges = [run.edges for run in runs]
        half_steps = on_nodes([(own[1:] - own[:-1]) / 2 for own in edges])[:, None]
        middles = on_nodes([(own[1:] + own[:-1]) / 2 for own in edges])
        ahead = on_nodes([xp.asarray(2 * (np.arange(run.steps) % block) + 1 - block) for run in runs])[:, None]
        turns = xp.expm1(-1j * ahead * lag(half_steps, starts.followed.energies))

        (places, weights), energies = joint_stencils(runs), starts.rows.energies
        later = middles[places] - np.concatenate([run.times for run in runs])[:, None]
        undriven = xp.exp(-1j * later[..., None] * energies) / xp.sqrt(1 + (half_steps * energies) ** 2)[places]
        weights = weights[..., None] / undriven
        return cls(None if is_in_order else order, first, kets, turns, Frames.ask(layout), weights, center)

    @numpy_rules
    def __call__(
        self, runs: Sequence[Run], table: Table, at_midpoints: Complex[AnyArray, "kept stored tile"]
    ) -> Complex[AnyArray, "times amplitudes rows"]:
        """The amplitudes at the times of one run after another."""
        factors = None
        if self.frames is not None:
            xp, firsts = namespace(table, [run.cells for run in runs]), np.cumsum([0, *(run.steps for run in runs)])
            steps = xp.concatenate([first + _kept(run) for run, first in zip(runs, firsts)])
            factors = xp.concatenate([xp.tile(table.at_start, (len(runs), 1)), xp.asarray(table.means)[steps]])
        return _at_times(self, factors, at_midpoints, joint_stencils(runs)[0])


def _kept(run: Run) -> Int[AnyArray, " kept"]:
    """The steps whose midpoints a run keeps."""
    return jnp.flatnonzero(run.wanted, size=run.kept) if is_traced(run.wanted) else np.flatnonzero(run.wanted)


@host_or_jit
def _at_times(
    reading: AmplitudeReading,
    factors: Complex[AnyArray, "nodes columns"] | None,
    at_midpoints: Complex[AnyArray, "kept stored tile"],
    places: Int[AnyArray, "times order"],
) -> Complex[AnyArray, "times amplitudes rows"]:
    """The four stages above, with the drive's `factors` on each node."""
    xp, center, (nodes, levels) = namespace(reading, factors, at_midpoints), reading.center, reading.turns.shape
    recorded, rows = reading.first.shape
    starts = xp.broadcast_to(reading.first, (nodes - len(at_midpoints), recorded, rows))
    at_midpoints = at_midpoints if reading.order is None else at_midpoints[:, reading.order]
    amplitudes = xp.concatenate([starts, at_midpoints[..., :rows]])

    def by_piece(amplitudes: AnyArray) -> AnyArray:
        return amplitudes[:, center:].reshape(nodes, (recorded - center) // levels if levels else 1, levels, rows)

    amplitudes = amplitudes + reading.kets @ (reading.turns[..., None] * by_piece(amplitudes).sum(axis=1))
    on_center, pieces = amplitudes[:, :center], by_piece(amplitudes)
    if reading.frames is not None and factors is not None:
        of_orbitals, of_pieces, angles = reading.frames
        on_center = pick(factors, of_orbitals)[..., None] * on_center
        pieces = (xp.exp(1j * angles) * pick(factors, of_pieces)).real[..., None, None] * pieces
    amplitudes = xp.concatenate([on_center, pieces.sum(axis=1)], axis=1)
    return (reading.weights[:, :, None] * amplitudes[places]).sum(axis=1)
