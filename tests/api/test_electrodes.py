"""Where a lead ends and the center begins is a convention, which must not show once the electrode is named."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from referees.finite import Finite

import jaxbdg as jb

TIMES = [0.7, 2.0, 4.0]
PULSE = jb.pulses.Sine(0.4, 1.3) + 0.3


def junction(cells, p_wave=False, **options):
    """A dot, site 0, between a superconductor "A" and one "S" of which so many cells lie in the center."""
    n, gap = 1 + cells, 0.8 * np.exp(0.7j)
    hamiltonian = np.diag([0.3] + [0.0] * cells) - 1.5 * (np.eye(n, k=1) + np.eye(n, k=-1))
    first, last = -1.5 * np.eye(n)[:1], -1.5 * np.eye(n)[-1:]
    if p_wave:
        pairing, last_gap = gap * (np.eye(n, k=1) - np.eye(n, k=-1)), -gap * np.eye(n)[-1:]
        leads = {
            "A": jb.Lead(0, -1.5, 0, first, hopping_gap=0.5),
            "S": jb.Lead(0, -1.5, 0, last, hopping_gap=gap, coupling_gap=last_gap),
        }
    else:
        pairing, leads = [0] + [gap] * cells, {"A": jb.Lead(0, -1.5, 0.5, first), "S": jb.Lead(0, -1.5, gap, last)}
    options = {"electrodes": {"S": range(1, n)}, "temperature": 0.1} | options
    return jb.Junction(hamiltonian, leads, pairing=pairing, form="general" if p_wave else "singlet", **options)


@pytest.mark.parametrize(("p_wave", "method"), [(False, "contour"), (False, "states"), (True, "contour")])
def test_cells_of_a_biased_superconductor_may_lie_in_the_center(p_wave, method):
    drive = {"bias": {"S": PULSE}, "gate": {0: jb.pulses.Sine(0.3, 0.8)}}
    expected = Finite(junction(0, p_wave), 70, **drive).solve(TIMES)
    result = jb.simulate(junction(2, p_wave), TIMES, **drive, method=method)
    assert np.ptp(expected["current"][:, 1]) > 0.05
    np.testing.assert_allclose(np.transpose([result.current[name] for name in "AS"]), expected["current"], atol=8e-4)
    np.testing.assert_allclose(result.density[:, 0], expected["density"][:, 0], atol=1e-3)


def test_the_pair_amplitude_of_an_electrode_turns_with_its_lead():
    leads = {"S": jb.Lead(0, -1.5, 1.0, -1.5)}
    alone = jb.Junction(0.0, leads, pairing=1.0, electrodes={"S": 0})
    result = jb.simulate(alone, [0, *TIMES], bias={"S": 0.5}, interaction=jb.Hubbard(-0.5))
    turned = np.asarray(result.pairing)[0, 0] * np.exp(-1j * np.array([0, *TIMES]))
    np.testing.assert_allclose(result.pairing[:, 0], turned, atol=1e-3)
    lesser = jb.green_functions(alone, [0.0, 2.0], bias={"S": 0.5}).lesser
    assert lesser[1, 1, 0, 1] == pytest.approx(lesser[0, 0, 0, 1] * np.exp(-2j), abs=1e-3)


def test_a_lead_that_also_bypasses_its_electrode_conserves_charge():
    leads = {"S": jb.Lead(0, -1.5, 1.0, [[-0.6, -1.5]])}
    bypassed = jb.Junction([[0.3, -1j], [1j, 0]], leads, pairing=[0, 1], electrodes={"S": [1]})
    times = np.linspace(0, 2, 81)
    result = jb.simulate(bypassed, times, bias={"S": PULSE}, tolerance=1e-4)
    assert np.ptp(result.density[:, 0]) > 0.03
    np.testing.assert_allclose(np.gradient(result.density[:, 0], times)[1:-1], result.current["S"][1:-1], atol=2e-3)


@pytest.mark.parametrize("p_wave", [False, True])
def test_an_electrode_shares_the_phase(p_wave):
    found, expected = (jb.analysis.current_phase(junction(cells, p_wave), [0.5, 2.0], lead="S") for cells in (2, 0))
    assert np.abs(expected).min() > 0.01
    np.testing.assert_allclose(found, expected, atol=2e-6)


@pytest.mark.parametrize("probe", [jb.Lead(0, -1, 0, [[-0.7]]), jb.WideBandLead(0.9, 0, 0)])
def test_what_another_lead_sends_into_an_electrode_is_part_of_its_current(probe):
    touched = jb.Junction(0, {"N": probe, "S": jb.Lead(0, -1, 0.3, -1)}, pairing=0.3, electrodes={"S": [0]})
    for found in (jb.steady_state(touched, bias={"N": 0.2}), jb.simulate(touched, [2.0], bias={"N": 0.2})):
        assert found.current["N"] > 0.03
        np.testing.assert_allclose(found.current["S"], -found.current["N"], atol=1e-12)


def test_a_jump_of_an_electrode_s_phase_turns_the_contact_of_a_lead_on_it_at_once():
    leads = {"A": jb.Lead(0, -1, 0.5, -0.7), "S": jb.Lead(0, -1, 0.5, -1)}
    touched = jb.Junction(0, leads, pairing=0.5, electrodes={"S": [0], "A": []})
    own, opposite = (jb.simulate(touched, [0, 0.5], phase=one).current["A"] for one in ({"A": 1.0}, {"S": -1.0}))
    assert abs(own[0]) > 0.1
    np.testing.assert_allclose(opposite, own, atol=1e-3)


def test_pairing_between_two_electrodes_carries_no_current():
    leads = {"A": jb.Lead(0, -1, 0.5j, [[-1, 0]]), "S": jb.Lead(0, -1, 0.5, [[0, -1]])}
    pairing = [[0.5j, -0.3], [-0.3, 0.5]]
    joined = jb.Junction([[0.2, -0.6], [-0.6, 0]], leads, pairing=pairing, electrodes={"A": [0], "S": [1]})
    state = jb.equilibrium(joined)
    assert [state.current["A"], -state.current["S"]] == pytest.approx([float(state.bond_current(0, 1))] * 2)


_TURNING = {
    "simulate": lambda one: jb.simulate(one, [0.1], bias={"S": 0.1}),
    "prepare": lambda one: jb.prepare(one, [0.1], phase={"S": 0.1}),
    "green_functions": lambda one: jb.green_functions(one, [0.1], bias={"S": 0.1}),
    "steady_state": lambda one: jb.steady_state(one, bias={"S": 0.1}),
    "iv_curve": lambda one: jb.analysis.iv_curve(one, [0.1], lead="S"),
    "current_phase": lambda one: jb.analysis.current_phase(one, [0.1], lead="S"),
}


@pytest.mark.filterwarnings("error:.*electrodes=")
@pytest.mark.parametrize("named", [None, {"S": [2]}])
@pytest.mark.parametrize("entry", _TURNING)
def test_whatever_turns_a_lead_beside_unnamed_sites_of_its_gap_warns(entry, named):
    with pytest.raises(UserWarning, match=r"lead 'S' touches the sites \[\d\].*electrodes="):
        _TURNING[entry](junction(2, electrodes=named))


def test_an_empty_electrode_turns_that_warning_off():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for entry in ("simulate", "current_phase"):
            _TURNING[entry](junction(2, electrodes={"S": []}))


@pytest.mark.parametrize(
    ("electrodes", "message"),
    [({"X": [1]}, "unknown lead 'X'"), ({"S": [3]}, "site 3 is out of range"), ({"S": [1], "A": [1]}, "in both")],
)
def test_what_is_refused(electrodes, message):
    with pytest.raises(ValueError, match=f"electrodes.*{message}"):
        replace(junction(2), electrodes=electrodes)
