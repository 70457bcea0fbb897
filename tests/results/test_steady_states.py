"""Steady states as pytrees, files and datasets."""

import pickle
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxbdg as jb
from jaxbdg.models import dot, point_contact

DATA = Path(__file__).parents[1] / "data"


@pytest.fixture(scope="module")
def states():
    options = {"operators": {"twice/n": [[2.0]]}, "tolerance": 1e-3}
    return [jb.steady_state(dot(level=0.2), bias={"L": bias, "R": 0.3}, **options) for bias in (1.2, 1.6)]


def stacked(states):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *states)


def test_a_stack_has_the_means_and_each_state_in_it_keeps_its_curves(states):
    stack = stacked(states)
    np.testing.assert_allclose(stack.period, np.pi / np.array([0.9, 1.3]))
    assert stack.junction is states[0].junction and stack.settings == {"tolerance": 1e-3}
    assert jax.tree.map(lambda leaf: leaf[1], stack).frequencies[1] == pytest.approx(2.6)
    for mixed in (stack, jax.tree.map(lambda first, second: first - second, *states)):
        with pytest.raises(ValueError, match="only its means"):
            mixed.at([0.0])


def test_a_state_passes_through_jit_after_another(states):
    passed = list(map(jax.jit(lambda state: state), states))
    assert passed[1].period == pytest.approx(np.pi / 1.3) and passed[1].frequencies[1] == pytest.approx(2.6)


def test_a_file_holds_all_of_a_state(states, tmp_path):
    states[0].save(tmp_path / "state.npz")
    loaded = jb.load(tmp_path / "state.npz")
    for ours, theirs in [(loaded, states[0]), (loaded.at([0.0, 1.0]), states[0].at([0.0, 1.0]))]:
        assert all(map(np.array_equal, jax.tree.leaves(ours), jax.tree.leaves(theirs)))
    assert loaded.settings == states[0].settings and repr(loaded.junction) == repr(states[0].junction)

    for state, options in [(stacked(states), {}), (states[0], {"harmonics": False})]:
        state.save(tmp_path / "means.npz", **options)
        np.testing.assert_array_equal(jb.load(tmp_path / "means.npz").density, state.density)
        with pytest.raises(ValueError, match="only its means"):
            _ = jb.load(tmp_path / "means.npz").harmonics


def test_the_first_format_opens():
    state = jb.load(DATA / "steady-state-1.npz")
    fresh = jb.steady_state(state.junction, bias={"L": 0.8}, tolerance=1e-4)
    assert repr(state.junction) == repr(point_contact(0.7)) and state.period == pytest.approx(np.pi / 0.8)
    np.testing.assert_allclose(state.at([0.0, 1.0]).current["L"], fresh.at([0.0, 1.0]).current["L"], atol=2e-4)


def test_a_file_with_too_few_harmonics_is_refused(tmp_path):
    arrays = dict(np.load(DATA / "steady-state-1.npz"))
    np.savez(tmp_path / "short.npz", **arrays | {"sines.current.0": arrays["sines.current.0"][1:]})
    with pytest.raises(ValueError, match="damaged, or is not a jaxbdg steady state.*sines.current.0"):
        jb.load(tmp_path / "short.npz")


def test_a_dataset_has_the_means_and_the_harmonics(states):
    dataset = states[0].to_xarray()
    assert dataset.current.sel(lead="R") == states[0].current["R"] and dataset.period == states[0].period
    np.testing.assert_array_equal(dataset.harmonics.sel(lead="L"), states[0].harmonics["L"])
    assert {"harmonics_imag", "operator_twice_n"} <= set(states[0].to_xarray(split_complex=True))
    assert stacked(states).to_xarray().density.dims == ("batch_0", "site")


def test_states_and_curves_can_go_to_other_processes(states):
    assert pickle.dumps(states[0]) and pickle.dumps(jb.analysis.iv_curve(point_contact(0.5), [2.5]))
