import math
import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from referees import closed_forms, random_junctions
from referees.finite import Finite, true_error
from referees.split_step import SplitStep
from scipy.integrate import cumulative_trapezoid

import jaxbdg as jb
from jaxbdg.pulses import Gaussian, Ramp, Sine, Step
from jaxbdg.transient import layout

NARROW = jb.models.dot(level=0.2, phase=1.0, lead_hopping=2.0, temperature=0.1)
QUICK_SEEDS, SEEDS = (2,), int(os.environ.get("JUNCTIONS", "20"))
BOTH = pytest.mark.parametrize("method", ["contour", "states"])


@pytest.mark.parametrize(
    "seed", [k if k in QUICK_SEEDS else pytest.param(k, marks=pytest.mark.slow) for k in range(SEEDS)]
)
def test_random_junctions_keep_the_tolerance_and_know_their_error(seed):
    junction, times, drive, breaks = random_junctions.case(seed)
    tolerance = random_junctions.tolerance(seed)
    result = jb.simulate(junction, times, **drive, tolerance=tolerance, method="states" if seed % 3 == 1 else "contour")
    for expected in random_junctions.solutions(junction, times, drive, breaks):
        error = true_error(result, expected, result.settings["energy_scale"]) - random_junctions.doubt(junction)
        if (error <= np.minimum(tolerance, 3 * result.error)).all():
            return
    pytest.fail(f"The error is {error}, and the estimate {result.error}.")


def test_the_two_referees_agree():
    junction, times, drive, breaks = random_junctions.case(5)
    first, second = SplitStep(junction, times[:3], **drive, breaks=breaks), Finite(junction, 60, **drive, breaks=breaks)
    for found, expected in zip(first.solve().values(), second.solve(times[:3]).values(), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-7, rtol=0)


def test_a_bias_lowers_the_phase_by_twice_its_area():
    pulse = Gaussian(np.pi / 4 / np.sqrt(2 * np.pi) / 3, 12.0, 3.0)
    current = jb.simulate(jb.models.dot(), [25.0], bias={"L": pulse}, tolerance=1e-2).current["L"][0]
    assert current == pytest.approx(float(jb.equilibrium(jb.models.dot(phase=-np.pi / 2)).current["L"]), abs=0.02)
    assert abs(current) > 0.1


def test_the_wide_band_follows_the_reference_curves(reference):
    for case in reference["wide_band"]:
        step = case["bias"]["L"][0]
        result = jb.simulate(
            jb.models.dot(), case["times"], bias={"L": Step(step["amplitude"], 0, step.get("stop", np.inf))}
        )
        np.testing.assert_allclose(result.current["L"], case["expected"]["current"]["L"], atol=1e-3, rtol=0)


@pytest.mark.parametrize(("stop", "tolerance"), [(np.inf, 2e-5), (4.3, 1e-3)])
@BOTH
def test_a_normal_dot_follows_jauho_wingreen_and_meir(stop, tolerance, method):
    times = np.array([0, 0.003, 0.05, 0.3, 1, 2.5, 4.29, 4.31, 4.4, 4.7, 5.3, 7, 10])
    junction = jb.models.dot(level=0.5, gamma=(1.0, 0.6), gap=0)
    result = jb.simulate(junction, times, bias={"L": Step(2.0, 0, stop)}, tolerance=tolerance, method=method)
    expected = closed_forms.normal_dot(times, 0.5, (1.0, 0.6), 2.0, stop)
    error = np.abs([result.current["L"], result.density[:, 0]] - expected).max(axis=0)
    assert error.max() < tolerance and (error < 3 * result.error + 1e-6).all()


def test_halving_the_step_quarters_the_error():
    times, bias = [2.0, 4.0], {"L": Sine(1.0, 1.0)}
    expected = Finite(NARROW, 100, bias=bias).solve(times)
    errors = []
    for step in (0.1, 0.05, 0.025):
        with pytest.warns(jb.AccuracyWarning, match="estimated error reaches .* Make time_step smaller"):
            result = jb.simulate(NARROW, times, bias=bias, time_step=step, extrapolate=False, tolerance=1e-5)
        errors.append(true_error(result, expected).max())
        assert errors[-1] == pytest.approx(float(result.error.max()), rel=0.6)
    np.testing.assert_allclose(np.divide(errors[:-1], errors[1:]), 4, rtol=0.05)


@pytest.mark.parametrize("phase", [0, np.pi / 2])
@BOTH
def test_without_a_drive_everything_stays_put(phase, method):
    junction = jb.models.dot(level=0.2, phase=phase)
    result, state = jb.simulate(junction, np.linspace(0, 20, 41), method=method), jb.equilibrium(junction)
    for part, at_rest in ((result, state), (result.bound, state.bound), (result.continuum, state.continuum)):
        for name in ("current", "density", "pairing"):
            for values, value in zip(*(jax.tree.leaves(getattr(one, name)) for one in (part, at_rest))):
                assert np.abs(np.diff(values, axis=0)).sum(axis=0).max() < 1e-10
                np.testing.assert_allclose(values[0], value, atol=1e-3)


