"""Drives that a solver was not prepared for, or that fall between samples. DRIVES=200 runs more seeds."""

import os
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from referees import random_drives

import jaxbdg as jb
from jaxbdg.drive.detail import count_traced
from jaxbdg.pulses import Gaussian, Ramp, Sampled, Sine, Spline, Step, as_pulse

SEEDS = range(int(os.environ["DRIVES"])) if "DRIVES" in os.environ else (6, 11, 24, 40, 57)


def told(program, *arguments):
    """What a program returns, and whether it has warned. The first is None if it has raised an error."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            found = np.array(program(*arguments))
            jax.effects_barrier()
        except RuntimeError as error:
            assert "misses the tolerance" in str(error)
            return None, True
    return found, any(one.category is jb.AccuracyWarning for one in caught)


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_a_solver_is_right_for_random_drives_or_tells(seed, record_property):
    solver, pulse = random_drives.solver(seed), random_drives.pulse(seed)

    def call(pulse, warn=True):
        return random_drives.measured(solver(**random_drives.drive(seed, pulse), warn=warn))

    right, _ = told(random_drives.right, seed)
    plain, unchecked = (np.abs(told(call, pulse, warn)[0] - right).max() for warn in (True, False))
    compiled, has_sign = told(jax.jit(call), pulse)
    record_property("outcome", [float(plain), float(unchecked), has_sign, compiled is None])
    assert plain <= 1.5e-3
    assert unchecked > 1e-3 if compiled is None else has_sign or np.abs(compiled - right).max() <= 1.5e-3
    assert not (has_sign and random_drives.is_alike(seed))


DOT, TIMES = jb.models.dot(phase=1.0), np.linspace(0, 8, 17)


@pytest.mark.parametrize("pulse", [Gaussian(1.0, 4.02, 0.01), Sine(0.3, 150.0)], ids=["spike", "tone"])
def test_a_plain_call_plans_anew_for_what_falls_between_its_steps(pulse):
    operators, filling = {"n": np.eye(1)}, {1: 1.0}
    solver = jb.prepare(DOT, TIMES, gate={0: Gaussian(1.0, 4.0, 2.0)}, operators=operators, filling=filling)
    right = jb.simulate(DOT, TIMES, gate={0: pulse}, filling=filling).density[:, 0]
    operators["n"] *= 2
    filling[1] = 0.0
    assert solver(gate={0: pulse}, warn=False).error.min() > 2e-3
    np.testing.assert_allclose(solver(gate={0: pulse}).operators["n"], right, atol=1e-9)


def test_a_jump_that_lands_just_before_an_output_is_seen_and_then_resolved():
    solver, late = jb.prepare(DOT, TIMES, gate={0: Step(0.7, 2.25)}), {0: Step(0.7, 2.9999)}
    right, unchecked = jb.simulate(DOT, TIMES, gate=late, tolerance=3e-4).current["L"], solver(gate=late, warn=False)
    assert abs(unchecked.current["L"] - right).max() < unchecked.error.max()
    np.testing.assert_allclose(solver(gate=late).current["L"], right, atol=1.3e-3)


def test_a_single_output_at_a_tight_tolerance_is_not_taken_for_wrong():
    solver = jb.prepare_evolution(DOT, [8.0], gate={0: Sine(0.3, 1.0)}, tolerance=1e-7)
    drive = jb.drive.controls.parse_drive(DOT, gate={0: Sine(0.29, 1.0)}).with_gates_as_terms()
    assert solver._plan.evaluate(drive, is_watched=True).least.max() < 1e-7


@pytest.mark.slow
def test_a_program_sees_a_spike_of_a_function_that_has_moved():
    solver = jb.prepare(DOT, TIMES, gate={0: Gaussian(1.0, 4.0, 2.0)})
    program = jax.jit(lambda time: solver(gate={0: lambda t: 5 * jnp.exp(-(((t - time) / 0.003) ** 2))}).density)
    assert all(told(program, time)[1] for time in (1.2345, 3.0, 6.789)) and not told(program, 20.0)[1]


@pytest.mark.parametrize(("width", "end"), [(0.02, 27000.0), (1e-4, 300.0)])
def test_a_short_pulse_as_a_function_is_found_in_a_run_of_any_length(width, end):
    drive = jb.drive.controls.parse_drive(DOT, gate={0: lambda t: jnp.where((t > 100.4) & (t < 100.4 + width), 1, 0)})
    jumps = jb.transient.start.frozen_signals(DOT, np.array([end]), drive).jumps().times
    np.testing.assert_allclose(jumps, [0, 100.4, 100.4 + width], atol=1e-10 * end)


@pytest.mark.slow
def test_a_smooth_kick_in_a_long_run_is_not_lost():
    qubit = jb.models.point_contact(0.97, gamma=5.0, phase=np.pi)
    written = jb.evolve(qubit, [9000.0], gate={0: lambda t: 100 * jnp.exp(-(((t - 1000.4) / 0.003) ** 2) / 2)})
    declared = jb.evolve(qubit, [9000.0], gate={0: Gaussian(100, 1000.4, 0.003)})
    assert declared.leakage.min() > 0.01
    np.testing.assert_allclose(written.propagator, declared.propagator, atol=2e-3)


def test_a_function_is_not_searched_through_a_run_that_is_refused_anyway():
    with pytest.raises(ValueError, match="Raise max_steps"):
        jb.simulate(DOT, [1e9], bias={"L": jnp.sin})


def test_a_short_pulse_in_each_period_is_not_taken_for_none():
    with pytest.raises(ValueError, match="Round its corners"):
        jb.steady_state(DOT, bias={"L": lambda t: 0.7 + 50.0 * (t % 10 < 0.005)}, period=10.0)


GRID = np.linspace(0, 4, 81)
SHAPES = {
    "samples": lambda values: Sampled(GRID, values),
    "spline": lambda values: Spline(values, 0, 4),
    "function": lambda values: lambda t: jnp.interp(t, GRID, values),
    "with a jump": lambda values: Sampled(GRID, values) + Step(0.3, 1.5 + values[5]),
    "tones": lambda values: Ramp(0.5, 2.0) + Sine(values[0], 12.0) + Sine(values[-1] - np.sin(4 / 3), 25.0),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "kind"),
    [(shape, kind) for shape in SHAPES for kind in ("bias", "phase")]
    if "DRIVES" in os.environ
    else [("samples", "bias"), ("function", "phase")],
)
def test_a_gradient_resolves_each_number_of_a_smooth_pulse(shape, kind):
    def gradient(**options):
        junction, values = jb.models.dot(level=0.2, lead_hopping=3.0), np.sin(GRID / 3)
        solver = jb.prepare(junction, GRID[::10], **{kind: {"L": SHAPES[shape](values)}}, **options)
        return jax.grad(lambda own: (solver(**{kind: {"L": SHAPES[shape](own)}}).current["L"] ** 2).sum())(values)

    right = gradient(time_step=GRID[1] / (16 if kind == "bias" else 300))
    assert np.linalg.norm(gradient() - right) < 0.01 * np.linalg.norm(right)


@pytest.mark.parametrize(
    ("function", "samples"),
    [
        (lambda p, t: p[0] * jnp.sin(p[1] * t), 2),
        (lambda p, t: jnp.interp(t, np.linspace(0, 6, 500), p[0] * np.ones(500)), 1),
        (lambda p, t: p[0] * jnp.interp(t, np.linspace(0, 6, 20), p[10:]), 21),
        (lambda p, t: sum(p[k] * jnp.sin(k * t) for k in range(12)), 12),
        (lambda p, t: jnp.sin(t * np.arange(30)) @ p, 30),
    ],
)
def test_the_numbers_that_a_function_combines_with_the_time_count_as_its_samples(function, samples):
    counts = []
    jax.make_jaxpr(lambda p: counts.append(count_traced(as_pulse(lambda t: function(p, t)))))(np.ones(30))
    assert counts == [samples]
