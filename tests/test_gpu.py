"""A card gives the CPU's results: `pytest -m gpu`. With `--stand-in`, a second CPU device runs a card's programs."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxbdg as jb
from jaxbdg.analysis import current_phase, iv_curve
from jaxbdg.pulses import Sine, Spline
from jaxbdg.transient import execute, layout
from jaxbdg.transient.run import tiling

pytestmark = pytest.mark.gpu

DOT = jb.models.dot(level=0.2, phase=1)
CHAIN = jb.models.chain(15, gamma=2, lead_hopping=2, temperature=0.2)
TIMES, BIAS, VALUES = [1.0, 3.0], {"L": 0.8}, np.array([0.3, 0.8, -0.2])
RUNS = {
    "contour": (DOT, {"method": "contour", "gate": {0: Sine(0.3, 1.0)}, "occupations": True}),
    "states": (DOT, {"method": "states"}),
    "banded": (CHAIN, {"method": "states"}),
    "reduced": (jb.models.chain(3, lead_hopping=2, temperature=0.1), {"method": "reduced", "observe": ["L"]}),
    "interaction": (DOT, {"method": "states", "interaction": jb.Hubbard(-1.0)}),
    "circuit": (DOT, {"circuit": jb.Circuit("R", resistance=1.0, capacitance=0.5)}),
}


@pytest.fixture
def agree(on_card):
    """Computes on the CPU and on the card, and compares."""

    def compare(compute, allowed=1e-10):
        with jax.default_device(jax.devices("cpu")[0]):
            expected = jax.tree.leaves(compute())
        with on_card() as card:
            found = jax.tree.leaves(compute())
        assert {device for leaf in found if isinstance(leaf, jax.Array) for device in leaf.devices()} == {card}
        assert max(np.abs(leaf).max(initial=0) for leaf in expected) > 1e-3
        for own, other in zip(found, expected, strict=True):
            np.testing.assert_allclose(own, other, atol=allowed, rtol=0, equal_nan=False)

    return compare


def prepared(kind, monkeypatch, **options):
    """A solver that was planned on the CPU, so that both devices have the same grids, and its other drives."""
    monkeypatch.setattr(layout, "_LARGEST_DENSE", 8)
    junction, given = RUNS[kind]
    with jax.default_device(jax.devices("cpu")[0]):
        solver = jb.prepare(junction, TIMES, bias=BIAS, tolerance=1e-2, **given, **options)
    return solver, {name: given[name] for name in ("gate", "circuit") if name in given}


@pytest.mark.parametrize("kind", RUNS)
def test_every_method_from_the_host_and_under_jit(kind, agree, monkeypatch):
    solver, drives = prepared(kind, monkeypatch)

    def run(bias):
        return solver(bias={"L": bias}, **drives, warn=False)

    agree(lambda: (run(0.7), jax.jit(run)(0.7)))


def test_a_whole_plan_and_green_functions(agree):
    agree(lambda: jb.simulate(DOT, TIMES, bias=BIAS))
    agree(lambda: jax.device_put(jb.green_functions(DOT, TIMES, bias=BIAS, tolerance=1e-2).lesser))


@pytest.mark.parametrize("kind", ["contour", "states"])
def test_reverse_gradients_of_a_batch(kind, agree, monkeypatch):
    solver, drives = prepared(kind, monkeypatch)

    def current(biases):
        return solver(bias=dict(zip("LR", biases)), **drives, warn=False).current["L"].sum()

    agree(lambda: jax.jit(jax.vmap(jax.value_and_grad(current)))(np.array([[0.7, -0.1], [0.2, 0.1]])))


def test_a_forward_derivative(agree, monkeypatch):
    solver, _ = prepared("reduced", monkeypatch)
    agree(lambda: jax.jit(jax.jacfwd(lambda bias: solver(bias={"L": bias}, warn=False).current["L"]))(0.7))


def test_gates_of_an_ensemble_and_their_gradient(agree):
    qubits = [jb.models.point_contact(transmission, gamma=5.0, phase=np.pi) for transmission in (0.9, 0.97)]
    solver = jb.prepare_evolution(qubits, [10.0], phase={"L": Spline(VALUES, 0, 10)})

    def flips(values):
        return (abs(solver(phase={"L": Spline(values, 0, 10)}).propagator[..., 1, 0]) ** 2).sum()

    agree(lambda: (solver(phase={"L": Spline(VALUES, 0, 10)}), jax.jit(jax.value_and_grad(flips))(VALUES)))


def test_a_batch_beyond_the_memory_of_the_card(agree, monkeypatch):
    solver, _ = prepared("contour", monkeypatch)
    monkeypatch.setattr(tiling, "device_memory", lambda device: 1e12 if device == jax.devices("cpu")[0] else 2e7)
    agree(lambda: jax.jit(jax.vmap(lambda bias: solver(bias={"L": bias}).density))(np.linspace(0, 0.8, 37)))


@pytest.mark.parametrize("kind", ["contour", "states"])
def test_single_precision_keeps_its_digits(kind, on_card, monkeypatch):
    """A card would round the factors of a product to 10 bits, if it were not told otherwise."""
    double, drives = prepared(kind, monkeypatch)
    single, _ = prepared(kind, monkeypatch, precision="single")
    with jax.default_device(jax.devices("cpu")[0]):
        expected = double(bias=BIAS, **drives).current["L"]
    with on_card():
        found = single(bias=BIAS, **drives).current["L"]
    assert 1e-10 < np.abs(np.asarray(found) - np.asarray(expected)).max() < 2e-5


@pytest.mark.parametrize(
    ("function", "model", "arguments", "drives", "read"),
    [
        (jb.equilibrium, jb.models.dot, [], {}, lambda state: state.density + state.bound.density),
        (current_phase, lambda level, phase: jb.models.kitaev(mu=level, phase=phase), [[0.5]], {}, lambda found: found),
        (iv_curve, jb.models.dot, [[0.9, 1.7]], {}, lambda curve: curve.current),
        (jb.steady_state, jb.models.dot, [], {"bias": {"L": 1.3}}, lambda state: state.density),
    ],
    ids=["equilibrium", "leads on the host", "ladder", "sidebands"],
)
def test_what_is_stationary(function, model, arguments, drives, read, agree):
    solver = jb.prepare_stationary(function, model(level=0.2, phase=1.0), *arguments, **drives)

    def total(level):
        return read(solver(model(level=level, phase=1.0), *arguments, **drives)).sum()

    with_slope = not drives and function is not iv_curve  # those of steady states take a minute to compile
    agree(lambda: jax.jit(jax.value_and_grad(total) if with_slope else total)(0.25), 1e-7)


@pytest.mark.filterwarnings("error:checkpoint")
@pytest.mark.parametrize("method", ["contour", "states"])
@pytest.mark.parametrize("starts_on_card", [True, False])
def test_a_checkpoint_moves_from_one_to_the_other(starts_on_card, method, on_card, tmp_path, monkeypatch):
    places = [on_card, lambda: jax.default_device(jax.devices("cpu")[0])][:: 1 if starts_on_card else -1]
    programs, legs = execute.programs, []

    def run(place, path, most=np.inf):
        def build(platform, *arguments):
            if len(legs) == most:
                raise KeyboardInterrupt
            legs.append(platform)
            return programs(platform).build(*arguments)

        def counting(platform):
            return programs(platform)._replace(build=lambda *arguments: build(platform, *arguments))

        legs.clear()
        monkeypatch.setattr(execute, "programs", counting)
        options = {"tolerance": 1e-2, "time_step": 0.01, "checkpoint": path, "checkpoint_interval": 0}
        with place():
            return jb.simulate(DOT, [2.0, 6.0], bias=BIAS, method=method, **options).current["L"], len(legs)

    expected, everything = run(places[0], None)
    with pytest.raises(KeyboardInterrupt):
        run(places[0], tmp_path / "run.npz", most=3)
    found, left = run(places[1], tmp_path / "run.npz")
    assert left == everything - 3
    np.testing.assert_allclose(found, expected, atol=1e-10, rtol=0)


_WARNS = """
import warnings, jax, jaxbdg as jb
solver = jb.prepare(jb.models.dot(), [5.0], bias={"L": 0.3}, tolerance=1e-2)
with warnings.catch_warnings(record=True) as caught:
    warnings.simplefilter("always")
    jax.jit(lambda size: solver(bias={"L": jb.pulses.Sine(size, 200.0)}).current["L"])(1.0).block_until_ready()
    jax.effects_barrier()
assert jb.AccuracyWarning in [one.category for one in caught]
"""


def test_a_program_warns_when_jax_has_nothing_but_the_card(on_card):
    with on_card() as card:
        platform = "cuda" if card.platform == "gpu" else card.platform
    subprocess.run([sys.executable, "-c", _WARNS], check=True, env=os.environ | {"JAX_PLATFORMS": platform})
