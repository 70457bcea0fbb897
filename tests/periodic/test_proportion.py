"""Small mean currents are right in proportion, their estimates hold, and no level is lost."""

import numpy as np
import pytest
from referees import ladder
from scipy.special import ellipe, ellipk

import jaxbdg as jb
from jaxbdg.analysis import iv_curve
from jaxbdg.models import dot, point_contact
from jaxbdg.periodic import refine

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
    """With an absolute tolerance alone, this current is a sixth too small. Its estimate must show that."""
    monkeypatch.setattr(refine, "_allowed_for_currents", lambda _, tolerance: tolerance)
    _, (current,), (drift,) = iv_curve(point_contact(1e-4), [2.55])
    assert abs(current - golden_rule(1e-4, 2.55)) <= drift


@pytest.mark.parametrize("seed", [0, 1, 3, *(pytest.param(seed, marks=slow) for seed in range(4, 24))])
def test_random_contacts_are_right_in_proportion(seed):
    rng = np.random.default_rng(seed)
    transmission, gaps = 10 ** rng.uniform(-6, 0) if seed % 2 else rng.uniform(), (rng.choice([1, 0.6]), 1.0)
    leads = {"temperature": rng.choice([0, 0, 0.1]), "dynes": rng.choice([0, 0, 1e-3])}
    if seed % 3:
        bias = rng.uniform(0.4, 3.6)
    else:  # next to a step of the subgap structure
        bias = sum(gaps) / rng.integers(1, 5) * (1 + rng.choice([-1, 1]) * 10 ** rng.uniform(-6, -2))
    _, (current,), (drift,) = iv_curve(point_contact(transmission, gap=gaps, **leads), [bias])
    expected = ladder.current(transmission, bias, gaps, **leads)
    assert current == pytest.approx(expected, rel=1e-3, abs=1e-10)
    assert abs(current - expected) <= 3 * drift + 1e-13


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


def test_a_current_that_misses_its_share_of_the_tolerance_warns(monkeypatch):
    monkeypatch.setattr(refine, "_allowed_for_currents", lambda *_: 1e-20)
    with pytest.warns(jb.AccuracyWarning, match="error of a mean current is"):
        iv_curve(point_contact(0.9), [2.55])
