import numpy as np
import pytest

import jaxbdg as jb
from jaxbdg.models import point_contact


@pytest.mark.parametrize(("transmission", "temperature"), [(0.02, 0), (0.9, 0.2), (1, 0)])
def test_its_level_carries_the_whole_supercurrent(transmission, temperature):
    phases = np.array([0.4, 2.0, 3.1, 5.0])
    energies = 2 * np.sqrt(1 - transmission * np.sin(phases / 2) ** 2)
    polarisation = np.tanh(energies / (2 * temperature)) if temperature else 1
    expected = -2 * transmission * np.sin(phases) / energies * polarisation
    found = jb.analysis.current_phase(point_contact(transmission, gap=2, temperature=temperature), phases)
    np.testing.assert_allclose(found, expected, atol=1e-8)
    junction = point_contact(transmission, gap=2, temperature=temperature, phase=phases[1])
    np.testing.assert_allclose(jb.bound_states(junction).energies, [-energies[1], energies[1]], atol=1e-12)
    assert jb.equilibrium(junction).bound.current["L"] == pytest.approx(expected[1])
    assert jb.equilibrium(junction, filling={1: 0.5}).current["R"] == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize("options", [{"gap": (1, 0.6)}, {"dynes": 0.05, "temperature": 0.1}, {"gap": (0, 1)}])
def test_it_is_the_limit_of_a_wide_dot(options):
    ideal, wide = (point_contact(0.7, phase=2.5, gamma=gamma, **options) for gamma in (None, 1e6))
    np.testing.assert_allclose(jb.bound_states(ideal).energies, jb.bound_states(wide).energies, atol=1e-5)
    for found, expected in zip(*((state, state.bound) for state in map(jb.equilibrium, (ideal, wide)))):
        np.testing.assert_allclose(found.current["L"], expected.current["L"], atol=5e-5)
        np.testing.assert_allclose(found.density, expected.density, atol=5e-5)


def test_its_transmission_is_the_same_at_every_energy():
    matrices = jb.scattering_matrix(point_contact(0.35, gap=0), [0.0, 50.0])
    assert [one.transmission("R", "L") for one in matrices] == pytest.approx([0.35, 0.35])


def test_levels_at_zero_are_half_filled():
    junction = point_contact(1, phase=np.pi)
    assert jb.bound_states(junction).energies.tolist() == [0, 0] and jb.equilibrium(junction).current["L"] == 0
    assert jb.equilibrium(junction, filling={0: 1}).current["L"] == pytest.approx(1)


def test_time_needs_a_width():
    for function in (jb.simulate, jb.prepare, jb.green_functions):
        with pytest.raises(ValueError, match="give it a width.*gamma"):
            function(point_contact(0.5), [1.0], bias={"L": 1.0})
    with pytest.raises(ValueError, match="transmission must be at most 1"):
        point_contact(1.2)
