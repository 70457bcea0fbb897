import numpy as np
import pytest
import scipy.linalg
from referees.finite import Finite, fermi_function

import jaxbdg as jb
from jaxbdg.pulses import Gaussian, Sine

JUNCTION = jb.models.dot(level=0.2, phase=1.5, lead_hopping=2, temperature=0.1)


@pytest.mark.slow
def test_occupations_are_the_projections_on_the_bound_states_of_a_finite_system():
    drive = {"bias": {"L": Sine(0.5, 0.9)}, "gate": {0: Gaussian(0.8, 2, 0.7)}}
    result = jb.simulate(JUNCTION, [0, 4.0], **drive, occupations=True, tolerance=1e-4)

    finite = Finite(JUNCTION, 45, **drive)
    energies, vectors = np.linalg.eigh(finite.at_rest().toarray())
    vectors = vectors[:, np.abs(energies) < 0.9]
    for t in np.arange(3.99, 0, -0.02):  # backwards, with the exponential midpoint rule
        hamiltonian = finite.leads.toarray()
        hamiltonian[:6, :6] += finite.local(finite.center(t), np.array([0.5 / 0.9 * (1 - np.cos(0.9 * t)), 0]))
        vectors = scipy.linalg.expm(0.02j * hamiltonian) @ vectors
    expected = np.diag(vectors.conj().T @ fermi_function(finite.at_rest(), 0.1, vectors)).real
    np.testing.assert_allclose(
        result.occupations[0], 1 / (1 + np.exp(jb.bound_states(JUNCTION).energies / 0.1)), atol=1e-5
    )
    np.testing.assert_allclose(result.occupations[1], expected, atol=2e-4)
    assert abs(expected[0] - result.occupations[0, 0]) > 0.05


def test_an_excited_and_a_poisoned_junction():
    junction = jb.models.dot(phase=1.5)
    ground, excited, poisoned = (jb.equilibrium(junction, filling={1: f}) for f in (0, 1, 0.5))
    levels = [jb.bound_states(jb.models.dot(phase=1.5 + d)).energies[0] for d in (-1e-4, 1e-4)]
    assert abs(ground.bound.current["L"]) == pytest.approx((levels[1] - levels[0]) / 1e-4, abs=1e-6)
    assert excited.bound.current["L"] == pytest.approx(-float(ground.bound.current["L"]))
    assert poisoned.current["L"] == pytest.approx(float(ground.continuum.current["L"]), abs=1e-6)
