"""Sums on the imaginary axis against integrals over real energies."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import expit

import jaxbdg as jb
from jaxbdg.stationary.bound import find_bound
from jaxbdg.stationary.open_system import OpenSystem
from jaxbdg.stationary.thermal import Continuum
from jaxbdg.system.nambu import to_nambu


@pytest.mark.parametrize("temperature", [0.0, 1e-3, 0.1, 30.0])
@pytest.mark.parametrize("seed", range(3))
def test_the_correlation_of_a_level_in_a_wide_band(seed, temperature):
    level, gamma, energy, height = np.random.default_rng(seed).uniform([-1, 0.1, -2, 0.05], [1, 2, 2, 1])
    junction = jb.Junction([[level]], {"L": jb.WideBandLead(gamma, 0.0, 0)}, temperature=temperature)
    system, z = OpenSystem(to_nambu(junction)), energy + 1j * height
    continuum = Continuum(system, find_bound(system).mirrored)

    def integral(kernel):
        def integrand(e):
            filled = expit(-e / temperature) if temperature else e < 0
            return filled * kernel(e) * gamma / (2 * np.pi) / ((e - level) ** 2 + gamma**2 / 4)

        edges = [-np.inf, -5, -0.05, 0, 0.05, 5, np.inf]
        return sum(quad(integrand, a, b, epsabs=1e-12, complex_func=True)[0] for a, b in zip(edges, edges[1:]))

    found = continuum.correlation(np.array([z]), ceiling=np.inf)[0, 0, 0]
    assert found == pytest.approx(integral(lambda e: 1 / (z - e)), abs=1e-8)
    assert continuum.at_equal_times()[0, 0] + 0.5 == pytest.approx(integral(lambda e: 1), abs=1e-8)
