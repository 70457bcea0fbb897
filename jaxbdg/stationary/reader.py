"""Sums of the observables' moments over stationary states.

The amplitudes of a state are stacked as z = (center, overlaps with the followed levels, contacts, leads' fields), and
every observable is linear in the moments C[i, j] = Σ occupation · z_i conj(z_j): see `drive.moments`. This module
forms z and C at rest, which give the equilibrium, and the values that a run starts from.
"""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Complex, Float, Inexact, Int, Shaped

from jaxbdg._util.arrays import AnyArray, dagger, namespace
from jaxbdg.drive.moments import Readout
from jaxbdg.stationary.damped import Excess
from jaxbdg.stationary.filled import FilledStates
from jaxbdg.stationary.open_system import OpenSystem
from jaxbdg.stationary.overlaps import Pieces

_MOMENTS_AT_ONCE = 2**19  # times rows, in one batch on the host. It bears only on memory.


@dataclass(frozen=True, eq=False)
class MomentReader:
    """Turns stationary states into the moments of one `Readout`.

    Moments come in pairs along an axis of length 2: those of all states, and those of the bound states alone.
    """

    system: OpenSystem
    readout: Readout
    constant: Inexact[np.ndarray, " pairs"]  # what completeness adds to the moments of all states
    place: Int[np.ndarray, " center"]  # where each orbital of the center is stored
    size: int  # of the stored center, which may end in unused places
    probes: int = 0  # the number of overlaps
    pieces: Pieces | None = None  # the followed levels, unless they are the junction's own bound states

    def placed(self, values: Shaped[np.ndarray, "center *rest"]) -> Shaped[np.ndarray, "size *rest"]:
        """Values by orbital, moved to the places at which the orbitals are stored."""
        stored = np.zeros((self.size, *values.shape[1:]), values.dtype)
        stored[self.place] = values
        return stored

    def amplitudes(self, filled: FilledStates, rows: slice) -> Complex[np.ndarray, "amplitudes rows"]:
        """The z of some of the states, one in each column."""
        states, system = filled.states[rows], self.system
        indices = np.arange(len(filled.states))[rows]
        # A bound state overlaps with itself alone, and the bound states lead the rows.
        overlaps = (np.arange(self.probes)[:, None] == indices) & (indices < len(filled.share))
        if self.pieces is not None and len(states):
            overlaps = self.pieces.overlaps_with(states)
        center = self.placed(states.amplitudes[:, : system.center].T)
        return np.vstack([center, overlaps, system.contacts @ states.amplitudes.T, system.full_fields(states).T])

    def moments(self, filled: FilledStates) -> Complex[np.ndarray, "2 pairs"]:
        """The moments at rest, for states that are complete."""
        return np.outer([1, 0], self.constant) + self._summed(filled, np.ones((1, filled.count)))[0]

    def lost_moments(
        self, filled: FilledStates, half_steps: Float[AnyArray, " sizes"]
    ) -> Complex[AnyArray, "sizes 2 pairs"]:
        """By how much `moments` exceeds the plain sum over the midpoints of a step, for each size of the step.

        The midpoint of a state of energy E is shorter than the state by 1 / (1 + iδE), where δ is half a step. A run
        adds this loss back, and so keeps the equilibrium exact.
        """
        losses = 1 - 1 / (1 + (half_steps[:, None] * filled.states.energies) ** 2)
        return np.outer([1, 0], self.constant) + self._summed(filled, losses)

    def thermal_moments(
        self, bound: FilledStates, correlation: Complex[np.ndarray, "n n"]
    ) -> Complex[np.ndarray, "2 pairs"]:
        """The moments at rest, from the bound states and the continuum's ∫ dE (f - 1/2) u u†, u = (center, fields)."""
        moments = self.moments(bound)
        moments[0] += self.readout.of_gram(dagger(self._completed(dagger(self._completed(correlation)))))
        return moments

    def excess_moments(self, excess: Excess) -> Complex[np.ndarray, "2 pairs"]:
        """What the `filling` of damped levels adds to the thermal moments. None of it counts as bound."""
        amplitudes = self._completed(np.hstack([excess.amplitudes, excess.overlaps, excess.fields]).T)
        return np.outer([1, 0], self.readout.of_gram(amplitudes * excess.weights @ dagger(amplitudes)))

    def _summed(self, filled: FilledStates, factors: Float[AnyArray, "sums rows"]) -> Complex[AnyArray, "sums 2 pairs"]:
        """Σ factor · (the moments of a row and its partner), over all rows and over the bound ones."""
        readout, bound, xp = self.readout, len(filled.share), namespace(factors)
        batch, totals = max(1, _MOMENTS_AT_ONCE // len(self.constant)), []
        for rows in (slice(start, start + batch) for start in range(0, max(filled.count, 1), batch)):
            by_row = readout.by_row(self.amplitudes(filled, rows), np.outer([0.5, -0.5], filled.weights[rows]))
            totals.append(by_row.T if xp is not np else factors[:, rows] @ by_row.T)
        total = sum(totals) if xp is np else factors @ np.vstack(totals)
        of_bound = readout.by_row(self.amplitudes(filled, slice(bound)), filled.filling)
        return xp.stack([total, factors[:, :bound] @ of_bound.T], axis=1)

    def _completed(self, columns: Complex[np.ndarray, "n columns"]) -> Complex[np.ndarray, "amplitudes columns"]:
        """The whole z from columns (center, fields), between which stand the overlaps if they are not 0."""
        system = self.system
        center, overlaps, fields = np.split(columns, [system.center, len(columns) - len(system.contacts)])
        overlaps = np.pad(overlaps, [(0, self.probes - len(overlaps)), (0, 0)])
        return np.vstack([self.placed(center), overlaps, system.contacts[:, : system.center] @ center, fields])
