import numpy as np
import pytest
from scipy.constants import physical_constants

import jaxbdg as jb
from jaxbdg.units import GHz, farad, fF, henry, meV, mK, nA, nH, ns, ohm, pF, pH, ps, ueV, uV


def test_the_units_give_the_tabulated_constants():
    codata = {name: values[0] for name, values in physical_constants.items()}
    assert 2 * uV / GHz == pytest.approx(1e-15 * codata["Josephson constant"], rel=1e-9)
    assert uV / np.pi / nA == pytest.approx(1e3 * codata["conductance quantum"], rel=1e-9)
    assert mK / meV == pytest.approx(codata["Boltzmann constant in eV/K"], rel=1e-9)
    assert 1 / (ueV * ps) == pytest.approx(1e18 * codata["reduced Planck constant in eV s"], rel=1e-9)
    assert jb.pulses.Sine(1.0, 5 * GHz)(0.05 * ns) == pytest.approx(1)  # a quarter of a period


def test_the_units_of_a_circuit():
    assert 2 * np.pi / ohm == pytest.approx(physical_constants["von Klitzing constant"][0], rel=1e-9)
    assert (1e3 * ohm * pF, nH / ohm) == pytest.approx((ns, ns))
    assert (1e15 * fF, 1e12 * pH) == pytest.approx((farad, henry))


def test_an_open_channel_of_aluminium_carries_44_nanoamperes():
    contact = jb.models.point_contact(1.0, gap=180 * ueV, phase=3.1)
    assert jb.equilibrium(contact).current["L"] / nA == pytest.approx(-43.8, abs=0.05)
