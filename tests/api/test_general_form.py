"""Spinful and topological junctions."""

import dataclasses

import jax
import numpy as np
import pytest
import scipy.linalg
from referees.finite import Finite, true_error

import jaxbdg as jb
from jaxbdg.pulses import Ramp, Sine, Step

FLIP, X = np.array([[0, 1], [-1, 0]]), np.array([[0, 1], [1, 0]])
TIMES = np.linspace(0, 4, 9)


def wide_dot(field):
    leads = {"L": jb.WideBandLead(1.0, np.exp(1j), (0, 1)), "R": jb.WideBandLead(0.7, 0.8, (0, 1))}
    return jb.Junction(0.3 * np.eye(2) + field, leads, temperature=0.1, form="general")


@pytest.mark.slow
def test_a_spinful_junction_without_a_field_is_the_singlet_one():
    grids = {"time_step": 0.05, "cutoff": 100, "tolerance": 1e-9}
    singlet = jb.models.dot(level=0.3, gamma=(1, 0.7), gap=(1, 0.8), phase=1, temperature=0.1)
    with pytest.warns(jb.AccuracyWarning):  # the step is fixed, and the tolerance only tightens mesh and fit
        one, two = (jb.simulate(junction, TIMES, bias={"L": 1}, **grids) for junction in (singlet, wide_dot(0)))
    for a, b in ((one, two), (one.bound, two.bound)):
        np.testing.assert_allclose(b.current["L"], a.current["L"], atol=1e-10, rtol=0)
        np.testing.assert_allclose(b.density.sum(axis=1), a.density[:, 0], atol=1e-10, rtol=0)
        np.testing.assert_allclose(b.pair_amplitude(0, 1), a.pairing[:, 0], atol=1e-10, rtol=0)


@pytest.mark.slow
def test_a_rotation_of_all_spins_changes_nothing():
    turn = scipy.linalg.expm(0.7j * X + 0.4 * FLIP)
    results = []
    for u in (np.eye(2), turn):
        spin = u @ X @ u.conj().T
        results.append(
            jb.simulate(wide_dot(0.4 * spin), TIMES, bias={"L": 1}, operators={"spin": spin}, method="states")
        )
    assert np.abs(results[0].operators["spin"]).max() > 0.1
    for pick in (
        lambda r: r.current["L"],
        lambda r: r.operators["spin"],
        lambda r: r.pairing,
        lambda r: r.density.sum(1),
    ):
        np.testing.assert_allclose(*map(pick, results), atol=1e-6)


@pytest.mark.parametrize("zeeman", [(0.3, 0.2, 0.1), 1.6])
def test_a_rashba_wire_in_a_field_matches_finite_leads(zeeman):
    junction = jb.models.rashba(
        1, hopping=1.0, spin_orbit=1.2, zeeman=zeeman, mu=0.4, barrier=0.5, phase=1, temperature=0.1
    )
    drive = {"bias": {"L": Step(0.6)}, "gate": {0: Sine(0.4, 1.0)}, "pairing": {(0, 1): Ramp(0.2j, 2.0)}}
    spins = jb.models.spin_density(1, "y")
    result = jb.simulate(junction, [1.0, 4.0], **drive, operators={"spin": spins})
    expected = Finite(junction, 200, **drive, breaks=[2.0]).solve([1.0, 4.0])
    error = true_error(result, expected)
    assert error.max() < 1e-3 and (error < 3 * result.error).all()
    np.testing.assert_allclose(
        result.operators["spin"], np.einsum("sij,tji->ts", spins, expected["moments"]), atol=1e-3
    )


def normal_on_kitaev(mu, gap):
    leads = {"N": jb.Lead(0, -1, 0, -1), "K": jb.Lead(-mu, -1, 0, -1, hopping_gap=gap)}
    return jb.Junction(0, leads, form="general")


@pytest.mark.parametrize(("mu", "gap", "conductance"), [(0.3, 0.7, 1 / np.pi), (0.0, 1.0, 1 / np.pi), (3.0, 0.7, 0)])
def test_a_normal_lead_on_a_kitaev_lead(mu, gap, conductance):
    result = jb.simulate(normal_on_kitaev(mu, gap), [30.0], bias={"N": 0.05}, tolerance=1e-4)
    assert result.current["N"][0] / 0.05 == pytest.approx(conductance, abs=4e-3)


