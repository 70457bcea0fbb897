import jax
import numpy as np
import pytest
from referees.finite import Finite

import jaxbdg as jb
from jaxbdg.models import dot, kitaev, point_contact


def damped_step(junction, gate, times, excess):
    """The density and the upper level's occupation after a step of the gate, between finite leads with baths.

    Each site of a lead has a flat bath of its own, so a state that it feeds at the energy E is G(E) applied to it.
    """
    finite, dynes = Finite(junction, cells=32), junction.leads["L"].dynes
    closed = finite.at_rest().toarray()
    in_leads, charge = np.arange(len(closed)) >= 2, np.diag(np.pad([1.0, -1.0], (0, len(closed) - 2)))
    levels = np.linalg.eigh(closed)[1][:, len(closed) // 2 - 1 : len(closed) // 2 + 1]
    before = closed - 1j * dynes * np.diag(in_leads)
    poles, vectors = np.linalg.eig(before + gate * charge)
    bras = np.stack([np.eye(len(closed))[0], levels[:, 1].conj()])
    evolved = (bras @ vectors)[None] * np.exp(-1j * np.outer(times, poles))[:, None] @ np.linalg.inv(vectors)
    found = excess * np.abs(evolved @ levels) ** 2 @ [-1, 1]
    angles = np.pi * ((np.arange(500) + 0.5) / 500 - 0.5)
    for energy, weight in zip(3 * np.tan(angles), 3 * np.pi / 500 / np.cos(angles) ** 2):
        old, new = (np.linalg.inv(energy * np.eye(len(closed)) - before - one * charge) for one in (0, gate))
        states = np.exp(-1j * energy * times)[:, None, None] * (bras @ new)[None] + evolved @ (old - new)
        filled = (1 - np.tanh(energy / (2 * junction.temperature))) / 2
        found += weight * filled * dynes / np.pi * np.abs(states) ** 2 @ in_leads
    return 2 * found[:, 0], found[:, 1]


@pytest.mark.slow
def test_a_driven_level_relaxes_as_between_finite_leads_with_baths():
    junction, times = dot(level=0.2, phase=2, lead_hopping=1, temperature=0.1, dynes=0.2), np.array([0, 1, 3, 8.0])
    density, occupation = damped_step(junction, 0.5, times, excess=0.6)
    result = jb.simulate(junction, times, gate={0: 0.5}, filling={1: occupation[0]}, occupations=True, tolerance=1e-4)
    np.testing.assert_allclose(result.occupations[:, 1], occupation, atol=1e-4)
    np.testing.assert_allclose(result.density[:, 0], density, atol=1e-4)
    for method in ("contour", "states"):
        result = jb.simulate(junction, times, gate={0: 0.5}, method=method, tolerance=1e-4)
        np.testing.assert_allclose(result.density[:, 0], damped_step(junction, 0.5, times, excess=0)[0], atol=1e-4)


@pytest.mark.slow
def test_an_excited_qubit_relaxes_by_its_weight_in_the_leads():
    junction, times = dot(level=0.2, phase=2, dynes=0.01), np.array([0, 30, 100.0])
    rate = 2 * 0.01 * (1 - jb.bound_states(junction).central_weight[1])
    result = jb.simulate(junction, times, filling={1: 1}, occupations=True)
    np.testing.assert_allclose(result.occupations[:, 1], np.exp(-rate * times), atol=5e-3)  # it ends at 0.005
    assert result.current["L"][0] == pytest.approx(
        float(jb.equilibrium(junction, filling={1: 1}).current["L"]), abs=1e-6
    )


@pytest.mark.slow
def test_damped_occupations_have_gradients():
    solver = jb.prepare(dot(phase=2, dynes=0.05), [5.0], gate={0: 0.5}, filling={1: 0.8}, occupations=True)

    def upper(gate):
        return solver(gate={0: gate}).occupations[0, 1]

    assert jax.grad(upper)(0.4) == pytest.approx(float((upper(0.401) - upper(0.399)) / 0.002), abs=1e-5)


@pytest.mark.slow
def test_damped_majorana_modes_in_both_methods_and_in_the_steady_state():
    junction, times, drive = kitaev(gap=0.4, phase=1, dynes=0.15), [3.0, 60.0], {"bias": {"L": 0.5}}
    found = [jb.simulate(junction, times, **drive, method=one).current["L"] for one in ("contour", "states")]
    np.testing.assert_allclose(*found, atol=5e-4)
    assert found[0][1] == pytest.approx(float(jb.steady_state(junction, **drive).at(60.0).current["L"]), abs=4e-4)


@pytest.mark.parametrize("energy", [0.3, 1.1])
def test_a_tunnel_probe_sees_the_density_of_states_of_dynes(energy):
    matrix = jb.scattering_matrix(point_contact(1e-6, gap=(0, 1), dynes=0.05), energy)
    conductance = 1 - matrix.transmission("L", "L") + matrix.andreev("L", "L")
    assert conductance / 1e-6 == pytest.approx(((energy + 0.05j) / np.sqrt((energy + 0.05j) ** 2 - 1)).real, rel=1e-4)
    with pytest.raises(ValueError, match="'R' has no waves, because of its dynes"):
        matrix.transmission("R", "L")


def test_the_supercurrent():
    """From a separate Matsubara sum."""
    leads = {"L": jb.WideBandLead(1, 1, 0, dynes=0.001), "R": jb.WideBandLead(0.7, 0.9, 0, dynes=0.001)}
    assert jb.analysis.current_phase(jb.Junction(0.3, leads), 2.0) == pytest.approx(-0.24695553, abs=1e-7)


def test_what_cannot_name_damped_levels_is_refused():
    junction = dot(dynes=0.01)
    with pytest.raises(ValueError, match="need method='contour'"):
        jb.simulate(junction, [1.0], occupations=True, method="states")
    with pytest.raises(ValueError, match="dynes must be 0 or more"):
        dot(dynes=-1)
