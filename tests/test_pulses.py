import numpy as np
import pytest

from jaxbdg.pulses import Gaussian, Ramp, Sampled, Sine, Spline, Step

T = np.array([0.0, 1.0, 2.0, 3.0])


@pytest.mark.parametrize(
    ("pulse", "expected"),
    [
        (Step(2, 1, 3), [0, 2, 2, 0]),
        (Sine(2, np.pi / 2, np.pi / 2), [2, 0, -2, 0]),
        (Gaussian(2, 1, 1), 2 * np.exp([-0.5, 0, -0.5, -2])),
        (Ramp(4, 3), [0, 1, 3, 4]),
        (Ramp(4, 0, start=1.5), [0, 0, 4, 4]),
        (Sampled([0.5, 2.5], [1, 3]), [1, 1.5, 2.5, 3]),
        (1 + Step(2, 1) * (lambda t: t) - Step(1, 3), [1, 3, 5, 6]),
        (np.float64(3) * -Step(1) / 2, [-1.5] * 4),
        (sum([Step(1), Step(1, 2)]), [1, 1, 2, 2]),
    ],
)
def test_values(pulse, expected):
    np.testing.assert_allclose(pulse(T), expected, atol=1e-14)


@pytest.mark.parametrize("seed", range(3))
def test_a_spline_is_bounded_by_its_values_and_has_the_stated_area(seed):
    values = np.random.default_rng(seed).uniform(-1, 1, 7)
    t = np.linspace(0, 5, 20001)
    curve = Spline(values, 1, 4)(t)
    assert np.abs(curve).max() <= np.abs(values).max()
    assert not curve[(t < 1) | (t > 4)].any()
    assert np.trapezoid(curve, t) == pytest.approx(values.sum() * 3 / 10, abs=1e-9)
