import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from referees import closed_forms
from referees.finite import Finite

import jaxbdg as jb
from jaxbdg.pulses import Gaussian, Ramp, Sampled, Sine, Spline, Step
from jaxbdg.transient import layout

TIMES = np.linspace(0, 6, 13)


def central_differences(function, x, step=1e-5):
    return np.array([(function(x + step * one) - function(x - step * one)) / (2 * step) for one in np.eye(len(x))])


def charge(result):
    return jnp.trapezoid(result.current["L"], result.times)


class Chirp(eqx.Module):
    rate: jax.Array

    def __call__(self, t):
        return 0.2 * jnp.sin(self.rate * t**2)


def every_drive(p):
    return {
        "bias": {
            "L": Step(p[0], p[1], p[2]) + Sine(p[3], p[4], p[5]) * Gaussian(p[6], p[7], p[8]),
            "R": Sampled(p[9:12], p[12:15]),
        },
        "gate": {0: Ramp(p[15], p[16], p[17]), 1: Spline(p[18:20], p[20], p[21])},
        "peierls": {(0, 1): Chirp(p[22])},
        "pairing": {1: Gaussian(p[23] + 1j * p[24], 3.0, 1.0)},
        "terms": [([[0, 1j], [-1j, 1]], lambda t: p[25] * jnp.cos(t))],
    }


@pytest.mark.slow
def test_forward_reverse_and_central_differences_agree_for_every_pulse_and_drive():
    p = np.array([0.6, 0.73, 3.21, 0.5, 1.3, 0.4, 0.9, 3.1, 1.1, 0.5, 2.2, 4.4, 0, 0.4, -0.2])
    p = np.append(p, [0.5, 1.7, 0.9, 0.3, -0.4, 1.2, 5.1, 0.15, 0.2, 0.1, 0.3])
    junction = jb.models.chain(2, level=0.2, phase=1)
    extras = {"occupations": True, "operators": {"x": [[0, 1], [1, 0]]}, "tolerance": 2e-2}
    solver = jb.prepare(junction, TIMES, **every_drive(p), **extras)

    def everything(p):
        result = solver(**every_drive(p))
        parts = (
            result.current["L"],
            result.bound.current["R"],
            result.density,
            result.pairing.imag,
            result.operators["x"],
        )
        return sum(jnp.sin(3 * part).sum() for part in (*parts, result.bond_current(0, 1), result.occupations))

    expected = central_differences(everything, p)
    assert np.abs(expected).min() > 1e-2
    for derivative in (jax.grad, jax.jacfwd):
        np.testing.assert_allclose(jax.jit(derivative(everything))(p), expected, rtol=1e-6, atol=1e-6)


@pytest.fixture(scope="module")
def solver():
    return jb.prepare(jb.models.dot(), TIMES, bias={"L": 1.0})


def test_ten_parameter_values_take_one_compilation_and_match_central_differences(solver):
    compilations = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda name, *_, **__: compilations.append(name) if name.endswith("backend_compile_duration") else None
    )
    slope = jax.jit(jax.grad(lambda u: charge(solver(bias={"L": u}))))
    slopes = [float(slope(u)) for u in np.linspace(0.1, 1, 10)]
    assert len(compilations) == 1
    expected = central_differences(lambda u: charge(solver(bias={"L": u[0]})), np.ones(1))
    assert slopes[-1] == pytest.approx(expected[0], abs=1e-6)
    compilations.clear()
    assert len({float(charge(solver(bias={"L": u}))) for u in np.linspace(0.1, 1, 10)}) == 10
    assert not compilations


@pytest.mark.slow
def test_one_parameter_is_carried_forward_under_any_nesting_of_transformations(solver):
    def function(stop):
        return charge(solver(bias={"L": Step(0.8, stop=stop), "R": Step(-0.2, stop=stop)}))

    def hidden(stop):
        class Own(Step):
            def __call__(self, t):
                return super().__call__(t) * stop / 2.23

        return charge(solver(bias={"L": Own(0.8, stop=stop)}))

    def slope_of(function):
        return float(function(2.23 + 1e-5) - function(2.23 - 1e-5)) / 2e-5

    assert "reverse=True" in str(jax.make_jaxpr(jax.grad(hidden))(2.23))
    assert jax.jit(jax.grad(hidden))(2.23) == pytest.approx(slope_of(hidden), abs=1e-6)
    assert jax.grad(jax.jit(function))(2.23) == pytest.approx(slope_of(function), abs=1e-6)
    summed = jax.jit(jax.grad(lambda stops: jax.vmap(function)(stops).sum()))
    assert summed(np.array([1.0, 2.23]))[1] == pytest.approx(slope_of(function), abs=1e-6)
    slope = jax.jit(jax.grad(lambda u: charge(solver(bias={"L": u}, warn=False))))
    assert jax.grad(slope)(2.23) == pytest.approx(slope_of(slope), abs=1e-5)


