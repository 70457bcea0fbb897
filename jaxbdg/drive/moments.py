"""Observables as linear functions of the second moments C[i, j] = Σ occupation · z_i conj(z_j) of the amplitudes.

A row stands for its particle-hole partner too, whose moment is ± that of the partner pair in the row itself. With w
the row's occupation less its partner's, completeness gives C = 1/2 + Σ w (moment - partner's moment) / 2, whose tail
in energy falls faster than that of the plain sum.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Complex, Float, Inexact, Int

from jaxbdg._util.arrays import AnyArray, add_at, namespace
from jaxbdg.drive.entries import Entries, Factors

Amplitudes: TypeAlias = Complex[AnyArray, "amplitudes columns"]


class View(NamedTuple):
    """How the columns that are stepped relate to the rows: they are either the rows, or a basis for them."""

    weigh: Callable[[Amplitudes], Amplitudes]  # Σ weigh(a) conj(b) is then the weighted sum over the rows
    track: Callable[[Amplitudes], Amplitudes]  # the leading rows, among which are the bound states
    first: Float[AnyArray, ""]  # 1 if the run's first row is in view, else 0: what counts once is added with it


class Readout(eqx.Module):
    """The map from amplitudes to observables: first to the moments of some pairs (i, j), and then through `entries`."""

    left: Int[AnyArray, "2 pairs"]  # the pairs, and then their partners
    right: Int[AnyArray, "2 pairs"]
    signs: Float[AnyArray, " pairs"]
    entries: Entries  # from pairs to observables, of which all but pair amplitudes keep only their real part
    count: int = eqx.field(static=True)
    deep: Entries | None = None  # the same for states far beyond the drive's energies, if they differ

    def with_deep_states(self, is_phase: Bool[np.ndarray, " columns"], turning: Int[np.ndarray, " n"]) -> "Readout":
        """The readout with `deep`, for a table in which these factors are pure phases.

        Deep states follow a phase on a hopping at once: their moment across it turns back by as much as the hopping
        turns. So what they add to a current or an operator is that at rest. With the factor it would be their kinetic
        energy times the sine of the phase. The observables at the places `turning` keep their factors.
        """
        entries = self.entries
        is_undone = is_phase[entries.drive // 2] & ~np.isin(entries.row, turning)
        return replace(self, deep=entries._replace(drive=np.where(is_undone, 0, entries.drive)))

    def total(self, amplitudes: Amplitudes, view: View) -> Complex[AnyArray, " pairs"]:
        """Σ w (moment - partner's moment) / 2 of each pair, over the rows in view. It lacks the 1/2 of completeness."""
        moments = (view.weigh(amplitudes)[self.left] * amplitudes[self.right].conj()).sum(axis=-1)
        return (moments[0] - self.signs * moments[1]) / 2

    def of_gram(self, gram: Complex[AnyArray, "amplitudes amplitudes"]) -> Complex[AnyArray, " pairs"]:
        """The same as `total`, from the whole matrix Σ w z z†."""
        moments = gram[self.left, self.right]
        return (moments[0] - self.signs * moments[1]) / 2

    def bound(
        self, amplitudes: Amplitudes, view: View, filling: Float[AnyArray, "2 tracked"]
    ) -> Complex[AnyArray, " pairs"]:
        """The moments of the bound states alone, with `filling[0]` on each of them and `filling[1]` on its partner."""
        return self.plain_sum(view.track(amplitudes), filling.astype(jnp.result_type(filling, 1j)))

    def plain_sum(
        self, amplitudes: Complex[AnyArray, "size rows"], filling: Inexact[AnyArray, "2 rows"]
    ) -> Complex[AnyArray, " pairs"]:
        """The moments of these columns, with `filling[0]` on each and `filling[1]` on its partner."""
        return self.by_row(amplitudes, filling).sum(axis=-1)

    def by_row(
        self, amplitudes: Complex[AnyArray, "size rows"], filling: Inexact[AnyArray, "2 rows"]
    ) -> Complex[AnyArray, "pairs rows"]:
        """What each column adds to `plain_sum`."""
        moments = amplitudes[self.left] * amplitudes[self.right].conj() * filling[:, None]
        return moments[0] + self.signs[:, None] * moments[1]

    def observables(
        self,
        moments: Complex[AnyArray, "sets pairs"],
        factors: Factors,
        lost: Complex[AnyArray, "sets pairs"] | None = None,
    ) -> Complex[AnyArray, "sets observables"]:
        """The observables of several sets of moments, in a step with these factors.

        `lost` is what the midpoints of that step have lost of each moment at rest. It is added back through `deep`.
        """
        terms = moments.T[self.entries.column] * self.entries.values(factors)[:, None]
        if lost is not None:
            terms = terms + lost.T[self.entries.column] * (self.deep or self.entries).values(factors)[:, None]
        empty = namespace(terms).zeros((self.count, len(moments)), terms.dtype)
        return add_at(empty, self.entries.row, terms).T
