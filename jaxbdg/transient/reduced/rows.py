"""A model written down for each size of the step, and the way from its reports to the output times."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxbdg._util.arrays import AnyArray, dagger, host_or_jit, namespace
from jaxbdg.drive.signals import Signals
from jaxbdg.drive.table import Columns, tabulate
from jaxbdg.drive.targets import Targets
from jaxbdg.transient.reduced.carry import GLIMPSE, Deviation, Exponentials, ReducedEngine
from jaxbdg.transient.reduced.circle import Arcs
from jaxbdg.transient.reduced.model import Model
from jaxbdg.transient.run.nodes import Run, interpolate, joint_stencils
from jaxbdg.transient.run.reading import Table
from jaxbdg.transient.run.work import EngineRows

_KEPT_BYTES = 2e8  # of exponentials, for the next call of a solver. It bears only on speed.
_SMALL = 1e-5  # below this, (exp x - 1) / x is taken from its series


@dataclass(frozen=True, eq=False)
class ReducedLayout:
    """How one set of controls makes up the angles and the potentials of a model."""

    targets: Targets
    columns: Columns  # exp(iθ) for each angle, and then the pulse of each control
    to_potentials: Float[np.ndarray, "controls potentials"]
    engine: ReducedEngine
    leads = 0  # none has a memory of its own

    def table(self, signals: Signals, edges: Sequence[Float[AnyArray, " _"]]) -> Table:
        """The rows that `Deviation.advance` describes, for runs with these times between their steps."""
        xp, angles = namespace(edges), len(self.columns.amplitude) - len(self.to_potentials)
        starts, stops = xp.concatenate([times[:-1] for times in edges]), xp.concatenate([times[1:] for times in edges])
        glimpse, thrice = GLIMPSE * (stops - starts), 3 if angles else 1
        spans = [(starts, stops), (starts, starts + glimpse), (stops - glimpse, stops)][:thrice]
        at_start, means = tabulate(signals, self.columns, *(xp.concatenate(times) for times in zip(*spans)))
        xp, parts = namespace(means), namespace(means).split(means, thrice)
        turns = [parts[k][:, :angles] for k in ((1, 0, 2) if angles else ())]
        return Table(at_start[:angles], xp.hstack([*turns, parts[0][:, angles:] @ self.to_potentials]))


class ReducedRows(EngineRows):
    """One model, filled up with zeros to a `size`. It is one tile."""

    def __init__(self, model: Model, size: int, skips_kicks: bool) -> None:
        super().__init__(tiles=1, modes=size, at_rest=model.at_start)
        self._model, self._size, self._skips_kicks = model, size, skips_kicks
        self._followed = None if model.followed is None else self._folded(model.followed)
        self._generators = self._as_pairs(-1j * model.potentials)
        slopes = -1j * model.observables[:, None] @ model.potentials[:, None]  # tr O (G K + K G†) = tr (O G + G† O) K
        self._observables = self._folded(np.concatenate([model.observables[:, None], slopes + dagger(slopes)], axis=1))
        # Two Hermitian sources go through the products as one matrix S + i S'.
        first, second = np.split(
            np.pad(model.sources, [(0, 0), (0, model.sources.shape[1] % 2), (0, 0), (0, 0)]), 2, axis=1
        )
        self._paired_sources = first + 1j * second
        self._by_step: dict[float, Exponentials] = {}

    def steppings(self, half_steps: Float[np.ndarray, " sizes"]) -> list[Any]:
        wanted = {step: self._by_step.get(step) or self._exponentials(step) for step in half_steps.tolist()}
        self._by_step |= wanted
        if sum(leaf.nbytes for leaf in jax.tree.leaves(self._by_step)) > _KEPT_BYTES:
            self._by_step = {}
        return [wanted[step] for step in half_steps.tolist()]

    def traced_steppings(self, half_steps: Float[Array, " sizes"]) -> Any:
        return jax.vmap(self._exponentials)(half_steps)

    def seeds(self, tile: int) -> Any:
        matrix, turns = np.zeros((self._size,) * 2), np.ones(len(self._model.arcs.nodes), complex)
        return Deviation(matrix, 0 * self._model.usual, turns)

    def _exponentials(self, half_step: Any) -> Exponentials:
        """In the eigenbasis of A, E is exp(-iε h), and F_ij = S_ij h (exp x - 1) / x with x = -i (ε_i - conj ε_j) h."""
        model, xp, step = self._model, namespace(half_step), 2 * half_step
        exponents = -1j * step * (model.energies[:, :, None] - model.energies.conj()[:, None])
        diagonal, is_small = xp.exp(-1j * step * model.energies), abs(exponents) < _SMALL
        propagators = diagonal[:, :, None] * diagonal.conj()[:, None]
        means = xp.where(is_small, 1 + exponents / 2, (propagators - 1) / xp.where(is_small, 1, exponents))
        sources = step * means[:, None] * self._paired_sources
        if model.vectors is not None:
            propagators = model.vectors * diagonal[:, None] @ model.inverses
            sources = model.vectors[:, None] @ sources @ dagger(model.vectors)[:, None]
        even, odd = sources.real + sources.imag, (sources.real - sources.imag).mT
        folded = xp.concatenate([even + odd, (even - odd).mT], axis=1)[:, : model.sources.shape[1]] / 2
        return Exponentials(
            half_step=xp.asarray(half_step),
            propagators=self._as_pairs(propagators),
            sources=self._padded(folded),
            followed=self._followed,
            usual=model.usual,
            generators=self._generators,
            observables=self._observables,
            references=model.references,
            arcs=model.arcs,
            skips_kicks=self._skips_kicks,
        )

    def _as_pairs(self, matrices: Complex[Any, "n m m"]) -> Float[AnyArray, "n 2 size size"]:
        return self._padded(namespace(matrices).stack([matrices.real, matrices.imag], axis=1))

    def _folded(self, matrices: Complex[Any, "*batch m m"]) -> Float[AnyArray, "*batch size size"]:
        return self._padded(matrices.real + matrices.imag)

    def _padded(self, matrices: Float[Any, "*batch m m"]) -> Float[AnyArray, "*batch size size"]:
        widths = [(0, 0)] * (matrices.ndim - 2) + [(0, self._size - self._model.count)] * 2
        return namespace(matrices).pad(matrices, widths)


class ReducedReading(eqx.Module):
    """Gives the observables, as (times, 1, observables)."""

    at_start: Float[AnyArray, "runs points observables"]  # see `Model`
    arcs: Arcs

    def __call__(
        self, runs: Sequence[Run], table: Table, at_ends: Complex[AnyArray, "kept 1 observables"]
    ) -> Complex[AnyArray, "times 1 observables"]:
        return _at_times(self, table.at_start, at_ends, *joint_stencils(runs))


@host_or_jit
def _at_times(reading: ReducedReading, turns: AnyArray, at_ends: AnyArray, places: AnyArray, weights: AnyArray) -> Any:
    """Interpolates between each run's values just after t = 0, where the angles have these `turns`, and its steps."""
    first = (reading.arcs.weights(turns)[None, :, None] * reading.at_start).sum(axis=1)[:, None]
    return interpolate(namespace(first, at_ends).concatenate([first, at_ends]), places, weights)
