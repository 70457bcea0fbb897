import shutil
import signal
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxbdg as jb
from jaxbdg.execution import hosted

SAMPLE = Path(__file__).parents[1] / "data" / "checkpoint-1.npz"
# It dies without a chance to clean up, in the middle of a chunk.
_KILLED = """
import os, signal, sys, jaxbdg as jb
from jaxbdg.execution import hosted
programs, calls = hosted.programs("cpu"), []
def dying(*arguments):
    calls.append(0)
    if len(calls) == 6:
        os.kill(os.getpid(), signal.SIGKILL)
    return programs.build(*arguments)
hosted.programs = lambda _: programs._replace(build=dying)
options = {"tolerance": 1e-2, "checkpoint": sys.argv[1], "checkpoint_interval": 0, "method": sys.argv[2]}
jb.simulate(jb.models.dot(), [5.0, 20.0], bias={"L": 1.0}, **options)
"""


def run(path, bias=1.0, method="auto"):
    return jb.simulate(jb.models.dot(), [5.0, 20.0], bias={"L": bias}, tolerance=1e-2, checkpoint=path, method=method)


def assert_equal(first, second):
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-12, rtol=0)


@pytest.mark.filterwarnings("error:checkpoint")
@pytest.mark.parametrize("method", ["contour", "states"])
def test_a_killed_run_resumes_to_the_same_result(method, tmp_path, monkeypatch):
    path, programs, calls = tmp_path / "run.npz", hosted.programs("cpu"), []
    assert subprocess.run([sys.executable, "-c", _KILLED, path, method]).returncode == -signal.SIGKILL
    counting = programs._replace(build=lambda *arguments: calls.append(0) or programs.build(*arguments))
    monkeypatch.setattr(hosted, "programs", lambda _: counting)
    whole, everything = run(None, method=method), len(calls)
    for left in (everything - 5, 0):
        calls.clear()
        assert_equal(run(path, method=method), whole)
        assert len(calls) == left


def test_a_checkpoint_of_another_release_opens_whole_and_says_that_it_cannot_be_reused(tmp_path):
    path = Path(shutil.copy(SAMPLE, tmp_path))
    with pytest.warns(UserWarning, match=r"(\d+) of the \1 parts in .* cannot be reused.*computed again"):
        assert_equal(run(path), run(None))
    with np.load(SAMPLE) as before, np.load(path) as after:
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