def test_charge_obeys_the_continuity_equation_on_every_site_and_in_every_part():
    times = np.linspace(0, 6, 601)
    drive = {"bias": {"L": Ramp(1.0, 2.0)}, "gate": {1: Sine(0.5, 1.0)}}
    result = jb.simulate(jb.models.chain(2, phase=1, lead_hopping=2), times, **drive, tolerance=1e-4)
    for part in (result, result.bound, result.continuum):
        flows = np.transpose([part.current["L"] - part.bond_current(0, 1), part.current["R"] - part.bond_current(1, 0)])
        change = part.density[1:] - part.density[:1]
        assert np.abs(change).max() > 0.05
        np.testing.assert_allclose(change, cumulative_trapezoid(flows, times, axis=0), atol=1e-4)


@BOTH
def test_a_band_of_a_thousand_gaps_is_the_wide_band_at_about_its_cost(method):
    times = np.linspace(0, 20, 21)
    wide, real = (
        jb.simulate(jb.models.dot(lead_hopping=t), times, bias={"L": 1.0}, method=method) for t in (None, 1000)
    )
    np.testing.assert_allclose(real.current["L"], wide.current["L"], atol=2e-3)
    work = [
        sum(s["rows"] * s["steps"] for s in one.settings["stages"]) * max(one.settings["poles"]) for one in (wide, real)
    ]
    assert work[1] < 2.5 * work[0]


def test_a_kick_shorter_than_a_step_has_its_full_effect():
    kick = Gaussian(1.5 / np.sqrt(2 * np.pi) / 0.01, 1.03, 0.01)
    for drive in ({"gate": {0: kick}}, {"terms": [([[1]], kick)]}):
        expected = Finite(NARROW, 60, **drive, breaks=kick.knots()).solve([2.0, 3.0])
        assert true_error(jb.simulate(NARROW, [2.0, 3.0], **drive), expected).max() < 1e-3


def test_plain_python_functions_and_uneven_late_times():
    times = jnp.array([2.5, 2.5, 2.51, 4])
    bias = {"L": lambda t: math.sin(t) if t < 2 else 0}
    expected = Finite(NARROW, 60, bias=bias, breaks=[2]).solve(np.asarray(times))
    assert true_error(jb.simulate(NARROW, times, bias=bias), expected).max() < 1e-3


def test_the_time_zero_alone_is_the_equilibrium():
    result = jb.simulate(NARROW, [0], bias={"L": 1})
    assert true_error(result, Finite(NARROW, 100).solve([0.0])).max() < 1e-4


@BOTH
def test_a_junction_without_leads_makes_rabi_oscillations(method):
    times = np.linspace(0, 5, 11)
    result = jb.simulate(jb.Junction([[-1, 0], [0, 1]], {}), times, terms=[([[1, 1], [1, -1]], 1.0)], method=method)
    np.testing.assert_allclose(result.density[:, 1], 2 * np.sin(times) ** 2, atol=1e-3)


def test_the_banded_engine_for_large_centers(monkeypatch):
    monkeypatch.setattr(layout, "_LARGEST_DENSE", 8)
    junction = jb.models.chain(15, gamma=2, phase=1, lead_hopping=2, temperature=0.2)
    drive = {"bias": {"L": Step(0.7)}, "gate": {7: Sine(0.5, 1)}, "pairing": {3: Ramp(0.3j, 1)}}
    result = jb.simulate(junction, [1.0, 3.0], **drive, method="states")
    assert true_error(result, Finite(junction, 60, **drive).solve([1.0, 3.0])).max() < 1e-3


def test_a_limit_that_stops_the_refinement_is_a_warning_with_the_figure_reached():
    with pytest.warns(jb.AccuracyWarning, match=r"error reaches \d.\de-0\d.*tolerance 1e-05.*Raise max_steps"):
        result = jb.simulate(NARROW, [4.0], bias={"L": 1.0}, tolerance=1e-5, max_steps=50)
    assert 1e-5 < result.error[0] < 1e-2


def test_too_few_states_are_a_warning():
    with pytest.warns(jb.AccuracyWarning, match="states"):
        result = jb.simulate(NARROW, [4.0], bias={"L": 1.0}, states=30)
    assert result.settings["stages"][0]["rows"] == pytest.approx(30, abs=8)


@BOTH
def test_single_precision(method):
    times, bias = np.linspace(0, 10, 21), {"L": Sine(1.0, 1.0)}
    double, single = (
        jb.simulate(NARROW, times, bias=bias, precision=one, method=method) for one in ("double", "single")
    )
    assert 1e-9 < np.abs(single.current["L"] - double.current["L"]).max() < 2e-5
