import numpy as np
import pytest
from referees.finite import Finite

import jaxbdg as jb
from jaxbdg.pulses import Sine, Step


def test_green_functions_match_a_finite_system_at_unequal_times():
    junction = jb.models.chain(2, level=0.2, phase=1, lead_hopping=2, temperature=0.1)
    times, drive = [0, 0.7, 2.0, 4.5], {"bias": {"L": Step(0.8)}, "gate": {1: Sine(0.5, 1.2)}}
    green = jb.green_functions(junction, times, sites=[1, 0], **drive, tolerance=1e-4)
    orbitals = [2, 0, 3, 1]
    filled, total = (one[:, :, orbitals][..., orbitals] for one in Finite(junction, 100, **drive).two_time(times)[:2])
    later = np.tril(np.ones((4, 4)))[..., None, None]
    for found, expected in ((green.lesser, filled), (green.greater, filled - total), (green.retarded, -later * total)):
        error = np.abs(found - 1j * expected).max(axis=(2, 3))
        assert error.max() < 1e-4 and (error < 3 * green.error).all()


def test_equal_times_give_the_observables_in_the_wide_band():
    junction, times = jb.models.dot(level=0.2, phase=1), np.array([0, 1.0, 3.0])
    drive = {"bias": {"L": 0.8}, "gate": {0: 0.3}, "tolerance": 2e-4}
    green, result = jb.green_functions(junction, times, **drive), jb.simulate(junction, times, **drive)
    equal = -1j * green.lesser[range(3), range(3)]
    np.testing.assert_allclose(2 * equal[:, 0, 0], result.density[:, 0], atol=4e-4)
    np.testing.assert_allclose(equal[:, 0, 1], result.pairing[:, 0], atol=4e-4)


def test_the_retarded_function_of_a_normal_dot_decays_exponentially():
    times = np.array([0, 0.5, 1.0, 3.0])
    green = jb.green_functions(jb.models.dot(level=0.4, gap=0), times, bias={"L": 1.0})
    lag = times[:, None] - times
    np.testing.assert_allclose(green.retarded[..., 0, 0], -1j * (lag >= 0) * np.exp(-(0.4j + 1) * lag), atol=1e-3)


def test_early_and_close_times():
    times = np.array([0, 0.02, 0.05, 2.0, 4.0])
    green = jb.green_functions(jb.models.dot(level=0.4, gap=0), times, bias={"L": 1.0})
    lag = times[:, None] - times
    assert green.error.max() < 1e-3
    spectral = (green.greater - green.lesser)[..., 0, 0]
    np.testing.assert_allclose(spectral, -1j * np.exp(-0.4j * lag - abs(lag)), atol=1e-3)


def test_a_tolerance_that_is_out_of_reach_is_a_warning_at_the_callers_line():
    with pytest.warns(jb.AccuracyWarning, match="estimated error reaches.*space them more widely") as caught:
        jb.green_functions(jb.models.dot(), [1.0, 1.1], bias={"L": 1.0}, time_step=0.1, tolerance=1e-5)
    assert caught[0].filename == __file__


def test_sites_are_checked():
    with pytest.raises(ValueError, match="sites: site 1 is out of range"):
        jb.green_functions(jb.models.dot(), [1.0], sites=[1])
