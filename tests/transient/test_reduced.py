"""The reduced method, against the other methods. DEVICES=100 runs that many random devices among the slow tests."""

import os
import warnings
from dataclasses import replace

import jax
import numpy as np
import pytest
import scipy
from referees.random_devices import device

import jaxbdg as jb
from jaxbdg.pulses import Gaussian, Sine, Step
from jaxbdg.stationary.fermi_poles import fermi_poles
from jaxbdg.transient import choice
from jaxbdg.transient.reduced import series
from jaxbdg.transient.reduced.circle import Arcs

TIMES = np.linspace(0, 12, 13)
REDUCED = {"observe": ["L"], "method": "reduced"}


def wire(sites=4, left_gap=0.0, temperature=0.1):
    center = scipy.sparse.diags_array([-1.0, 0.3, -1.0], offsets=[-1, 0, 1], shape=(sites, sites))
    leads = {
        "L": jb.Lead(0, -1, left_gap, -0.8 * np.eye(1, sites)),
        "R": jb.Lead(0, -1, 0.5, -np.eye(1, sites, sites - 1)),
    }
    return jb.Junction(center, leads, temperature=temperature)


def assert_agrees(current, junction, **drive):
    """Within the default tolerance of the contour method, in units of the gap."""
    expected = jb.simulate(junction, TIMES, **drive, method="contour", tolerance=2e-4).current["L"]
    np.testing.assert_allclose(current, expected, rtol=0, atol=0.5e-3)


@pytest.mark.parametrize(("temperature", "accuracy"), [(0.0, 1e-5), (0.02, 1e-8)])
def test_a_few_poles_give_the_fermi_function(temperature, accuracy):
    heights, weights = fermi_poles(temperature, 1e-5, 10.0, accuracy)
    energies = np.geomspace(1e-5, 10, 999)
    exact = np.tanh(energies / (2 * temperature)) / 2 if temperature else 0.5
    assert len(heights) < 30 and (weights > 0).all()
    assert (
        np.abs(2 * energies[:, None] / (energies[:, None] ** 2 + heights**2) @ weights - exact).max() < 1.5 * accuracy
    )


@pytest.mark.parametrize("length", [0.0, 1.0, 9.0])
def test_arcs_interpolate_polynomials_exactly(length):
    def polynomial(angles):
        return np.cos(3 * angles[:, 0] - 1) * np.sin(2 * angles[:, 1]) + np.cos(angles[:, 1])

    low, high = np.array([-length, 0.0]), np.array([0.0, 2.0])
    arcs, angles = Arcs.between(low, high, 3), np.random.default_rng(0).uniform(low, high, (20, 2))
    np.testing.assert_allclose(
        arcs.weights(np.exp(1j * angles)) @ polynomial(arcs.points), polynomial(angles), atol=1e-12
    )


def test_a_bias_and_a_gate():
    drive = {"bias": {"L": 0.3}, "gate": {(1, 2): Gaussian(0.4, 6.0, 1.5)}}
    result = jb.simulate(wire(), TIMES, **drive, **REDUCED)
    assert result.settings["method"] == "reduced" and 0 < result.error.max() < 1e-3
    assert_agrees(result.current["L"], wire(), **drive)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(int(os.environ["DEVICES"])) if "DEVICES" in os.environ else [23, 25, 72])
def test_random_devices_agree_or_warn(seed):
    case = device(seed)
    expected = jb.simulate(case.junction, case.times, **case.arguments, method="contour", tolerance=2e-4)
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always", jb.AccuracyWarning)
        result = jb.simulate(case.junction, case.times, **case.arguments, method="reduced")
    if told and "DEVICES" in os.environ:
        pytest.xfail(str(told[0].message))
    np.testing.assert_allclose(case.observed(result), case.observed(expected), rtol=0, atol=1e-3)


@pytest.mark.slow
def test_without_a_drive_it_stays_at_rest():
    junction = wire(left_gap=0.5j)
    current = jb.simulate(junction, TIMES, **REDUCED).current["L"]
    np.testing.assert_allclose(current, float(jb.equilibrium(junction).current["L"]), atol=2e-5)


@pytest.mark.slow
def test_a_phase_that_jumps():
    junction, drive = wire(left_gap=0.5j), {"phase": {"L": Step(0.8, stop=5.5)}}
    assert_agrees(jb.simulate(junction, TIMES, **drive, **REDUCED).current["L"], junction, **drive)


