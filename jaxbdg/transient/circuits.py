"""The circuits' share of a time step: the midpoint rule for their fluxes and charges.

With the half step δ, a circuit that has the flux θ and the charge q before a step has the flux θ + x in its middle, and
the voltage U = x / δ. Kirchhoff's law there is

    (C U - q) / δ + U / R + (θ + x) / L + I(θ + x) - I(0) - source = 0,      θ' = θ + 2x,      q' = 2 C U - q,

where the junction's current I is that of the same midpoint. The rule is symmetric in time, as the Cayley step is, so
the error stays even in δ. It divides by no element, and so holds if any is absent.

Where a circuit is faster than the step, U alternates from one step to the next, while the flux in the middle stays
smooth. So the flux is what a step reports, and the voltage of a result is its slope.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jaxbdg._util.arrays import AnyArray, namespace
from jaxbdg.drive.circuit import ELEMENTS, SOURCE
from jaxbdg.drive.hamiltonian import DrivenHamiltonian
from jaxbdg.drive.targets import Targets


class CircuitState(NamedTuple):
    """All circuits between two steps."""

    flux: Float[AnyArray, " circuits"]  # θ
    charge: Float[AnyArray, " circuits"]  # q
    middle: Float[AnyArray, " circuits"]  # the flux in the middle of the last step
    slope: Float[AnyArray, " circuits"]  # of that, from the step before
    half_step: Float[AnyArray, ""]  # the last
    missed: Float[AnyArray, ""]  # the charge by which all steps so far have missed Kirchhoff's law

    def guess(self, half_step: Float[AnyArray, ""]) -> Float[Array, " circuits"]:
        """x of the next step, if the flux keeps its slope."""
        return jnp.asarray(self.middle - self.flux + self.slope * (self.half_step + half_step))


class Circuits(eqx.Module):
    """Where the circuits have their numbers in the drive's table, and their values among the observables."""

    columns: Int[AnyArray, "4 circuits"]  # of the source, 1 / R, C and 1 / L
    turns: Float[AnyArray, "circuits columns"]  # each factor of the drive gains exp(i turns · flux)
    currents: Int[AnyArray, " circuits"]
    fluxes: Int[AnyArray, " circuits"]
    voltages: Int[AnyArray, " circuits"]
    missed: Int[AnyArray, " 1"]

    @classmethod
    def of(cls, driven: DrivenHamiltonian, targets: Targets) -> "Circuits | None":
        """Those of a drive, or None. All other factors of the drive must have been asked for."""
        if not (leads := driven.in_circuits):
            return None
        controls = [[driven.acting(kind, (lead,))[0] for lead in leads] for kind in (SOURCE, *ELEMENTS)]
        columns = np.array([[driven.factor(amplitude=control) // 2 for control in row] for row in controls])
        currents = [targets.current_of[name] for name in targets.voltage_of]
        places = currents, list(targets.flux_of.values()), list(targets.voltage_of.values()), targets.missed
        return cls(columns, driven.turns()[controls[0]], *map(np.array, places))

    def at_rest(self) -> CircuitState:
        """The state at t = 0."""
        flux, charge, middle, slope = np.zeros((4, len(self.currents)))
        return CircuitState(flux, charge, middle, slope, half_step=np.zeros(()), missed=np.zeros(()))

    def turned(
        self, drive: Complex[AnyArray, " columns"], flux: Float[AnyArray, " circuits"]
    ) -> Complex[Array, " columns"]:
        """The factors of the drive, with the leads turned by these fluxes."""
        angles = (flux[:, None] * self.turns).sum(axis=0)
        return (jnp.cos(angles) + 1j * jnp.sin(angles)) * drive

    def imbalance(
        self,
        state: CircuitState,
        rise: Float[Array, " circuits"],
        drive: Complex[AnyArray, " columns"],
        half_step: Float[AnyArray, ""],
        change: Complex[Array, " observables"],
    ) -> Float[Array, " circuits"]:
        """The left side of Kirchhoff's law for x = `rise`, where the observables differ by `change` from rest."""
        (source, conductance, capacitance, inverse_inductance), voltage = drive[self.columns].real, rise / half_step
        to_elements = (capacitance * voltage - state.charge) / half_step + conductance * voltage
        return to_elements + inverse_inductance * (state.flux + rise) + change[self.currents].real - source

    def advanced(
        self,
        state: CircuitState,
        rise: Float[Array, " circuits"],
        drive: Complex[AnyArray, " columns"],
        half_step: Float[AnyArray, ""],
        change: Complex[Array, " observables"],
    ) -> CircuitState:
        """The state after the step with this solution."""
        middle, capacitance = state.flux + rise, drive[self.columns[2]].real
        missed = 2 * half_step * abs(self.imbalance(state, rise, drive, half_step, change)).max()
        return CircuitState(
            flux=middle + rise,
            charge=2 * capacitance * rise / half_step - state.charge,
            middle=middle,
            slope=(middle - state.middle) / (state.half_step + half_step),
            half_step=half_step,
            missed=state.missed + missed,
        )

    def report(self, state: CircuitState, count: int) -> Float[Array, " observables"]:
        """What the step that has led to this state adds to so many observables."""
        places = jnp.arange(count)[None] == jnp.append(self.fluxes, self.missed)[:, None]
        return (places * jnp.append(state.middle, state.missed)[:, None]).sum(axis=0)

    def first_voltages(
        self,
        drive: Complex[AnyArray, " columns"],
        change: Complex[AnyArray, "times observables"],
        extrapolated: Float[AnyArray, "times circuits"],
    ) -> Float[AnyArray, "times circuits"]:
        """U just after t = 0, when the drive has these factors, and the observables differ by `change` from rest.

        A capacitor holds it at 0. Without one, the resistor takes what the junction leaves of the source. For an
        inductor alone, it is `extrapolated` from the first steps.
        """
        xp = namespace(self, drive, change, extrapolated)
        source, conductance, capacitance, _ = xp.asarray(drive)[self.columns].real[:, None]
        ohmic = (source - xp.asarray(change)[:, self.currents].real) / xp.where(conductance > 0, conductance, 1)
        return xp.where(capacitance > 0, 0, xp.where(conductance > 0, ohmic, extrapolated))
