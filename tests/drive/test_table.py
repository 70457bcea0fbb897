import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbdg as jb
from jaxbdg.drive.controls import parse_drive
from jaxbdg.drive.signals import Signals
from jaxbdg.drive.survey import survey
from jaxbdg.drive.table import Columns, tabulate
from jaxbdg.pulses import Gaussian, Ramp, Sampled, Sine, Step

EDGES = np.linspace(0, 10, 41)


def signals(pulse):
    return Signals(parse_drive(jb.models.dot(), bias={"L": pulse}), 10.0, 1.0)


def means(pulse):
    """Of exp(i ∫ pulse), and of the pulse itself."""
    columns = Columns(np.array([[1.0, 0.0]]), np.array([-1, 0]), np.array([True]))
    return tabulate(signals(pulse), columns, EDGES[:-1], EDGES[1:])[1].T


def area(pulse):
    return means(pulse)[1].real.sum() / 4


def test_the_mean_phase_of_a_constant_bias():
    np.testing.assert_allclose(means(0.7)[0], np.diff(np.exp(0.7j * EDGES)) / (0.7j / 4), atol=1e-10)


@pytest.mark.parametrize(
    "pulse",
    [
        Step(1e4, 3.1, 3.1001),
        Gaussian(1e5 / np.sqrt(2 * np.pi), 3.1, 1e-5),
        Sampled([3.1, 3.101, 3.102], [0, 1000, 0]),
        lambda t: 100.0 if 3.1 < t < 3.11 else 0,
        lambda t: 100 / math.sqrt(math.pi) * math.exp(-((100 * (t - 3.1)) ** 2)),
        lambda t: jnp.where(jnp.abs(t - 5) < 0.005, 100, 0),
    ],
)
def test_a_pulse_shorter_than_a_step_keeps_its_area(pulse):
    assert area(pulse) == pytest.approx(1, abs=1e-6)
    assert np.angle(means(pulse)[0][-1]) == pytest.approx(1, abs=1e-6)


class Window(eqx.Module):
    stop: jax.Array

    def __call__(self, t):
        return 2 * jnp.heaviside(self.stop - t, 0.0)


@pytest.mark.parametrize(
    ("make", "at", "slope"),
    [
        (lambda x: Step(2, stop=x), 5.0, 2),  # on the grid
        (lambda x: Step(2, stop=x) + Step(7, 5.0) + Sampled([5.0, 6], [0, 1]), 5.0, 2),  # on other knots
        (lambda x: Step(2, start=x), 0.0, -2),
        (lambda x: Step(2, 3.0, x), 3.0, 2),
        (lambda x: Ramp(2, x), 0.0, -1),
        (lambda x: Ramp(2, x, start=4.1), 0.0, -1),
        (lambda x: lambda t: jnp.where(t < x, 2.0, 0.0), 3.3, 2),
        (lambda x: lambda t: jnp.where(t % x < 1, 2.0, 0.0), 3.2, -6),  # the fourth pulse is cut short
        (Window, 3.3, 2),
    ],
)
def test_switching_times_have_derivatives(make, at, slope):
    value, found = jax.jit(jax.value_and_grad(lambda x: area(make(x))))(at)
    assert value == pytest.approx(area(make(at)), abs=1e-7)
    assert found == pytest.approx(slope, abs=1e-5)


def test_a_function_is_not_asked_about_times_beyond_the_run():
    def pulse(t):
        assert 0 <= float(t) <= 10
        return t

    assert signals(pulse)(np.array([10.5]))[0] == pytest.approx(10.5)


def test_the_survey_finds_amplitude_frequency_and_jumps():
    found = survey(signals(Sine(0.1, 40) + Step(2, 3, 7) + (lambda t: 0.5 * (t > 8.5))), 1.0, 1e-3)
    assert found.amplitude == pytest.approx(2, rel=0.02) and found.frequency == pytest.approx(40, rel=0.2)
    np.testing.assert_allclose(found.jumps, [0, 3, 7, 8.5], atol=1e-6)
