"""Steady states against the Floquet-Keldysh referee, and that referee against the stored harmonics."""

import numpy as np
import pytest
from referees import floquet

import jaxbdg as jb
from jaxbdg.models import dot, point_contact
from jaxbdg.pulses import Sine

slow = pytest.mark.slow


def quartet(phase):
    gaps = {"L": np.exp(1j * phase), "R": 1, "M": 1}
    return jb.Junction(0.1, {name: jb.WideBandLead(rate, gaps[name], 0) for name, rate in zip(gaps, (1, 0.8, 1.2))})


def angle(bias, tone=None):
    """The integral of a constant bias with a sine."""
    if tone is None:
        return lambda t: bias * t
    return lambda t: bias * t + tone.amplitude / tone.frequency * (1 - np.cos(tone.frequency * t))


@pytest.mark.parametrize(
    ("junction", "frequency", "biases", "tone", "gate"),
    [
        (point_contact(0.3, temperature=0.15, dynes=0.05), 1.1, {"L": 1.1}, None, None),
        pytest.param(point_contact(0.99), 0.3, {"L": 0.3}, None, None, marks=slow),
        pytest.param(point_contact(0.8, phase=2.0), 0.45, {"L": 0.45}, Sine(0.5, 0.9), None, marks=slow),
        pytest.param(dot(level=0.2, gamma=(0.1, 0.06)), 0.85, {"L": 0.85}, None, None, marks=slow),
        pytest.param(quartet(2.2), 0.45, {"L": 0.45, "R": -0.45}, None, None, marks=slow),
        pytest.param(
            dot(level=0.3, gamma=(1, 0.8), phase=2, temperature=0.05, dynes=0.02),
            0.7,
            {},
            None,
            Sine(0.3, 0.7),
            marks=slow,
        ),
    ],
)
def test_mean_currents(junction, frequency, biases, tone, gate):
    angles = {lead: angle(bias, tone) for lead, bias in biases.items()}
    is_ideal = repr(junction).startswith("PointContact")
    (expected,) = floquet.harmonics(junction, frequency, angles, gate or np.zeros_like, ideal=is_ideal, accuracy=1e-7)
    bias = {lead: value + tone if tone else value for lead, value in biases.items()}
    state = jb.steady_state(junction, bias=bias, gate=gate and {0: gate})
    assert state.current["L"] == pytest.approx(expected.real, abs=1e-6) and state.error <= 1e-6
    assert sum(state.current.values()) == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("bias", [1.0, pytest.param(0.6, marks=slow), pytest.param(0.5, marks=slow)])
def test_the_referee_gives_the_stored_harmonics(bias, reference):
    (values,) = (case["values"] for case in reference["steady"] if case["bias"] == bias)
    stored = [values["current"], complex(*values["harmonic_1"]), complex(*values["harmonic_2"])]
    computed = floquet.harmonics(dot(), bias, {"L": angle(bias)}, orders=(0, 2, 4), accuracy=1e-7)
    np.testing.assert_allclose(computed, stored, atol=1e-6, rtol=0)