@pytest.mark.slow
def test_a_solver_has_gradients_and_keeps_to_its_range():
    def drive(size, stop=7.3):
        return {"bias": {"L": Step(size, stop=stop)}, "gate": {1: Sine(size, 0.7)}}

    def charge(numbers):
        return solver(**drive(*numbers)).current["L"].sum()

    solver, numbers = jb.prepare(wire(left_gap=0.5), TIMES, **drive(0.2), **REDUCED), np.array([-0.15, 6.4])
    assert_agrees(solver(**drive(*numbers)).current["L"], wire(left_gap=0.5), **drive(*numbers))
    steps = np.diag([1e-3, 1e-2])
    differences = [(charge(numbers + step) - charge(numbers - step)) / (2 * step.max()) for step in steps]
    np.testing.assert_allclose(jax.jit(jax.grad(charge))(numbers), differences, rtol=0.01)
    assert solver(**drive(0.5), warn=False).error.min() >= 1
    assert_agrees(solver(**drive(0.5)).current["L"], wire(left_gap=0.5), **drive(0.5))
    with pytest.raises(ValueError, match=r"gate\[2\] was not driven"):
        solver(gate={2: 0.1})


@pytest.mark.slow
def test_an_ensemble_under_vmap():
    junctions, biases = [wire(), replace(wire(), mu=0.3)], np.array([0.0, 0.2])
    solver = jb.prepare(junctions, TIMES, bias={"L": 0.3}, **REDUCED)
    at_rest, driven = jax.vmap(lambda bias: solver(bias={"L": bias}).current["L"])(biases)
    np.testing.assert_allclose(at_rest, 0, atol=1e-5)
    for current, junction in zip(driven, junctions):
        assert_agrees(current, junction, bias={"L": 0.2})


@pytest.mark.slow
def test_a_checkpoint_gives_the_same(tmp_path):
    first, second = (jb.simulate(wire(), TIMES, bias={"L": 0.3}, **REDUCED, checkpoint=tmp_path / "run") for _ in "12")
    np.testing.assert_allclose(first.current["L"], second.current["L"], atol=1e-12)
    assert_agrees(second.current["L"], wire(), bias={"L": 0.3})


@pytest.mark.slow
def test_models_that_grow_are_not_believed(monkeypatch):
    make_model, rates = series.make_model, iter(0.1 + np.arange(100) / 50)

    def growing(*arguments):
        model = make_model(*arguments)
        return replace(model, energies=model.energies + 1j * next(rates))

    monkeypatch.setattr(series, "make_model", growing)
    with pytest.warns(jb.AccuracyWarning, match="Larger models do not lower it"):
        jb.simulate(wire(), TIMES, bias={"L": 0.3}, **REDUCED)


@pytest.mark.parametrize(
    ("options", "name"),
    [
        ({"interaction": jb.Hubbard(1.0)}, "an interaction|interaction needs method='states'"),
        ({"filling": {0: 0.5}}, "filling"),
        ({"precision": "single"}, "precision"),
        ({"peierls": {(0, 1): 0.1}}, "peierls"),
        ({"pairing": {(0, 0): 0.1}}, "pairing"),
    ],
)
def test_what_it_does_not_serve_is_refused_by_name(options, name):
    for junction, method in ((wire(), "reduced"), (wire(20000), "auto")):
        with pytest.raises(ValueError, match=f"does not serve {name}"):
            jb.simulate(junction, TIMES, **options, observe=["L"], method=method)


def test_a_long_run_is_told_of_observe_before_it_starts():
    with warnings.catch_warnings(), pytest.raises(UserWarning, match=r"observe=\['L'\] makes it far faster"):
        warnings.simplefilter("error")
        jb.simulate(wire(2000), [100.0], bias={"L": 0.3})


@pytest.mark.parametrize(("sites", "is_reduced"), [(4, False), (400, True)])
def test_auto_takes_it_where_it_is_cheaper(sites, is_reduced, monkeypatch):
    class Chosen(Exception):
        pass

    def tell(*arguments):
        raise Chosen(bool(choice.ports_if_reduced(*arguments)))

    monkeypatch.setattr("jaxbdg.transient.start.ports_if_reduced", tell)
    with pytest.raises(Chosen, match=str(is_reduced)):
        jb.simulate(wire(sites), TIMES, bias={"L": 0.3}, observe=["L"])


@pytest.mark.parametrize(("cost", "is_reduced"), [(0.0, True), (1e20, False)])
def test_auto_gives_up_a_model_that_turns_out_to_be_dear(cost, is_reduced, monkeypatch):
    monkeypatch.setattr(choice, "reduced_cost", lambda *_: 0.0)
    monkeypatch.setattr(choice, "stepping_cost", lambda *_: cost)
    result = jb.simulate(wire(26), [1.0], bias={"L": 0.3}, observe=["L"], tolerance=1e-2)
    assert (result.settings["method"] == "reduced") == is_reduced


def test_a_model_that_is_too_large_is_refused_with_the_remedy():
    operators = {"all": scipy.sparse.eye_array(20000)}
    with pytest.raises(ValueError, match="Drive or observe fewer"):
        jb.simulate(wire(20000), TIMES, bias={"L": 0.3}, operators=operators, observe=["all"])
