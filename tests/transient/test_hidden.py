"""What turns faster than the step, and refinement that leads nowhere."""

import numpy as np
import pytest
from referees.finite import true_error
from referees.split_step import SplitStep

import jaxbdg as jb
from jaxbdg.pulses import Gaussian, Sampled, Step
from jaxbdg.stationary import initial as problem
from jaxbdg.transient.control.estimate import Estimator
from jaxbdg.transient.grids.sight import Sight


def assert_honest(junction, times, drive, breaks=(), doubt=1e-6):
    expected = SplitStep(junction, times, **drive, breaks=breaks).solve()
    for method in ("contour", "states"):
        result = jb.simulate(junction, times, **drive, method=method)
        error = true_error(result, expected, result.settings["energy_scale"]) - doubt
        assert (error <= np.minimum(1e-3, 3 * result.error)).all()


def ns_junction(gap, mu):
    leads = {"N": jb.Lead(2, -1, 0, [[-1]]), "S": jb.Lead(2, -1, gap, [[-1]])}
    return jb.Junction([[4.0]], leads, mu=mu, temperature=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("is_blind", [False, True])
def test_a_level_far_above_the_step_is_seen_only_by_the_fine_steps_after_a_jump(is_blind, monkeypatch):
    """Two sites that no lead damps ring for ever, at 400 times the gap of a superconductor beside them."""
    center, times = np.array([[0, 0, 0], [0, 100, 170], [0, 170, -100.0]]), np.linspace(2, 3, 5)
    junction = jb.Junction(center, {"S": jb.WideBandLead(1.0, 1.0, 0)})
    if is_blind:
        monkeypatch.setattr(Sight, "after_jumps", lambda *_: [])
    result = jb.simulate(junction, times, terms=[(np.diag([0, 1, -1]), 0.5)], tolerance=1e-1)
    rest, driven = (np.linalg.eigh(center[1:, 1:] + np.diag([one, -one])) for one in (0, 0.5))
    psi = np.exp(-1j * np.outer(times, driven[0])) * (driven[1].T @ rest[1][:, 0]) @ driven[1].T
    error = np.abs(result.bond_current(1, 2) - 4 * 170 * (psi[:, 1].conj() * psi[:, 0]).imag)
    assert (error.max() > 0.1) == is_blind


@pytest.mark.slow
@pytest.mark.parametrize("is_blind", [False, True])
def test_a_kick_within_one_step_is_seen_only_by_the_steps_that_follow_its_roughness(is_blind, monkeypatch):
    if is_blind:
        monkeypatch.setattr(Sight, "of_roughness", lambda *_: [])
    kick = Gaussian(0.8 / np.sqrt(2 * np.pi) / 1e-4, 1.03, 1e-4)
    junction = jb.Junction(np.diag([-0.01, 0.01, 0]), {"S": jb.WideBandLead(1.0, 1.0, 2)})
    result = jb.simulate(junction, [2.0], terms=[([[0, 1, 0], [1, 0, 0], [0, 0, 0]], kick)])
    assert (abs(result.density[0, 1] - 2 * np.sin(0.8) ** 2) > 1e-3) == is_blind


@pytest.mark.slow
def test_band_edges_ring_far_above_a_small_gap():
    assert_honest(ns_junction(0.02, 0.5), np.linspace(5, 60, 12), {"bias": {"N": Step(0.01)}})


@pytest.mark.slow
def test_they_ring_again_after_a_late_jump():
    assert_honest(ns_junction(0.02, 0.5), np.linspace(40, 60, 6), {"bias": {"N": Step(0.01, 37.0)}}, [37.0])


@pytest.mark.slow
@pytest.mark.parametrize("drive", [lambda pulse: {"gate": {0: pulse}}, lambda pulse: {"bias": {"L": pulse}}])
def test_noise_with_several_samples_to_a_step(drive):
    samples = np.linspace(0, 4, 801)
    pulse = Sampled(samples, 0.3 * np.sin(samples) + 0.05 * np.random.default_rng(1).normal(size=801))
    assert_honest(jb.models.dot(lead_hopping=10.0, temperature=0.3), np.linspace(0.2, 4, 20), drive(pulse), samples)


def test_refinement_stops_at_once_when_a_level_is_lost_and_says_so(monkeypatch):
    find_bound, estimate, estimates = problem.find_bound, Estimator.estimate, []

    def lose_all(*given):
        found = find_bound(*given)
        return type(found)(found.states[:0], found.share[:0], found.mirrored[:0])

    monkeypatch.setattr(problem, "find_bound", lose_all)
    monkeypatch.setattr(Estimator, "estimate", lambda *given: estimates.append(0) or estimate(*given))
    with pytest.warns(jb.AccuracyWarning, match="initial states are not complete.*site 0"):
        jb.simulate(jb.models.dot(), [1.0], bias={"L": 1.0}, method="states")
    assert len(estimates) == 1
    assert jb.simulate(jb.models.dot(), [1.0], bias={"L": 1.0}, method="contour").current["L"][0] == pytest.approx(
        0.4198, abs=1e-3
    )


@pytest.mark.parametrize("gap", [180.0, 2.88e-23])
def test_times_in_seconds_get_a_word_on_units(gap):
    with pytest.warns(jb.AccuracyWarning, match="Check the units: ħ = 1.*µeV s") as caught:
        jb.simulate(jb.models.dot(gamma=gap, gap=gap), [5e-10], bias={"L": gap})
    assert caught[0].filename == __file__


def test_a_run_that_is_absurdly_long_is_refused_with_that_word():
    with pytest.raises(ValueError, match="time steps.*Check the units"):
        jb.simulate(jb.models.dot(gamma=4e10, gap=4e10), [5.0], bias={"L": 1e10})
