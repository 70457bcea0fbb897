import jax
import numpy as np
import pytest
from referees.combinations import with_cut_moved
from scipy.special import expit

import jaxbdg as jb
from jaxbdg.models import dot, point_contact
from jaxbdg.pulses import Sine


def noise(junction, lead="L", **drive):
    return jb.steady_state(junction, **drive).noise[lead]


def three_terminals(gap):
    leads = {"L": jb.WideBandLead(1.0, 1.0, 0), "R": jb.WideBandLead(0.7, 1.0, 0), "P": jb.WideBandLead(0.3, gap, 0)}
    return jb.Junction(0.2, leads)


@pytest.mark.parametrize(
    ("transmission", "bias", "expected"),
    [(0.1, 0.45, 7.632100901e-06), (0.5, 0.55, 0.1817234167), (0.9, 0.45, 2.678321056)],
)
def test_multiple_andreev_reflection_matches_floquet_scattering(transmission, bias, expected):
    """The figures are from the scattering matrix between all sidebands, and are good to 1e-8 of their size."""
    assert noise(point_contact(transmission), bias={"L": bias}) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(("bias", "temperature"), [(0.8, 1e-9), (0.3, 0.2), (1e-4, 0.2)])
def test_a_normal_contact_has_shot_and_thermal_noise(bias, temperature):
    shot = 0.3 * 0.7 * bias / np.tanh(bias / (2 * temperature))
    found = noise(point_contact(0.3, gap=0, temperature=temperature), bias={"L": bias})
    assert found == pytest.approx(2 / np.pi * (2 * temperature * 0.3**2 + shot), rel=1e-6)


@pytest.mark.parametrize("gap", [0.0, 30.0])
@pytest.mark.parametrize(("bias", "temperatures"), [(0.0, (0.3, 0.05)), (0.5, (0.1, 0.25))])
def test_leads_at_two_temperatures_match_scattering_theory(gap, bias, temperatures):
    """Two Fermi seas exchange a charge q with the probability D(E), so S is q² times the variance of a binomial.

    They are the electrons of both leads, or below a gap the electrons and the holes of the normal one.
    """
    energies, level, (left, right) = np.linspace(-10, 10, 4001), 0.2, (1.0, 0.6)
    leads = [jb.WideBandLead(*own, 0, temperature=t) for own, t in zip([(left, 0), (right, gap)], temperatures)]
    ours, theirs = (expit((mu - energies) / t) for mu, t in zip((bias, 0), temperatures))
    if gap:
        pairing = right * gap / (2 * np.sqrt(gap**2 - energies**2))
        diagonal = energies * (1 + pairing / gap) + 0.5j * left
        probability = abs(left * pairing / (diagonal**2 - level**2 - pairing**2)) ** 2
        theirs, weight = expit((-bias - energies) / temperatures[0]), 4 / np.pi
    else:
        probability, weight = left * right / ((energies - level) ** 2 + (left + right) ** 2 / 4), 2 / np.pi
    thermal = probability * (ours * (1 - ours) + theirs * (1 - theirs))
    expected = weight * np.trapezoid(thermal + probability * (1 - probability) * (ours - theirs) ** 2, energies)
    assert noise(jb.Junction(level, dict(zip("LR", leads))), bias={"L": bias}) == pytest.approx(expected, rel=1e-6)


def test_rare_events_show_their_charge():
    curve = jb.analysis.iv_curve(point_contact(0.002), [3.0, 1.5, -0.8], tolerance=1e-4)
    np.testing.assert_allclose(curve.noise / (2 * abs(curve.current)), [1, 2, 3], rtol=0.01)
    doubled = jb.steady_state(point_contact(0.002, gap=(0, 1)), bias={"L": 0.4})
    assert doubled.noise["R"] / (2 * doubled.current["L"]) == pytest.approx(2, rel=1e-3)


@pytest.mark.parametrize("junction", [dot(phase=2.0, dynes=0.05, temperature=0.2), dot(gap=(0, 1), temperature=0.1)])
def test_at_rest_it_is_what_the_admittance_absorbs(junction):
    absorbed = float(jb.admittance(junction, 1e-5).values["L"]["L"].real)
    assert noise(junction) == pytest.approx(4 * junction.temperature * absorbed, rel=1e-5)


def test_the_frame_does_not_matter():
    def at(level):
        return jb.Junction(level, {"L": jb.WideBandLead(1.2, 1.0, 0), "R": jb.WideBandLead(0.8, 0.7, 0)})

    expected = noise(at(0.7), bias={"L": 0.8})
    both = jb.steady_state(at(0.3), bias={"L": 0.4, "R": -0.4}).noise
    found = [*both.values(), noise(at(0.3), bias={"L": 0.8}, gate={0: 0.4}), noise(at(-0.1), bias={"R": -0.8})]
    np.testing.assert_allclose(found, expected, rtol=2e-6)


