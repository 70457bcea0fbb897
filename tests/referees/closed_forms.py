"""Textbook results."""

import numpy as np


def normal_dot(times, level, gammas, bias, stop=np.inf):
    """Current from the first lead and density, after Jauho, Wingreen and Meir, Phys. Rev. B 50, 5528 (1994).

    The first lead has the bias until `stop`. The amplitude obeys A' = i (E - level + U + iΓ/2) A - i.
    """
    nodes, weights = np.polynomial.legendre.leggauss(12)
    energies = (np.arange(-15000, 15000, 0.5)[:, None] + (nodes + 1) / 4).ravel()
    weights = np.tile(weights / 4, 60000) * -np.sign(energies) / 2  # f - 1/2
    weights *= np.exp(-((energies / 7000) ** 4))  # a hard cutoff would ring at the earliest times
    detuning = energies - level + 0.5j * sum(gammas)
    found = []
    for t in times:
        amplitude = 1 / detuning
        for shift, duration in ((bias, min(t, stop)), (0, max(t - stop, 0))):
            steady = 1 / (detuning + shift)
            amplitude = steady + (amplitude - steady) * np.exp(1j * (detuning + shift) * duration)
        excess = weights @ (gammas[0] * abs(amplitude) ** 2 + gammas[1] / abs(detuning) ** 2) / (2 * np.pi)
        found.append([-2 * gammas[0] * (excess + weights @ amplitude.imag / np.pi), 1 + 2 * excess])
    return np.transpose(found)


def andreev_probability(energy, level, normal_gamma, super_gamma, gap):
    """For a dot between a normal and a superconducting wide band, below the gap."""
    scale = super_gamma / 2 / np.sqrt(gap**2 - energy**2)
    diagonal = energy * (1 + scale) + 0.5j * normal_gamma
    return abs(normal_gamma * scale * gap / (diagonal**2 - level**2 - (scale * gap) ** 2)) ** 2


def btk_conductance(energy, barrier):
    """Blonder, Tinkham and Klapwijk, Phys. Rev. B 25, 4515 (1982), in units of the clean normal one, for a gap of 1."""
    strength = 1 + 2 * barrier**2
    if energy < 1:
        return 2 / (energy**2 + (1 - energy**2) * strength**2)
    return 2 * energy / (energy + strength * np.sqrt(energy**2 - 1))
