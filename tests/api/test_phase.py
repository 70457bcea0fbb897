from dataclasses import replace

import jax
import numpy as np
import pytest

import jaxbdg as jb
from jaxbdg.models import chain, dot, kitaev
from jaxbdg.pulses import Ramp, Sine, Step
from jaxbdg.system.junction import with_phase

slow = pytest.mark.slow


def with_electrode(phase=0.0, level=0.3):
    leads = {"L": jb.Lead(0, 2, 1, [2, 0]), "R": jb.Lead(0, 2, 1, [0, 1])}
    junction = jb.Junction([[0, 1], [1, level]], leads, pairing=[1, 0], electrodes={"L": [0]})
    return with_phase(junction, "L", phase)


@pytest.mark.parametrize("method", ["contour", pytest.param("states", marks=slow)])
def test_a_phase_is_minus_twice_the_integral_of_a_bias(method):
    times, options = np.arange(6.0), {"method": method, "gate": {1: 0.2}}
    by_phase = jb.simulate(with_electrode(1), times, phase={"L": Sine(0.8, 0.7)}, bias={"L": 0.3}, **options)
    by_bias = jb.simulate(with_electrode(1), times, bias={"L": 0.3 + Sine(-0.28, 0.7, np.pi / 2)}, **options)
    for name in ("density", "pairing", "bond_currents"):
        np.testing.assert_allclose(getattr(by_phase, name), getattr(by_bias, name), atol=1e-3)
    np.testing.assert_allclose(by_phase.current["L"], by_bias.current["L"], atol=1e-3)


@slow
def test_a_jump_of_all_phases_is_a_jump_of_the_center():
    """That in turn is a kick of the gate, which a narrow pulse approaches."""
    junction, times, width = dot(level=0.2, phase=1, lead_hopping=2), [0.3, 1, 3], 1e-5
    jump = jb.simulate(junction, times, phase={"L": 1.2, "R": 1.2})
    kick = jb.simulate(junction, times, gate={0: Step(0.6 / width, stop=width)})
    np.testing.assert_allclose(jump.current["L"], kick.current["L"], atol=2e-3)


@slow
def test_the_current_at_a_jump_is_the_one_just_after_it():
    current = jb.simulate(dot(phase=1, lead_hopping=2), [0, 1e-4], phase={"L": 1.2}).current["L"]
    assert abs(current[0] - current[1]) < 2e-3 and abs(current[0] - jb.equilibrium(dot(phase=1)).current["L"]) > 0.1


@slow
def test_a_sweep_through_pi_follows_landau_and_zener():
    """Near π the levels are ±√((slope · δφ)² + splitting² / 4).

    Each lead takes half of the phase, because the bias of a one-sided sweep would shift the dot's level.
    """

    def junction(phase):
        return with_phase(dot(level=0.08, gamma=2.0, phase=phase / 2), "R", -phase / 2)

    half = jb.bound_states(junction(np.pi)).energies[1]
    slope = np.sqrt(jb.bound_states(junction(np.pi + 0.01)).energies[1] ** 2 - half**2) / 0.01
    reach, duration = 1.5, 300
    speed = np.pi * reach / duration  # of the ramp, in its middle
    result = jb.simulate(
        junction(np.pi - reach),
        [duration],
        phase={"L": Ramp(reach, duration), "R": Ramp(-reach, duration)},
        occupations=junction(np.pi + reach),
    )
    expected = np.exp(-np.pi * half**2 / (slope * speed))
    assert 0.3 < expected < 0.8 and result.occupations[-1, 1] == pytest.approx(expected, abs=3e-3)


@pytest.mark.parametrize(
    ("make", "method"),
    [
        (lambda phase: dot(level=0.3, gamma=(1, 0.6), phase=phase), "contour"),
        pytest.param(with_electrode, "contour", marks=slow),
        pytest.param(with_electrode, "states", marks=slow),
    ],
)
def test_a_slow_whole_turn_leaves_the_levels_filled(make, method):
    turn = 2 * np.pi + 0.5
    result = jb.simulate(make(0.6), [0, 150], phase={"L": Ramp(turn, 150)}, occupations=make(0.6 + turn), method=method)
    np.testing.assert_allclose(result.occupations[-1], jb.bound_states(make(1.1)).energies < 0, atol=5e-3)


@slow
@pytest.mark.parametrize("junction", [chain(2, level=0.2, phase=1, temperature=0.2), kitaev(gap=0.4, phase=1)])
def test_its_own_levels_are_those_of_true(junction):
    drive = {"gate": {0: Ramp(0.4, 2) - Ramp(0.4, 2, 2)}, "phase": {"R": Ramp(0.7, 1) - Ramp(0.7, 2, 1)}}
    own, other = (jb.simulate(junction, [0, 5], **drive, occupations=one).occupations for one in (True, junction))
    np.testing.assert_allclose(other, own, atol=1e-3)


@slow
def test_occupations_of_another_junction_have_gradients(reverse_mode):
    def drive(duration):
        return {"phase": {"L": Ramp(2.0, duration)}, "gate": {0: Ramp(-0.1, 3.0)}}

    solver = jb.prepare(dot(level=0.3, phase=2), [8.0], **drive(4.0), occupations=dot(level=0.2, phase=4))

    def upper(duration):
        return solver(**drive(duration)).occupations[0, 1]

    assert jax.grad(upper)(5.0) == pytest.approx(float(upper(5.001) - upper(4.999)) / 0.002, abs=1e-5)


@slow
def test_levels_decay_by_their_weight_in_each_broadened_lead():
    junction = dot(level=0.2, phase=2, lead_hopping=2)
    junction = replace(junction, leads={**junction.leads, "L": replace(junction.leads["L"], dynes=0.01)})
    weight = sum(np.sum(np.abs(one[1]) ** 2) for one in jb.bound_states(junction).in_lead("L", 200))
    result = jb.simulate(junction, [100.0], filling={1: 1}, occupations=True)
    assert result.occupations[0, 1] == pytest.approx(np.exp(-2 * 0.01 * weight * 100), abs=3e-3)


def test_a_junction_that_is_never_reached_gets_a_warning_and_a_foreign_one_an_error():
    with pytest.warns(jb.AccuracyWarning, match="at none of the times.*off by 2"):
        jb.simulate(dot(level=0.3, phase=2), [2.0], phase={"L": Ramp(-1, 2)}, occupations=dot(level=0.3, phase=3))
    with pytest.raises(ValueError, match="lead 'L' of this junction differs by more than a phase"):
        jb.simulate(dot(), [1.0], occupations=dot(gamma=2))
    with pytest.raises(ValueError, match="this junction has other sites"):
        jb.simulate(dot(), [1.0], occupations=chain(2))
