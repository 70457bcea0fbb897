import math

import numpy as np
import pytest
from referees import closed_forms, ladder
from scipy.integrate import quad

import jaxbdg as jb
from jaxbdg.analysis import iv_curve
from jaxbdg.models import dot, point_contact
from jaxbdg.pulses import Ramp, Sine


@pytest.mark.parametrize("t_max", [None, 30])
def test_andreev_reflection(t_max):
    found = iv_curve(dot(level=0.3, gamma=(1.0, 1.5), gap=(0, 1)), [0, 0.6], t_max=t_max)
    expected = 2 / np.pi * quad(closed_forms.andreev_probability, 0, 0.6, (0.3, 1, 1.5, 1))[0]
    np.testing.assert_allclose(found.current, [0, expected], atol=1e-3)


def test_a_sweep_through_a_rounded_zero():
    """The currents are from a separate Floquet program."""
    curve = iv_curve(dot(), [*np.arange(-1, 1.01, 0.1)[[0, 10]], 0.28, 0.32])
    np.testing.assert_allclose(curve.current, [-0.191756, 0, 0.0348, 0.0573], atol=1e-4)
    assert curve.bias[1] == 0 and (curve.drift < 1e-3).all()
    np.testing.assert_array_equal(curve.plot()[1].lines[0].get_ydata(), np.pi * curve.conductance)
    assert np.isnan(curve.conductance).tolist() == [False, True, False, False]

    rebuilt = jb.IVCurve(*curve)  # it knows only its points
    slopes = rebuilt.plot()[1].lines[0].get_ydata()
    np.testing.assert_allclose(slopes, [np.nan, np.nan, np.pi * (0.0573 - 0.0348) / 0.04], atol=0.01)
    with pytest.raises(ValueError, match="no conductance.*np.gradient"):
        _ = rebuilt.conductance


def test_the_conductance_of_a_contact_to_a_normal_lead_is_that_of_blonder_tinkham_and_klapwijk():
    biases = np.array([0, -0.5, 0.99, 1.01, 1.7])
    expected = [closed_forms.btk_conductance(abs(bias), 0.5) / np.pi for bias in biases]
    np.testing.assert_allclose(iv_curve(point_contact(0.8, gap=(0, 1)), biases).conductance, expected, rtol=3e-3)


def test_the_conductance_is_that_of_its_own_side_of_a_kink():
    junction, biases = point_contact(0.7), np.array([0.499, 0.501])
    expected = [(ladder.current(0.7, bias + 1e-5) - ladder.current(0.7, bias - 1e-5)) / 2e-5 for bias in biases]
    np.testing.assert_allclose(iv_curve(junction, biases).conductance, expected, atol=2e-3)


def test_a_run_that_still_rings_tells_how_far_it_is_off():
    with pytest.warns(jb.AccuracyWarning, match="still drifts.*0.28. Raise t_max"):
        curve = iv_curve(dot(), [0.28], t_max=100)
    assert curve.drift[0] == pytest.approx(abs(curve.current[0] - 0.0348), abs=1e-3) and curve.drift[0] > 0.01


@pytest.mark.slow
def test_so_does_one_with_an_interaction():
    with pytest.warns(jb.AccuracyWarning, match="still drifts"):
        curve = iv_curve(dot(), [0.28], t_max=45, interaction=jb.Hubbard(0.01), tolerance=3e-3)
    assert curve.drift[0] > 0.9 * abs(curve.current[0] - 0.0348)


def test_other_drives_are_held_fixed():
    """A Shapiro step, from a separate Floquet program."""
    curve = iv_curve(point_contact(0.8), [0.45], bias={"L": Sine(0.5, 0.9)}, phase={"L": 0.4})
    assert curve.current[0] == pytest.approx(0.184131, abs=1e-4)


def test_a_gate_without_a_steady_state_runs_in_time():
    found = iv_curve(dot(gap=0), [0.5], gate={0: Ramp(0.3, 2.0)})
    assert found.current[0] == pytest.approx((np.arctan(0.2) + np.arctan(0.3)) / np.pi, abs=1e-3)


def test_an_undamped_level_that_carries_no_current_does_no_harm():
    assert 0 < iv_curve(dot(level=5, gap=0, lead_hopping=1), [0.3]).current[0] < 0.01


@pytest.mark.parametrize(
    ("biases", "options", "message"),
    [
        ([1, 1e-6], {}, "biases: at 1e-06.*too small"),
        ([1, 1e-6], {"gate": {0: 0.1}}, "biases: at 1e-06.*too small"),
        ([1, 0], {"bias": {"L": Sine(0.1, 1)}}, "biases: at 0.*not unique"),
    ],
)
def test_all_points_are_checked_first(biases, options, message, monkeypatch):
    monkeypatch.delattr("jaxbdg.periodic.state.solve")
    monkeypatch.delattr("jaxbdg.periodic.ladder.plan.LadderPlan.points")
    with pytest.raises(ValueError, match=message):
        iv_curve(dot(), biases, **options)


@pytest.mark.parametrize("value", [1e-4, None])
def test_a_misspelt_option_is_named(value):
    with pytest.raises(TypeError, match="Unknown argument 'tolerence'. iv_curve takes: .*tolerance.*interaction"):
        iv_curve(point_contact(0.5), [1.0], tolerence=value)
    with pytest.raises(TypeError, match="Unknown argument 'tolerence'. current_phase takes: .*lead.*tolerance"):
        jb.analysis.current_phase(dot(), [], tolerence=value)


@pytest.mark.parametrize("options", [{}, {"gate": {0: 0.1}}])
def test_only_the_lack_of_a_steady_state_becomes_nan_or_a_run(options, monkeypatch):
    def broken(*_):
        raise ValueError("something else")

    monkeypatch.setattr("jaxbdg.periodic.state.solve", broken)
    monkeypatch.setattr("jaxbdg.periodic.ladder.plan.LadderPlan.points", broken)
    with pytest.raises(ValueError, match="something else"):
        iv_curve(dot(), [1.0], **options)


def test_what_is_found_later_is_that_of_the_drive_as_it_was():
    junction, matrix, gate = dot(gap=(0, 1), temperature=0.05, dynes=(0, 0.02)), np.eye(1), {0: 0.5}
    constant = iv_curve(junction, [0.3], gate=gate)
    size = [0.1]
    periodic = iv_curve(junction, [0.3], terms=[(matrix, lambda t: size[0] * math.sin(t))], period=2 * np.pi)
    gate[0] = matrix[0, 0] = size[0] = constant.bias[0] = 1.5
    fresh = iv_curve(junction, [0.3], gate={0: 0.5})
    np.testing.assert_allclose([constant.conductance, constant.noise], [fresh.conductance, fresh.noise], rtol=1e-9)
    np.testing.assert_allclose(
        periodic.conductance, iv_curve(junction, [0.3], gate={0: Sine(0.1, 1)}).conductance, rtol=1e-2
    )
