from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxbdg as jb


def curve(times, bias, xp=np):
    current = 0.3 + 0.2 * xp.cos(2 * bias * times + 1) + 0.05 * xp.sin(4 * bias * times)
    return SimpleNamespace(times=times, current={"L": current})


@pytest.mark.parametrize("bias", [0.37, -0.8])
def test_harmonics_over_whole_periods_of_uneven_times(bias):
    times = np.sort(np.random.default_rng(0).uniform(0, 40, 2000))
    found = jb.analysis.harmonics(curve(times, bias), "L", bias)
    np.testing.assert_allclose(found, [0.3, 0.1 * np.exp(1j), -0.025j, 0], atol=1e-6)


def test_the_mean_under_vmap():
    means = jax.vmap(lambda u: jb.analysis.mean_current(curve(np.linspace(0, 40, 801), u, jnp), "L", u))
    np.testing.assert_allclose(jax.jit(means)(jnp.array([0.4, 0.9, 0.01])), [0.3, 0.3, np.nan], atol=1e-6)


@pytest.mark.parametrize(("times", "message"), [(np.linspace(0, 2, 50), "Run longer"), (np.arange(40.0), "too coarse")])
def test_too_few_times_are_refused(times, message):
    with pytest.raises(ValueError, match=message):
        jb.analysis.mean_current(curve(times, 1.0), "L", 1.0)


def test_a_spectrum_has_the_amplitudes_as_peaks():
    times = np.linspace(0, 200, 2001)
    frequencies, amplitudes = jb.analysis.spectrum(times, curve(times, 0.6).current["L"], start=50)
    assert frequencies[amplitudes.argmax()] == pytest.approx(1.2, abs=1e-3)
    assert amplitudes.max() == pytest.approx(0.2, abs=1e-3)


def test_the_current_phase_relation_of_a_point_contact():
    phases = np.array([0.5, 2.0])
    found = jb.analysis.current_phase(jb.models.dot(gamma=1e5), phases)
    np.testing.assert_allclose(found, -np.sin(phases / 2), atol=1e-3)
