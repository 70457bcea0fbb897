"""The table that the engine is given, and the way from its reports to the values at the output times."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import equinox as eqx
from jaxtyping import Complex, Float, Int

from jaxbdg._util.arrays import AnyArray, host_or_jit, namespace
from jaxbdg.drive.entries import Factors
from jaxbdg.drive.moments import Readout
from jaxbdg.drive.signals import Signals
from jaxbdg.drive.table import Columns, tabulate
from jaxbdg.transient.run.nodes import Run, interpolate, joint_stencils


class Table(NamedTuple):
    """The factors of a drive for some runs."""

    at_start: Complex[AnyArray, " columns"]  # just after t = 0
    means: Complex[AnyArray, "steps columns"]  # over the steps of one run after another


def make_table(signals: Signals, columns: Columns, edges: Sequence[Float[AnyArray, " _"]]) -> Table:
    """The factors of a drive in the steps of some runs, each of which is given by the times between its steps."""
    xp = namespace(edges)
    starts, stops = xp.concatenate([times[:-1] for times in edges]), xp.concatenate([times[1:] for times in edges])
    windings, amplitude, is_potential = columns  # the first factor is 1, and is not worth its quadrature
    first, means = tabulate(signals, Columns(windings[:, 1:], amplitude[1:], is_potential), starts, stops)
    xp = namespace(means)
    return Table(xp.append(1, first), xp.pad(means, [(0, 0), (1, 0)], constant_values=1))


class Reading(Protocol):
    """How a method's values follow from the reports. It is a pytree, so that those of an ensemble can be stacked."""

    def __call__(
        self, runs: Sequence[Run], table: Table, reports: Complex[AnyArray, "kept _ _"], /
    ) -> Complex[AnyArray, "times _ _"]:
        """The values at the times of one run after another."""


class ObservableReading(eqx.Module):
    """Gives the total and the bound observables, as (times, 2, observables)."""

    readout: Readout
    mean_fields: Complex[AnyArray, " mean_fields"] | None  # at rest
    moments: Complex[AnyArray, "runs_2 pairs"]  # the total and the bound ones of each run before t = 0

    def __call__(
        self, runs: Sequence[Run], table: Table, at_midpoints: Complex[AnyArray, "kept 2 observables"]
    ) -> Complex[AnyArray, "times 2 observables"]:
        return _at_times(self, table.at_start, at_midpoints, *joint_stencils(runs))


@host_or_jit
def _at_times(
    reading: ObservableReading,
    at_start: Complex[AnyArray, " columns"],
    at_midpoints: Complex[AnyArray, "kept 2 observables"],
    places: Int[AnyArray, "times order"],
    weights: Float[AnyArray, "times order"],
) -> Complex[AnyArray, "times 2 observables"]:
    """Interpolates between each run's values just after t = 0, which follow from its moments, and its midpoints."""
    first = reading.readout.observables(reading.moments, Factors(at_start, reading.mean_fields))
    first = first.reshape(-1, *at_midpoints.shape[1:])
    return interpolate(namespace(first, at_midpoints).concatenate([first, at_midpoints]), places, weights)
