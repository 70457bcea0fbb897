"""Small mean currents are right in proportion, their estimates hold, and no level is lost.

STEADY_STATES=200 compares that many random ones with the referees, among the slow tests.
"""

import os

import numpy as np
import pytest
from referees import floquet, ladder
from scipy.special import ellipe, ellipk, jv

import jaxbdg as jb
from jaxbdg.analysis import iv_curve
from jaxbdg.models import dot, point_contact
from jaxbdg.periodic import state
from jaxbdg.periodic.ladder import plan

slow = pytest.mark.slow


def golden_rule(transmission, bias):
    """The current of a tunnel junction above twice the gap of 1, at zero temperature."""
    m = 1 - 4 / bias**2
    return transmission / np.pi * (bias * ellipe(m) - 2 * ellipk(m) / bias)


def test_the_referee_gives_the_golden_rule_and_ohms_law():
    assert ladder.current(1e-5, 2.55) == pytest.approx(golden_rule(1e-5, 2.55), rel=1e-4)
    assert ladder.current(0.7, 0.8, gaps=(1e-9, 1e-9)) == pytest.approx(0.7 * 0.8 / np.pi, rel=1e-7)


def test_a_tunnel_junction_follows_the_golden_rule():
    biases = np.array([2.5, 2.55, 3.55])
    np.testing.assert_allclose(iv_curve(point_contact(1e-5), biases).current, golden_rule(1e-5, biases), rtol=1e-3)


def test_a_gap_edge_inside_a_panel_counts_as_error(monkeypatch):
    """From the sidebands with an absolute tolerance alone, this current is a sixth too small. Its error tells."""
    monkeypatch.setattr(state.SteadyPlan, "_allowed", lambda self, *_, **__: self.tolerance)
    monkeypatch.setattr(plan, "serves", lambda *_: False)
    rough = jb.steady_state(point_contact(1e-4), bias={"L": 2.55}, tolerance=1e-3)
    assert 1e-9 < abs(rough.current["L"] - golden_rule(1e-4, 2.55)) <= rough.error


def random_case(seed):
    """A junction, a bias, and the referee's current with its own error. Contacts, dots and barriers take turns."""
    rng = np.random.default_rng(seed)
    gaps = np.array([rng.choice([1, 0.6]), 1.0]) * (0.3 if seed % 4 == 3 else 1)
    leads = {"temperature": rng.choice([0, 0, 0.1]) * gaps[1], "dynes": rng.choice([0, 0, 1e-3])}
    if seed % 3:
        bias = rng.uniform(0.4, 3.6) * gaps[1]
    else:  # next to a step of the subgap structure
        bias = sum(gaps) / rng.integers(1, 5) * (1 + rng.choice([-1, 1]) * 10 ** rng.uniform(-6, -2))
    if seed % 4 < 2:
        transmission = 10 ** rng.uniform(-6, 0) if seed % 2 else rng.uniform()
        return (
            point_contact(transmission, gap=gaps, **leads),
            bias,
            ladder.current(transmission, bias, gaps, **leads),
            0,
        )
    if seed % 4 == 2:
        junction = dot(level=rng.uniform(-1, 1), gamma=10 ** rng.uniform(-0.7, 0.4, 2), gap=gaps, **leads)
    else:  # it binds a level outside the band
        chains = {name: jb.Lead(0, -1, gap, [[-1]], dynes=leads["dynes"]) for name, gap in zip("LR", gaps)}
        junction = jb.Junction(rng.choice([-1, 1]) * rng.uniform(1, 3), chains, temperature=leads["temperature"])
    (expected,) = floquet.harmonics(junction, bias, {"L": lambda t: bias * t}, accuracy=1e-9)
    return junction, bias, expected.real, 1e-8