def test_cells_of_both_leads_may_lie_in_the_center():
    junction = dot(level=0.3, lead_hopping=2.0, gap=(1.0, 0.7), temperature=0.1)
    with_electrodes = with_cut_moved(with_cut_moved(with_cut_moved(junction, "L"), "R"), "L")
    expected, curve = (jb.analysis.iv_curve(own, [0.7], tolerance=1e-5) for own in (junction, with_electrodes))
    assert curve.noise == pytest.approx(expected.noise, rel=2e-5)


def test_the_ladder_and_the_state_at_rest_agree_on_a_probe_that_loses_its_gap():
    faint, normal = (jb.analysis.iv_curve(three_terminals(gap), [0.6], lead="P", tolerance=1e-5) for gap in (1e-5, 0))
    assert faint.noise == pytest.approx(normal.noise, rel=1e-4)


def test_it_is_found_only_when_asked_for_and_only_once(monkeypatch):
    calls = []
    monkeypatch.setattr("jaxbdg.api.steady.zero_frequency_noise", lambda *_, **__: calls.append(1) or 1.0)
    state = jb.steady_state(point_contact(0.5), bias={"L": 1.2})
    assert list(state.noise) == ["L", "R"] and "L" in state.noise and repr(state.noise) and not calls
    assert state.noise["L"] == state.noise["L"] and len(calls) == 1


@pytest.mark.slow
@pytest.mark.parametrize("gap", [1.0, (0, 1)])
def test_derivatives_match_differences(gap):
    def of_numbers(numbers):
        junction = point_contact(numbers[0], gap=gap, temperature=0.1)
        return jb.analysis.iv_curve(junction, numbers[1:], tolerance=1e-9).noise[0]

    numbers = np.array([0.5, 0.8])
    differences = [(of_numbers(numbers + step) - of_numbers(numbers - step)) / 2e-5 for step in 1e-5 * np.eye(2)]
    np.testing.assert_allclose(jax.jacfwd(of_numbers)(numbers), differences, atol=1e-6)


@pytest.mark.slow
def test_a_state_keeps_the_derivative_by_its_bias():
    """The slope of the shot noise 2 D (1 - D) U / π."""
    slope = jax.grad(lambda bias: noise(point_contact(0.3, gap=0), bias={"L": bias}))(0.8)
    assert slope == pytest.approx(2 * 0.3 * 0.7 / np.pi, rel=1e-6)


def test_a_point_of_a_curve_without_noise_is_nan_with_a_warning():
    curve = jb.analysis.iv_curve(point_contact(0.5, phase=1.0, temperature=0.2), [0.0, 1.2])
    with pytest.warns(jb.AccuracyWarning, match="noise at the bias 0 is NaN"):
        assert np.isnan(curve.noise).tolist() == [True, False]


def loaded(folder):
    jb.steady_state(point_contact(0.5), bias={"L": 1.2}).save(folder / "state.npz", harmonics=False)
    return jb.load(folder / "state.npz")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda _: noise(point_contact(0.5), bias={"L": 1.2 + Sine(0.1, 0.8)}, tolerance=1e-2), "changes in time"),
        (lambda _: noise(dot(), terms=[(np.eye(1), 0.1)], bias={"L": 1.2}, tolerance=1e-2), r"not under terms\[0\]"),
        (lambda _: noise(three_terminals(1.0), "R", bias={"L": 1.2}, tolerance=1e-2), r"noise\['R'\] is not known"),
        (lambda _: noise(dot(phase=1.0, temperature=0.1)), "infinite.*dynes"),
        (lambda _: noise(dot(), "X"), "unknown lead"),
        (lambda folder: loaded(folder).noise, "loaded from a file"),
    ],
)
def test_what_is_not_covered_is_refused_by_name(call, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        call(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"gap": 0}, {"dynes": 0.1}])
def test_it_starts_linearly_in_the_temperature(options):
    def noise(temperature, **tolerance):
        contact = point_contact(0.5, temperature=temperature, **options)
        return jb.steady_state(contact, bias={"L": 0.8}, **tolerance).noise["L"]

    cold, warm, warmer = (float(noise(temperature, tolerance=1e-10)) for temperature in (0.0, 1e-3, 2e-3))
    right = (4 * warm - warmer - 3 * cold) / 2e-3 if "dynes" in options else 4 * 0.5**2 / np.pi
    assert right > 1e-3 and jax.jacfwd(noise)(0.0) == pytest.approx(right, rel=1e-3)