def test_the_gradient_by_one_parameter_keeps_nothing_for_a_way_back(solver):
    def program(biases):
        return str(jax.make_jaxpr(jax.grad(lambda u: charge(solver(bias=u))))(biases))

    assert "reverse=True" not in program({"L": 0.5}) and "reverse=True" in program({"L": 0.5, "R": 0.1})


@pytest.mark.slow
def test_vmap_over_drives_with_a_progress_bar(capfd):
    solver = jb.prepare(jb.models.dot(), TIMES, bias={"L": 1.0}, progress=True)
    capfd.readouterr()
    biases = np.array([0.3, 1.0, 4.0])
    sweep = jax.block_until_ready(jax.vmap(lambda u: solver(bias={"L": u}, warn=False))(biases))
    jax.effects_barrier()
    assert "propagating" in capfd.readouterr().err
    np.testing.assert_allclose(sweep.current["L"][0], solver(bias={"L": 0.3}).current["L"], atol=1e-12)
    assert sweep.error[1].max() < 1e-3 and sweep.error[2].max() > 4e-3
    assert sweep.to_xarray().current.sizes == {"part": 3, "batch_0": 3, "time": 13, "lead": 2}


@pytest.mark.slow
def test_second_derivatives(solver):
    def function(p):
        return charge(solver(bias={"L": Sine(p[0], p[1])}))

    p = np.array([0.5, 1.1])
    expected = central_differences(lambda x: central_differences(function, x, 1e-3), p, 1e-3)
    np.testing.assert_allclose(jax.jit(jax.hessian(function))(p), expected, rtol=1e-4)


@pytest.mark.slow
def test_the_gradient_of_the_banded_engine(monkeypatch):
    monkeypatch.setattr(layout, "_LARGEST_DENSE", 8)
    junction = jb.models.chain(15, gamma=2, phase=1, lead_hopping=2, temperature=0.2)

    def drive(p):
        return {"bias": {"L": Step(p[0])}, "gate": {2: Sine(p[1], 1)}}

    p = np.array([0.7, 0.5])
    solver = jb.prepare(junction, [3.0], **drive(p), method="states")
    expected = central_differences(lambda p: Finite(junction, 40, **drive(p)).solve([3.0])["current"][0, 0], p, 1e-3)
    assert np.abs(expected).min() > 0.02
    np.testing.assert_allclose(jax.jit(jax.grad(lambda p: solver(**drive(p)).current["L"][0]))(p), expected, atol=1e-3)


def test_a_changed_closure_is_never_stale(solver):
    state = {"amplitude": 0.5}

    def pulse(t):
        return state["amplitude"] * jnp.sin(t)

    for amplitude in (0.5, 0.8):
        state["amplitude"] = amplitude
        found, expected = (
            solver(bias={"L": one}).current["L"] for one in (pulse, lambda t, a=amplitude: a * jnp.sin(t))
        )
        np.testing.assert_allclose(found, expected, atol=1e-7)


def test_leaving_the_prepared_range_is_noticed(solver):
    assert solver.estimate_error(bias={"L": 1.0}).max() < 1e-3
    rough, right = solver(bias={"L": 5.0}, warn=False), jb.simulate(solver.junction, TIMES, bias={"L": 5.0})
    error = np.abs(rough.current["L"] - right.current["L"]).max()
    np.testing.assert_allclose(solver(bias={"L": 5.0}).current["L"], right.current["L"], atol=1e-9)
    assert 2e-3 < error < 3 * min(rough.error.max(), solver.estimate_error(bias={"L": 5.0}).max())


@pytest.mark.slow
def test_grad_around_simulate_at_zero_bias_zero_gap_zero_ramp_time_and_a_phase_of_pi():
    """Against a finite system that is cold enough to be filled like one at zero temperature."""
    junction = jb.models.dot(phase=np.pi, lead_hopping=2)
    warm = jb.models.dot(phase=np.pi, lead_hopping=2, temperature=0.05)

    def exact(p):
        return Finite(warm, 100, bias={"L": Ramp(p[0], p[1])}, breaks=[p[1]]).solve([3.0])["current"][0, 0]

    slope = jax.grad(lambda p: jb.simulate(junction, [3.0], bias={"L": Ramp(p[0], p[1])}).current["L"][0])
    for amplitude in (0.0, 0.6):
        p = np.array([amplitude, 0.0])
        expected = [(exact(p + 1e-4 * one) - exact(p)) / 1e-4 for one in np.eye(2)]
        np.testing.assert_allclose(slope(p), expected, atol=3e-3)


@pytest.mark.slow
def test_the_conductance_of_a_normal_lead_and_a_dot_on_a_superconductor(reverse_mode):
    """Reverse mode at zero temperature, with one gap of 0."""
    solver = jb.prepare(jb.models.dot(level=0.3, gamma=(1.0, 1.5), gap=(0, 1)), [60.0], bias={"L": 0.6})
    slope = jax.jit(jax.grad(lambda u: solver(bias={"L": u}).current["L"][0]))
    for bias in (0.0, 0.3, 0.6):
        assert slope(bias) == pytest.approx(
            2 / np.pi * closed_forms.andreev_probability(bias, 0.3, 1, 1.5, 1), abs=2e-3
        )
