"""The table that the engine is given, and the way from its reports to the values at the output times."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import equinox as eqx
import numpy as np
from jaxtyping import Complex, Float, Int

from jaxbdg._util.arrays import AnyArray, add_at, host_or_jit, lagrange_slopes, namespace
from jaxbdg.drive.entries import Factors
from jaxbdg.drive.moments import Readout
from jaxbdg.drive.signals import Signals
from jaxbdg.drive.table import Columns, tabulate
from jaxbdg.transient.circuits import Circuits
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
    circuits: Circuits | None
    at_rest: Complex[AnyArray, " columns"]  # the factors of the drive

    def __call__(
        self, runs: Sequence[Run], table: Table, at_midpoints: Complex[AnyArray, "kept 2 observables"]
    ) -> Complex[AnyArray, "times 2 observables"]:
        places, weights = joint_stencils(runs)
        values = _at_times(self, table.at_start, at_midpoints, places, weights)
        if self.circuits is None:
            return values
        delays = namespace([run.delays for run in runs]).concatenate([run.delays for run in runs])
        is_first = np.concatenate([run.times == 0 for run in runs])
        owners = np.repeat(np.arange(len(runs)), [len(run.times) for run in runs])
        return _with_voltages(self, table.at_start, at_midpoints, values, (places, delays, is_first, owners))

    def just_after_start(self, factors: Complex[AnyArray, " columns"]) -> Complex[AnyArray, "runs 2 observables"]:
        """The observables of each run's moments at rest, under these factors of the drive."""
        values = self.readout.observables(self.moments, Factors(factors, self.mean_fields))
        return values.reshape(len(self.moments) // 2, 2, self.readout.count)


@host_or_jit
def _at_times(
    reading: ObservableReading,
    at_start: Complex[AnyArray, " columns"],
    at_midpoints: Complex[AnyArray, "kept 2 observables"],
    places: Int[AnyArray, "times order"],
    weights: Float[AnyArray, "times order"],
) -> Complex[AnyArray, "times 2 observables"]:
    """Interpolates between each run's values just after t = 0, which follow from its moments, and its midpoints."""
    first = reading.just_after_start(at_start)
    return interpolate(namespace(first, at_midpoints).concatenate([first, at_midpoints]), places, weights)


@host_or_jit
def _with_voltages(
    reading: ObservableReading,
    at_start: Complex[AnyArray, " columns"],
    at_midpoints: Complex[AnyArray, "kept 2 observables"],
    values: Complex[AnyArray, "times 2 observables"],
    stencils: tuple[AnyArray, ...],
) -> Complex[AnyArray, "times 2 observables"]:
    """The `values` with the circuits' voltages, which are the slopes of their fluxes.

    `stencils` has for each time its places and delays, whether it is 0, and its run. The flux at t = 0 is left out of
    them. It lacks the error of second order that the midpoints have, which would make one of first order in a slope.
    """
    (places, delays, is_first, owners), circuits = stencils, reading.circuits
    assert circuits is not None
    xp, change = (
        namespace(values),
        (reading.just_after_start(at_start) - reading.just_after_start(reading.at_rest))[:, 0],
    )
    fluxes = xp.pad(at_midpoints[:, :1, circuits.fluxes], [(len(change), 0), (0, 0), (0, 0)])
    slopes = interpolate(fluxes, places, lagrange_slopes(delays, places >= len(change)))[:, 0].real
    voltages = xp.where(is_first[:, None], circuits.first_voltages(at_start, change[owners], slopes), slopes)
    return add_at(values, (slice(None), 0, circuits.voltages), voltages)
