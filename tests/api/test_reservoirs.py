"""Leads with a chemical potential and a temperature of their own, against integrals over closed forms."""

import numpy as np
import pytest
from referees import closed_forms
from scipy.integrate import quad
from scipy.special import expit

import jaxbdg as jb


def filled(energy, mu, temperature):
    return expit((mu - energy) / temperature) if temperature else float(energy < mu)


@pytest.mark.parametrize(
    ("left", "right"), [((0.5, 0.02), (0.1, 0.02)), ((0.7, 0.0), (-0.4, 0.0)), ((0.1, 0.4), (0.1, 0.0))]
)
def test_they_carry_the_current_of_landauer_from_the_start(left, right):
    leads = {name: jb.Lead(0, -1, 0, -1, mu=mu, temperature=t) for name, (mu, t) in zip("LR", (left, right))}
    junction = jb.Junction(1.2, leads, mu=0.1)

    def integrand(e):
        return (4 - e**2) / (4 - e**2 + 1.2**2) * (filled(e, *left) - filled(e, *right)) / np.pi

    expected = quad(integrand, -2, 2, points=[left[0], right[0]])[0]
    assert abs(expected) > 1e-3
    assert jb.equilibrium(junction).current["L"] == pytest.approx(expected, abs=1e-6)
    np.testing.assert_allclose(jb.simulate(junction, [0.0, 3.0]).current["R"], -expected, atol=2e-4)


def test_a_bias_that_levels_the_fermi_energies_stops_the_current():
    leads = {"L": jb.WideBandLead(1.0, 0, 0, mu=0.6), "R": jb.WideBandLead(1.0, 0, 0)}
    current = jb.simulate(jb.Junction(0.0, leads), [0.0, 12.0], bias={"L": -0.6}).current["L"]
    np.testing.assert_allclose(current, [np.arctan(0.6) / np.pi, 0], atol=1e-3)


def test_andreev_reflection_follows_blonder_tinkham_and_klapwijk():
    gamma, barrier = 2e4, 0.5
    leads = {"N": jb.WideBandLead(gamma, 0, 0, mu=-0.7), "S": jb.WideBandLead(gamma, 1.0, 0)}
    expected = -quad(closed_forms.btk_conductance, 0, 0.7, args=(barrier,))[0] / np.pi
    assert jb.equilibrium(jb.Junction(barrier * gamma, leads)).current["N"] == pytest.approx(expected, abs=1e-4)


def test_what_is_refused():
    with pytest.raises(ValueError, match=r"leads\['S'\].mu is 0.2, but a superconductor's"):
        jb.Junction(0, {"S": jb.Lead(0, -1, 0.5, -1, mu=0.2)})
    with pytest.raises(ValueError, match="temperature must be 0 or more"):
        jb.WideBandLead(1, 0, 0, temperature=-1)
    with pytest.raises(ValueError, match="of its own needs method='states'"):
        jb.simulate(jb.Junction(0, {"N": jb.Lead(0, -1, 0, -1, mu=0.2)}), [1.0], method="contour")