@pytest.mark.slow
def test_a_kitaev_junction_oscillates_at_the_bias_with_the_sign_of_its_parity():
    junction, bias = jb.models.kitaev(link=0.2, phase=np.pi), 0.1
    levels = jb.bound_states(junction).energies
    lower = len(levels) // 2 - 1
    assert levels[lower] == 0
    times = np.linspace(0, 2 * np.pi / bias, 65)
    even, odd = (jb.simulate(junction, times, bias={"L": bias}, filling={lower: f}, tolerance=3e-3) for f in (1, 0))
    harmonics = [np.fft.rfft(np.asarray(one.current["L"][:-1])) / 32 for one in (even, odd)]
    assert harmonics[0][1].real > 0.05 and abs(harmonics[0][1]) > 5 * abs(harmonics[0][2])
    assert harmonics[1][1] == pytest.approx(-harmonics[0][1], rel=0.05)


@pytest.mark.slow
def test_derivatives_of_a_kitaev_junction_match_finite_leads():
    junction = jb.models.kitaev(gap=0.6, mu=0.4, phase=1, temperature=0.2)
    solver = jb.prepare(junction, [3.0], bias={"L": 0.5})
    slope = jax.jit(jax.jacfwd(lambda u: solver(bias={"L": u}).current["L"][0]))(0.5)
    ends = [Finite(junction, 80, bias={"L": Step(u)}).solve([3.0])["current"][0, 0] for u in (0.499, 0.501)]
    assert slope == pytest.approx((ends[1] - ends[0]) / 0.002, abs=2e-3)


@pytest.mark.slow
def test_pairing_across_the_contact_matches_finite_leads():
    junction = jb.models.kitaev(gap=0.6, mu=0.4, phase=1, temperature=0.2)
    left = dataclasses.replace(junction.leads["L"], coupling_gap=[0.5j, 0])
    junction, bias = dataclasses.replace(junction, leads=junction.leads | {"L": left}), {"L": Step(0.5)}
    result = jb.simulate(junction, [3.0], bias=bias)
    assert true_error(result, Finite(junction, 80, bias=bias).solve([3.0]), 0.6).max() < 1e-3


@pytest.mark.parametrize("strength", [0.3, 0.8, 1.7])
def test_the_yu_shiba_rusinov_level(strength):
    gamma = 1e7
    impurity = jb.Junction(strength * gamma / 2 * X, {"S": jb.WideBandLead(gamma, 2.0, (0, 1))}, form="general")
    level = 2.0 * abs(1 - strength**2) / (1 + strength**2)
    np.testing.assert_allclose(jb.bound_states(impurity).energies, [-level, level], atol=1e-5)


@pytest.mark.slow
def test_one_wide_band_superconductor_may_cover_a_wire():
    wire, spins = jb.models.rashba(3, zeeman=0.4, mu=1.0).hamiltonian, [(0, 1), (2, 3), (4, 5)]
    probe = {"N": jb.WideBandLead(0.5, 0, (0, 1))}
    whole = jb.Junction(wire, probe | {"S": jb.WideBandLead(0.8, 1j, spins)}, mu=1.0, form="general")
    each = {f"S{k}": jb.WideBandLead(0.8, 1j, site) for k, site in enumerate(spins)}
    apart = dataclasses.replace(whole, leads=probe | each)
    for solve, allowed in (
        (lambda one: jb.steady_state(one, bias={"N": 0.4}), 2e-6),
        (lambda one: jb.simulate(one, [1.0, 2.0], bias={"N": Ramp(0.4, 1.0)}), 2e-3),
    ):
        found, expected = solve(whole), solve(apart)
        assert found.pairs == expected.pairs and np.abs(found.current["S"]).max() > 0.01
        np.testing.assert_allclose(found.current["S"], sum(expected.current[name] for name in each), atol=2 * allowed)
        np.testing.assert_allclose(found.pairing, expected.pairing, atol=allowed)
    andreev = [jb.scattering_matrix(one, 0.3).andreev("N", "N") for one in (whole, apart)]
    assert andreev[0] == pytest.approx(andreev[1])
    with pytest.raises(ValueError, match="site must be the pair of orbitals .* or a list of such pairs"):
        dataclasses.replace(whole, leads={"S": jb.WideBandLead(0.8, 1, (0, 1, 2))})
