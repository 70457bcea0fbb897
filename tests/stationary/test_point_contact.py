from dataclasses import replace

import numpy as np
import pytest
from referees import closed_forms
from scipy.integrate import quad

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


def with_left_lead(junction, **changes):
    return replace(junction, leads={**junction.leads, "L": replace(junction.leads["L"], **changes)})


@pytest.mark.parametrize(("transmission", "mu"), [(0.6, 0.5), (0.02, -1.7)])
def test_a_mu_of_its_own_draws_the_current_of_blonder_tinkham_and_klapwijk(transmission, mu):
    junction, barrier = with_left_lead(point_contact(transmission, gap=(0, 1)), mu=mu), np.sqrt(1 / transmission - 1)
    pieces = (0, min(abs(mu), 1)), (1, max(abs(mu), 1))
    expected = np.sign(mu) * sum(quad(closed_forms.btk_conductance, *one, (barrier,))[0] for one in pieces) / np.pi
    found = jb.equilibrium(junction), jb.steady_state(junction)
    assert [float(one.current["L"]) for one in found] == pytest.approx([expected] * 2, abs=1e-7)
    assert jb.analysis.current_phase(junction, 1.0, lead="R") == pytest.approx(-expected, abs=1e-7)


@pytest.mark.parametrize(
    ("changes", "dynes"), [({"temperature": 0.6}, 0), ({"temperature": 0.6}, (0.05, 0.2)), ({"gamma": 3}, 0)]
)
def test_a_lead_of_its_own_kind_has_the_limit_of_a_wide_dot_too(changes, dynes):
    options = {"gap": (0.6, 1), "phase": 2.0, "dynes": dynes}
    plain = point_contact(0.7, **options)
    wide = point_contact(0.7, gamma=1e4, **options)
    wide = with_left_lead(wide, **{name: value * (1e4 if name == "gamma" else 1) for name, value in changes.items()})
    found, expected = jb.equilibrium(with_left_lead(plain, **changes)), jb.equilibrium(wide, tolerance=1e-4)
    assert abs(found.current["L"] - jb.equilibrium(plain).current["L"]) > 5e-3
    np.testing.assert_allclose(
        [found.current["L"], *found.density], [expected.current["L"], *expected.density], atol=1e-3
    )


@pytest.mark.parametrize(
    "changes", [{"pairing": 0.3}, {"electrodes": {"L": [0]}}, {"leads": jb.models.dot(lead_hopping=2).leads}]
)
def test_what_its_closed_form_does_not_hold_is_refused(changes):
    with pytest.raises(ValueError, match=f"{next(iter(changes))}: an ideal point contact is one plain site.*gamma"):
        replace(point_contact(0.5), **changes)


@pytest.mark.parametrize("model", [point_contact, jb.models.chain, jb.models.kitaev, jb.models.rashba])
def test_each_lead_of_a_model_may_have_its_own_broadening(model):
    junction = model(1 if model is point_contact else 2, dynes=(0.01, 0.2))
    assert [lead.dynes for lead in junction.leads.values()] == [0.01, 0.2]
