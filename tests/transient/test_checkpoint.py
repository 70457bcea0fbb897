import os
import shutil
import signal
import subprocess
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxbdg as jb
from jaxbdg.transient import execute
from jaxbdg.transient.run import tiling

SAMPLE = Path(__file__).parents[1] / "data" / "checkpoint-1.npz"
# It dies without a chance to clean up, in the middle of a chunk.
_KILLED = """
import os, signal, sys, jax, jaxbdg as jb
from jaxbdg.transient import execute
programs, calls = execute.programs(jax.default_backend()), []
def dying(*arguments):
    calls.append(0)
    if len(calls) == 6:
        os.kill(os.getpid(), signal.SIGKILL)
    return programs.build(*arguments)
execute.programs = lambda _: programs._replace(build=dying)
options = {"tolerance": 1e-2, "checkpoint": sys.argv[1], "checkpoint_interval": 0, "method": sys.argv[2]}
jb.simulate(jb.models.dot(), [5.0, 20.0], bias={"L": 1.0}, **options)
"""


def run(path, bias=1.0, method="auto"):
    return jb.simulate(jb.models.dot(), [5.0, 20.0], bias={"L": bias}, tolerance=1e-2, checkpoint=path, method=method)


def assert_equal(first, second):
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-12, rtol=0)


@pytest.mark.slow
@pytest.mark.filterwarnings("error:checkpoint")
@pytest.mark.parametrize("method", ["contour", "states"])
def test_a_killed_run_resumes_to_the_same_result(method, tmp_path, monkeypatch):
    path, programs, calls = tmp_path / "run.npz", execute.programs(jax.default_backend()), []
    assert subprocess.run([sys.executable, "-c", _KILLED, path, method]).returncode == -signal.SIGKILL
    counting = programs._replace(build=lambda *arguments: calls.append(0) or programs.build(*arguments))
    monkeypatch.setattr(execute, "programs", lambda _: counting)
    whole, everything = run(None, method=method), len(calls)
    for left in (everything - 5, 0):
        calls.clear()
        assert_equal(run(path, method=method), whole)
        assert len(calls) == left


@pytest.mark.parametrize("sample", [SAMPLE, SAMPLE.with_name("checkpoint-1-of-0.2.0.npz")], ids=["0.1.0", "0.2.0"])
def test_a_checkpoint_of_another_release_opens_whole_and_says_that_it_cannot_be_reused(sample, tmp_path):
    path = Path(shutil.copy(sample, tmp_path))
    with pytest.warns(UserWarning, match=r"(\d+) of the \1 parts in .* cannot be reused.*computed again"):
        assert_equal(run(path), run(None))
    with np.load(sample) as before, np.load(path) as after:
        for name in set(before) - {"header"}:
            np.testing.assert_array_equal(after[name], before[name])


def test_a_checkpoint_of_another_problem_is_refused(tmp_path):
    path = Path(shutil.copy(SAMPLE, tmp_path))
    with pytest.raises(ValueError, match="belongs to a different problem.*another path"):
        run(path, bias=0.9)
    assert path.read_bytes() == SAMPLE.read_bytes()


def test_a_half_written_checkpoint_harms_nothing(tmp_path):
    path = tmp_path / "run.npz"
    whole = run(path)
    path.write_bytes(path.read_bytes()[:1000])
    with pytest.warns(UserWarning, match="incomplete, so the run starts over"):
        assert_equal(run(path), whole)


def test_another_file_is_never_overwritten(tmp_path):
    path = tmp_path / "notes.txt"
    path.write_text("mine")
    with pytest.raises(ValueError, match="some other file"):
        run(path)
    assert path.read_text() == "mine"


def interrupted(monkeypatch, legs, solve):
    """Stops `solve` as it starts one more than so many legs."""
    programs, calls = execute.programs(jax.default_backend()), []

    def build(*arguments):
        calls.append(0)
        if len(calls) > legs:
            raise KeyboardInterrupt
        return programs.build(*arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(execute, "programs", lambda _: programs._replace(build=build))
        solve()


def fixed_run(path):
    """Its runs are padded to the same number of steps, whether a leg has 64 or 256."""
    options = {"time_step": 0.01, "checkpoint": path, "checkpoint_interval": 0}
    return jb.simulate(jb.models.dot(), [5.0, 20.0], bias={"L": 1.0}, **options)


@pytest.mark.slow
def test_a_file_written_with_other_legs_changes_nothing(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(tiling, "_CPU", tiling._CPU._replace(leg=256))
        patch.setattr(tiling, "_ACCELERATOR", tiling._ACCELERATOR._replace(leg=64))
        interrupted(monkeypatch, 1, lambda: fixed_run(tmp_path / "run.npz"))
    with pytest.warns(UserWarning, match="cannot be reused"):
        assert_equal(fixed_run(tmp_path / "run.npz"), fixed_run(None))


def test_a_file_that_has_lost_a_carry_changes_nothing(tmp_path, monkeypatch):
    path = tmp_path / "run.npz"
    interrupted(monkeypatch, 1, lambda: fixed_run(path))
    with np.load(path) as stored:
        kept = {name: stored[name] for name in stored if not name.endswith(".0")}
    np.savez(path, **kept)
    with pytest.warns(UserWarning, match="cannot be reused"):
        assert_equal(fixed_run(path), fixed_run(None))


@pytest.mark.slow
@pytest.mark.parametrize("calls_back", [False, True])
def test_a_file_of_an_interaction_with_another_coefficient_changes_nothing(calls_back, tmp_path):
    def solve(rate, path):
        def interaction(state):
            excess = jax.numpy.maximum(state.current["L"] - 0.05, 0)  # 0 at rest, so that the rows are the same
            return {"potential": jax.pure_callback(lambda x: rate * x, excess, excess) if calls_back else rate * excess}

        junction = jb.models.dot(level=0.3, lead_hopping=2.0, temperature=0.2)
        return jb.simulate(junction, [1.0], bias={"L": 1.0}, interaction=interaction, tolerance=1e-2, checkpoint=path)

    path = tmp_path / "run.npz"
    first = solve(0.2, path)
    with pytest.warns(UserWarning, match="cannot be reused.*another interaction"):
        second = solve(-1.0, path)
    assert abs(first.density - second.density).max() > 0.02
    assert_equal(second, solve(-1.0, None))
    if not calls_back:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            assert_equal(solve(-1.0, path), second)


@pytest.mark.parametrize("call", ["replace", "fsync"])
def test_a_refused_write_warns_once_and_is_tried_again(call, tmp_path, monkeypatch):
    path, real, refusals = tmp_path / "run.npz", getattr(os, call), [PermissionError("in use")] * 3

    def flaky(*arguments):
        if refusals:
            raise refusals.pop()
        return real(*arguments)

    monkeypatch.setattr(os, call, flaky)
    with pytest.warns(UserWarning, match="could not be written .in use.*tries again") as caught:
        found = fixed_run(path)
    assert len(caught) == 1 and list(tmp_path.iterdir()) == [path]
    monkeypatch.setattr(execute, "programs", lambda _: [None] * 4)  # so the file must hold everything
    assert_equal(fixed_run(path), found)
