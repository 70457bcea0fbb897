"""Thermal sums over all scattering states, from resolvents on the imaginary axis.

A state has the amplitudes u = (x, y): the center, and the fields that the leads put on their contacts. With the
spectral density A(E) = Σ u u† δ(E - E_u) of the continuum and the Fermi function f,

    𝒢(z) = ∫ dE A / (z - E),      Ĉ(z) = ∫ dE f A / (z - E) = 𝒢(z) / 2 - T Σ_n [𝒢(z) - 𝒢(iω_n)] / (z - iω_n).

Ĉ is the transform of the correlation <u(t) u†(0)>, which is all that observables need to know of the states.
"""

import numpy as np
from jaxtyping import Complex, Float

from jaxbdg.arrays import dagger
from jaxbdg.stationary.open_system import OpenSystem, States

_GROWTH = 0.4  # of the frequencies, in their logarithm. The sums are then good to exp(-π² / 0.4) = 2e-11.
_HIGHEST = 1e11  # frequency, in units of the fastest energy: the sums converge as its inverse
_FROZEN = 25  # a gap of so many temperatures holds no quasiparticles
_MATSUBARA = 1e-9  # by this fraction, the first frequencies differ from Matsubara's
_LOWEST = 100  # frequency without a gap, in units of the resolution
_BESIDE_LEVEL = 1e-7  # the same in the energy scale if a level lies that low, whose subtraction loses its digits


class Continuum:
    def __init__(self, system: OpenSystem, levels: States) -> None:
        """`levels` are the bound states of both signs."""
        self.system, self._levels = system, levels
        self.frequencies, self._weights = _frequencies(system, levels)
        self._on_axis = self.resolvent(1j * self.frequencies)

    @property
    def at_infinity(self) -> Complex[np.ndarray, "n n"]:
        """Of Ĉ: the white noise of a wide band."""
        system = self.system
        found = np.zeros(self._on_axis.shape[1:], complex)
        for lead, ports in zip(system.reservoirs, system.ports):
            found[system.center :, system.center :][ports, ports] = lead.at_infinity / 2
        return found

    def at_equal_times(self) -> Complex[np.ndarray, "n n"]:
        """∫ dE (f - 1/2) A"""
        half = np.tensordot(self._weights, self._on_axis, 1)
        return half + dagger(half)

    def correlation(self, z: Complex[np.ndarray, " k"], ceiling: float) -> Complex[np.ndarray, "k n n"]:
        """Ĉ(z), where f turns smoothly into 1/2 beyond the `ceiling`. In a wide band it would grow as log z."""
        height = (self.frequencies / ceiling) ** 2
        weights = self._weights * (2 / (1 + height / 4) - 1 / (1 + height))
        above, below = (weights / (z[:, None] - way * 1j * self.frequencies) for way in (1, -1))
        fermi = 0.5 - (above + below).sum(axis=1)
        on_axis = np.tensordot(above, self._on_axis, 1) + np.tensordot(below, dagger(self._on_axis), 1)
        return fermi[:, None, None] * self.resolvent(z) + on_axis

    def resolvent(self, z: Complex[np.ndarray, " k"]) -> Complex[np.ndarray, "k n n"]:
        """𝒢(z) = [[G, G V†Σ], [Σ V G, Σ + Σ V G V†Σ]], less the poles of the bound states."""
        system, center, levels = self.system, self.system.center, self._levels
        sigma, identity = system.self_energy(z), np.eye(system.size)
        to_fields = sigma @ system.contacts + system.end_couplings
        from_fields = dagger(system.contacts) @ sigma + dagger(system.end_couplings)
        inverse = z[:, None, None] * identity - system.hamiltonian - dagger(system.contacts) @ sigma @ system.contacts
        green = np.linalg.inv(inverse)
        green = np.concatenate([green[..., :center], green @ from_fields], axis=2)
        found = np.concatenate([green[:, :center], to_fields @ green], axis=1)
        found[:, center:, center:] += sigma
        bound = np.hstack([levels.amplitudes[:, :center], system.full_fields(levels)])
        return found - (bound.T / (z[:, None, None] - levels.energies)) @ bound.conj()


def lowest_energy(system: OpenSystem) -> float:
    """The distance from `mu` to the nearest continuum."""
    return min((-high for _, high in system.intervals(in_continuum=True)), default=system.nambu.unit)


def _frequencies(system: OpenSystem, levels: States) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, " n"]]:
    """Positive frequencies and weights for T Σ_n, or for ∫ dω / 2π at T = 0.

    They start as Matsubara's, and then spread out exponentially, where the sum has become an integral.
    """
    gap, temperature, unit = lowest_energy(system), system.nambu.temperature, system.nambu.unit
    has_low_level = (np.abs(levels.energies) < _BESIDE_LEVEL * unit).any()
    scale = max(gap, _BESIDE_LEVEL * unit if has_low_level else _LOWEST * system.resolution)
    if scale > _FROZEN * temperature:
        temperature = 0.0
    else:
        scale = _MATSUBARA * temperature
    n = 0.5 + np.arange(np.log(_HIGHEST * max(system.fastest, unit, temperature) / scale) / _GROWTH)
    frequencies = 2 * np.pi * temperature * n + scale * np.sinh(_GROWTH * n)
    return frequencies, temperature + scale * _GROWTH * np.cosh(_GROWTH * n) / (2 * np.pi)
