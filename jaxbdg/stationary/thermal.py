"""Thermal sums over all scattering states, from resolvents on the imaginary axis.

A state has the amplitudes u = (x, y): the center, and the fields that the leads put on their contacts. With the
spectral density A(E) = Σ u u† δ(E - E_u) of the continuum and the Fermi function f,

    𝒢(z) = ∫ dE A / (z - E),      Ĉ(z) = ∫ dE f A / (z - E) = 𝒢(z) / 2 - T Σ_n [𝒢(z) - 𝒢(iω_n)] / (z - iω_n).

Ĉ is the transform of the correlation <u(t) u†(0)>, which is all that observables need to know of the states.
"""

from typing import Any

import numpy as np
from jaxtyping import Complex, Float

from jaxbdg._util.arrays import dagger
from jaxbdg.stationary.open_system import OpenSystem, States
from jaxbdg.stationary.resolvent import Resolvent

LOOSEST_SUM = 1e-4  # tolerance: a looser sum would be no faster
_ACCURACY = 1e-11  # of the sums, unless another is asked for
_FROZEN = 25  # a gap of so many temperatures holds no quasiparticles
MATSUBARA = 100  # times the accuracy: by this fraction, the first frequencies differ from Matsubara's
_LOWEST = 100  # frequency without a gap, in units of the resolution
_BESIDE_LEVEL = 1e-7  # the same in the energy scale if a level lies that low, whose subtraction loses its digits


class Continuum:
    """The sums over the scattering states of one system, for the n amplitudes of its `Resolvent`."""

    def __init__(self, system: OpenSystem, levels: States, resolvent: Resolvent | None = None) -> None:
        """`levels` are the bound states of both signs."""
        self.system, self.levels = system, levels
        self.resolvent = resolvent or Resolvent(system, levels)
        self.inner = system.center + self.resolvent.overlaps  # the amplitudes before the fields

    @property
    def at_infinity(self) -> Complex[np.ndarray, "n n"]:
        """The limit of Ĉ at large z, which is the white noise of a wide band."""
        system = self.system
        limit = np.zeros((self.inner + len(system.contacts),) * 2, complex)
        for lead, ports in zip(system.reservoirs, system.ports):
            limit[self.inner :, self.inner :][ports, ports] = lead.at_infinity / 2
        return limit

    def at_equal_times(self, accuracy: float = _ACCURACY) -> Complex[np.ndarray, "n n"]:
        """∫ dE (f - 1/2) A = T Σ_n 𝒢(iω_n), over both signs of the frequency."""
        heights, weights = self._frequencies(accuracy)
        half = self.resolvent.summed(1j * heights, weights)
        return half + dagger(half)

    def correlation(
        self, z: Complex[np.ndarray, " k"], ceiling: float, accuracy: float = _ACCURACY
    ) -> Complex[np.ndarray, "k n n"]:
        """Ĉ(z), where f turns smoothly into 1/2 beyond the `ceiling`. In a wide band it would grow as log z."""
        heights, weights = self._frequencies(accuracy)
        weights = weights * (2 / (1 + (heights / ceiling) ** 2 / 4) - 1 / (1 + (heights / ceiling) ** 2))
        terms = np.hstack([weights / (z[:, None] - way * 1j * heights) for way in (1, -1)])
        values, on_axis = self.resolvent(z), self.resolvent(1j * heights)
        values *= 0.5 - terms.sum(axis=1)[:, None, None]
        values += np.tensordot(terms, np.concatenate([on_axis, dagger(on_axis)]), 1)
        return values

    def _frequencies(self, accuracy: float) -> tuple[np.ndarray, ...]:
        """The frequencies and weights that resolve all that is left once the levels have been subtracted."""
        system, beside = self.system, _BESIDE_LEVEL * self.system.nambu.unit
        least = beside if (np.abs(self.levels.energies) < beside).any() else _LOWEST * system.resolution
        return frequencies(system, max(lowest_energy(system), least), accuracy)


def lowest_energy(system: OpenSystem) -> float:
    """The distance from `mu` to the nearest continuum."""
    return min((-high for _, high in system.intervals(in_continuum=True)), default=system.nambu.unit)


def frequencies(system: OpenSystem, scale: float, accuracy: float) -> tuple[Float[np.ndarray, " n"], ...]:
    """Positive frequencies and weights for T Σ_n, or for ∫ dω / 2π at T = 0, where `scale` is the finest detail.

    They start as Matsubara's, and then spread out exponentially, where the sum has become an integral. It is good to
    exp(-π² / growth), and converges as the inverse of the highest frequency.
    """
    temperature, growth = system.nambu.temperature, growth_for(accuracy)
    if scale > _FROZEN * temperature:
        temperature = 0.0
    else:
        scale = MATSUBARA * accuracy * temperature
    highest = max(system.fastest, system.nambu.unit, temperature) / accuracy
    return spreading(temperature, scale, growth, int(np.ceil(np.log(highest / scale) / growth)))


def growth_for(accuracy: float) -> float:
    """The logarithm of the ratio of high frequencies, with which their sum is good to exp(-π² / growth)."""
    return float(np.pi**2 / -np.log(accuracy))


def spreading(temperature: Any, scale: Any, growth: float, count: int) -> tuple[Any, Any]:
    """The frequencies 2πTn + scale · sinh(growth · n) for n = 1/2, 3/2, ..., and their weights. Both may be traced."""
    n = 0.5 + np.arange(count)
    heights = 2 * np.pi * temperature * n + scale * np.sinh(growth * n)
    return heights, temperature + scale * growth * np.cosh(growth * n) / (2 * np.pi)