@pytest.mark.parametrize(
    "seed",
    [pytest.param(seed, marks=[slow] * (seed > 1)) for seed in range(int(os.environ.get("STEADY_STATES", "10")))],
)
def test_random_steady_states_are_right_in_proportion_and_within_their_error(seed):
    junction, bias, expected, uncertain = random_case(seed)
    _, (current,), (drift,) = iv_curve(junction, [bias])
    answers, gap = [(current, drift)], 0.3 if seed % 4 == 3 else 1
    try:
        steady = jb.steady_state(junction, bias={"L": bias}, tolerance=1e-3)
        answers.append((float(steady.current["L"]), steady.error * gap))
    except ValueError as refusal:  # a level far above the band may outlive all that rounding can tell
        assert seed % 4 == 3 and "not unique" in str(refusal)
    for found, error in answers:
        assert found == pytest.approx(expected, rel=1e-3, abs=max(1e-10, uncertain))
        assert abs(found - expected) <= 3 * error + uncertain


@slow
@pytest.mark.parametrize("dynes", [0.02, 0.0])
def test_a_tunnel_contact_under_a_tone_of_eight_quanta_follows_tien_and_gordon(dynes):
    junction, bias, frequency, orders = point_contact(1e-5, dynes=dynes), 1.13, 0.1 * np.pi, np.arange(-20, 21)
    without_tone = iv_curve(junction, bias + orders * frequency, tolerance=1e-5).current
    (current,) = iv_curve(
        junction, [bias], bias={"L": jb.pulses.Sine(8 * frequency, frequency)}, tolerance=1e-4
    ).current
    assert current == pytest.approx(jv(orders, 8) ** 2 @ without_tone, rel=2e-4)


def test_the_subgap_current_of_a_weak_dot_is_positive_and_converged():
    junction = dot(level=0.3, gamma=0.05)
    rough, fine = (jb.steady_state(junction, bias={"L": 0.45}, tolerance=one).current["L"] for one in (1e-2, 1e-5))
    assert 0 < fine < 1e-5 and rough == pytest.approx(float(fine), rel=1e-2)


def test_a_faint_tone_counts_for_a_faint_current():
    """Its sidebands are below what the tolerance alone would keep, and they carry a third of the current."""
    drive = {"L": jb.pulses.Sine(0.002, 1.8)}
    rough, fine = (iv_curve(point_contact(0.05), [0.3], bias=drive, tolerance=one).current for one in (0.1, 1e-5))
    assert rough == pytest.approx(fine, rel=0.1)


def barrier(height, dynes=0.0):
    return jb.Junction([[height]], {name: jb.Lead(0, -1, 0.1, [[-1]], dynes=dynes) for name in "LR"})


@pytest.mark.parametrize("height", [2.0, pytest.param(-1.5, marks=slow)])
def test_a_level_outside_the_band_is_kept(height):
    """Only faint Andreev reflections feed it. A small broadening does so directly, and must give the same filling."""
    state = jb.steady_state(barrier(height), bias={"L": 0.3}, tolerance=1e-3)
    damped = jb.steady_state(barrier(height, dynes=1e-4), bias={"L": 0.3}, tolerance=1e-3)
    assert state.density[0] == pytest.approx(float(damped.density[0]), abs=3e-3) and state.error <= 1e-3
    assert state.current["L"] == pytest.approx(float(damped.current["L"]), rel=1e-2)


def test_the_sidebands_take_over_where_the_ladder_misses_its_error(monkeypatch):
    monkeypatch.setattr(plan, "_MOST_PANELS", 0)
    assert iv_curve(point_contact(0.01), [0.7]).current[0] == pytest.approx(ladder.current(0.01, 0.7), rel=1e-3)


def test_a_current_that_misses_its_share_of_the_tolerance_warns(monkeypatch):
    monkeypatch.setattr(state, "in_proportion", lambda *_: 1e-20)
    with pytest.warns(jb.AccuracyWarning, match="error of a mean current is"):
        iv_curve(dot(), [2.55], gate={0: 0.1})
