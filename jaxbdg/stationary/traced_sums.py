"""The thermal observables of a traced junction, from one sum over imaginary energies and from its levels.

The total is ∫ dE (f - 1/2) A = T Σ_n 𝒢(iω_n), with the levels left in. So it needs no search, and is smooth wherever
the free energy is. The levels give only the bound share, and what a `filling` adds.
"""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxbdg._util.arrays import AnyArray, constant, dagger, map_in_batches
from jaxbdg._util.compiling import program
from jaxbdg.drive.entries import Factors
from jaxbdg.drive.hamiltonian import DrivenHamiltonian
from jaxbdg.drive.moments import Readout
from jaxbdg.drive.targets import Targets
from jaxbdg.stationary.initial import InitialState
from jaxbdg.stationary.open_system import OpenSystem, fermi_function
from jaxbdg.stationary.sparse_sums import BandMoments
from jaxbdg.stationary.thermal import MATSUBARA, growth_for, spreading
from jaxbdg.stationary.traced import TracedJunction, pattern_of
from jaxbdg.stationary.traced_levels import Levels
from jaxbdg.system.junction import Junction

# The accuracy of the sum is a share of the tolerance, within limits.
_LOOSEST, _MARGIN, _TIGHTEST = 1e-6, 1e-3, 1e-13
_FINEST = 1e-8  # of the energy scale: a lower level counts as 0, unless the plan has one


class ThermalSums(eqx.Module):
    """Reads the observables of `InitialState.targets` for a traced junction, with the frequencies of its plan."""

    readout: Readout
    completeness: Float[AnyArray, " pairs"]
    in_band: BandMoments | None  # if the junction is in its band
    factors: Complex[AnyArray, " columns"]
    is_current: Any  # for each observable
    finest: Float[AnyArray, ""]  # the least energy that is resolved
    highest: Float[AnyArray, ""]  # the frequency beyond which the terms fall as its inverse square
    accuracy: float = eqx.field(static=True)
    count: int = eqx.field(static=True)

    @classmethod
    def of(cls, junction: Junction, traced: TracedJunction, initial: InitialState, tolerance: float) -> "ThermalSums":
        """The sums for a dense center, all of whose numbers may vary."""
        pattern = pattern_of(junction, traced, initial.system.nambu)
        driven = DrivenHamiltonian(pattern, (), interacting=False, varied=True)
        targets = Targets(pattern, (), driven, initial.operators, None, like=initial.targets)
        amplitudes = initial.system.center + 2 * sum(len(lead.contact) for lead in pattern.leads)
        readout = targets.readout(np.arange(amplitudes))
        return cls.planned(initial.system, driven, targets, readout, initial.bound.states.energies, tolerance, None)

    @classmethod
    def planned(
        cls,
        system: OpenSystem,
        driven: DrivenHamiltonian,
        targets: Targets,
        readout: tuple[Readout, np.ndarray],
        levels: Float[np.ndarray, " levels"],
        tolerance: float,
        in_band: BandMoments | None,
    ) -> "ThermalSums":
        """The sums for the `readout` of these targets, with frequencies that resolve the known `levels`."""
        accuracy, unit = max(_MARGIN * min(tolerance, _LOOSEST), _TIGHTEST), system.nambu.unit
        finest = np.abs(levels[levels != 0]).min(initial=_FINEST * unit)
        highest = 10 * max(system.fastest, unit, system.nambu.temperature) / np.sqrt(accuracy)
        count = np.log(highest / (finest * np.sqrt(accuracy))) / growth_for(accuracy)  # for the least `scale` below
        is_current = np.isin(np.arange(len(targets.scales)), targets.currents)
        scales = np.asarray(finest), np.asarray(highest)
        return cls(*readout, in_band, driven.at_rest().drive, is_current, *scales, accuracy, 8 * int(count / 8 + 1))

    @program
    def total(
        self, junction: TracedJunction
    ) -> tuple[Complex[AnyArray, " observables"], Complex[Array, " observables"]]:
        """The observables if one Fermi function fills all states, and how much the last frequency has changed each."""
        heights, weights = self._frequencies(junction.temperature)
        size = junction.size + 2 * len(junction.contacts)

        def term(frequency: tuple[Array, Array]) -> Complex[AnyArray, " pairs"]:
            if self.in_band is not None:
                return replace(self.in_band, band=junction.hamiltonian)(*frequency)
            green = junction.resolvent(*frequency, jnp.eye(size))
            return self.readout.of_gram(green + dagger(green))

        terms = map_in_batches(term, (1j * heights, junction.self_energy(1j * heights)), junction.work)
        values, rougher = (self._read(junction, self.completeness + own @ terms) for own in weights)
        change = constant(values - rougher)
        if junction.inertia:
            return values, change
        at_rest = junction.contact_density * self._read(junction, self.completeness)
        return jnp.where(self.is_current, values, at_rest), change * self.is_current

    @program
    def of_levels(
        self, junction: TracedJunction, levels: Levels, filling: Float[AnyArray, " L"]
    ) -> tuple[Complex[Array, " observables"], Complex[Array, " observables"]]:
        """The bound share, and what the `filling` adds to the total. It has -1 for each level that is thermal."""
        energies, temperature = levels.energies, junction.temperature
        energies -= constant(energies) * (abs(energies) < self.finest / 2)  # rounding must not fill a zero mode
        thermal = fermi_function(energies, temperature)
        slopes = -thermal * (1 - thermal) / jnp.where(temperature > 0, temperature, np.inf)
        is_thermal = filling < 0
        fermi = jnp.diag(thermal) + slopes * levels.splitting
        filled = jnp.where(is_thermal & is_thermal[:, None], fermi, jnp.diag(filling))
        shares = []
        for occupations in (filled, filled - fermi):
            gram = levels.amplitudes @ occupations @ dagger(levels.amplitudes)
            values = self._read(junction, gram[self.readout.left[0], self.readout.right[0]])
            shares.append(values if junction.inertia else values * self.is_current)
        return shares[0], shares[1]

    def _read(self, junction: TracedJunction, moments: Any) -> Any:
        return self.readout.observables(moments[None] + 0j, Factors(self.factors, junction.numbers))[0]

    def _frequencies(self, temperature: Any) -> tuple[Float[Array, " n"], Float[Array, "2 n"]]:
        """As `thermal.frequencies`, but smooth in the temperature down to 0. The last term stands for all beyond it.

        The second row of the weights ends one term earlier.
        """
        growth = growth_for(self.accuracy)
        scale = MATSUBARA * self.accuracy * temperature + self.finest**2 / (self.finest + temperature)
        heights, weights = spreading(temperature, scale, growth, self.count)
        last = jnp.minimum((heights < self.highest).sum(), self.count - 1) - np.arange(2)[:, None]
        shares = (np.arange(self.count) < last) + (np.arange(self.count) == last) / (1 - np.exp(-growth))
        return jnp.where(shares[0] > 0, heights, self.highest), weights * shares
