"""What is compiled, and how much memory it takes."""

import jax
import numpy as np
import pytest

import jaxbdg as jb
from jaxbdg.transient import execute
from jaxbdg.transient.run import tiling

DOT = jb.models.dot(level=0.2, phase=1)


def current(solver):
    return lambda bias: solver(bias={"L": bias}).current["L"]


@pytest.mark.parametrize("method", ["contour", "states"])
def test_another_length_and_tolerance_compile_nothing(method):
    first = jb.simulate(DOT, [1.0, 11.0], bias={"L": 1.0}, method=method)
    compiled = [program._cache_size() for program in execute.programs(jax.default_backend())]
    second = jb.simulate(DOT, np.linspace(0, 14, 30), bias={"L": 0.7}, tolerance=8e-4, method=method)
    assert second.settings["stages"] != first.settings["stages"]
    assert [program._cache_size() for program in execute.programs(jax.default_backend())] == compiled


def test_the_host_queues_legs_before_it_collects_any(monkeypatch):
    solver = jb.prepare(DOT, [30.0], bias={"L": 1.0}, tolerance=1e-2, time_step=0.01, extrapolate=False)
    programs, events = execute.programs(jax.default_backend()), []

    class Pending:
        def __init__(self, *arguments):
            self.values = programs.read(*arguments)
            events.append("queue")

        def __array__(self, *_, **__):
            events.append("collect")
            return np.asarray(self.values)

    monkeypatch.setattr(execute, "programs", lambda _: programs._replace(read=Pending))
    solver(bias={"L": 1.0})
    queued = np.cumsum([1 if one == "queue" else -1 for one in events])
    last = len(events) - events[::-1].index("queue")
    assert events.count("queue") > 8 and queued[4:last].min() == 4


def test_no_tiling_changes_a_result():
    extras = {"bias": {"L": 1.0}, "gate": {0: 0.3}, "occupations": True, "tolerance": 1e-2, "method": "states"}
    usual, tiny = (jb.simulate(DOT, [1.0, 3.0], **extras, chunk=chunk) for chunk in (None, 3))
    for found, expected in zip(jax.tree.leaves(tiny), jax.tree.leaves(usual), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-12, rtol=0)


def test_a_program_holds_the_states_but_not_their_modes():
    few, many = (jb.prepare(DOT, [10.0], bias={"L": 1.0}, tolerance=1e-2, states=count) for count in (1000, 2000))
    held = [sum(one.nbytes for one in jax.make_jaxpr(current(solver))(1.0).consts) for solver in (few, many)]
    modes = 2 * 1000 * sum(many.settings["poles"]) * 16  # bytes, of the further rows in both runs
    assert 0 < held[1] - held[0] < modes / 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "mode"), [("states", None), ("states", "forward"), ("states", "reverse"), ("contour", "reverse")]
)
def test_many_pulses_stay_within_the_memory_of_a_small_device(method, mode, monkeypatch, request):
    transform = jax.grad if mode else lambda function: function
    if mode == "reverse":
        request.getfixturevalue("reverse_mode")
    solver, biases = jb.prepare(DOT, [20.0], bias={"L": 1.0}, method=method), np.linspace(0.5, 1, 32)

    def compiled():
        return jax.jit(jax.vmap(transform(lambda bias: current(solver)(bias)[0]))).lower(biases).compile()

    roomy = compiled()
    monkeypatch.setattr(tiling, "device_memory", lambda _: 1e8)
    tight = compiled()
    assert tight.memory_analysis().temp_size_in_bytes < 1e8 < roomy.memory_analysis().temp_size_in_bytes
    np.testing.assert_allclose(tight(biases), roomy(biases), atol=1e-10, rtol=0)
