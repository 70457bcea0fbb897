"""What the library may not assume about the process that it runs in."""

import os
import subprocess
import sys
import threading
import tomllib
from pathlib import Path

import jax
import numpy as np
import pytest
import threadpoolctl

import jaxbdg as jb
from jaxbdg._util import machine, threads


def long_run():
    jb.simulate(jb.models.chain(21), [1000.0], bias={"L": 1.0})


@pytest.mark.parametrize(
    ("membership", "file"),
    [("0::/job/step", "job/memory.max"), ("4:memory:/job/step", "memory/job/step/memory.limit_in_bytes")],
)
def test_the_limit_of_a_container_refuses_a_run(membership, file, tmp_path, monkeypatch):
    (tmp_path / "cgroup").write_text(f"3:cpu:/other\n{membership}\n")
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("10000000\n")
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(machine, "_GROUPS", tmp_path)
    with pytest.raises(ValueError, match="the limit is 0.008 GB"):
        long_run()


def test_the_limit_of_a_batch_job_refuses_a_run(monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "5")
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "2")
    with pytest.raises(ValueError, match="the limit is 0.00839 GB"):
        long_run()


@pytest.mark.parametrize(
    ("variables", "megabytes"),
    [
        ({"SLURM_NTASKS_PER_NODE": "4"}, 30),
        ({"SLURM_STEP_TASKS_PER_NODE": "4(x2),3", "SLURM_NODEID": "2", "SLURM_TASKS_PER_NODE": "8"}, 40),
        ({"SLURM_TASKS_PER_NODE": "8", "ENVIRONMENT": "BATCH"}, 120),
        ({"SLURM_TASKS_PER_NODE": "8", "ENVIRONMENT": "BATCH", "OMPI_COMM_WORLD_LOCAL_SIZE": "2"}, 60),
    ],
)
def test_the_tasks_of_a_batch_job_share_their_node(variables, megabytes, monkeypatch):
    for name, value in (variables | {"SLURM_MEM_PER_NODE": "120"}).items():
        monkeypatch.setenv(name, value)
    assert machine.host_memory() == megabytes * 2**20


def test_the_memory_is_known_without_sysconf(tmp_path, monkeypatch):
    expected = machine.host_memory()
    monkeypatch.delattr(os, "sysconf", raising=False)
    monkeypatch.setattr(machine, "_MEMBERSHIP", tmp_path / "none")
    assert expected <= machine.host_memory() == pytest.importorskip("psutil").virtual_memory().total


def test_the_oldest_threadpoolctl_knows_the_blas_of_numpy_2():
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    (bound,) = (one.partition(">=")[2] for one in project["dependencies"] if one.startswith("threadpoolctl"))
    assert tuple(map(int, bound.split("."))) >= (3, 5)


def test_the_remedy_for_single_precision_in_jax_works():
    with jax.enable_x64(False):
        with pytest.raises(RuntimeError, match=r"with jax.enable_x64\(True\)"):
            jb.simulate(jb.models.dot(), [1.0], bias={"L": 1.0}, precision="single")
        with jax.enable_x64(True):
            assert jb.simulate(jb.models.dot(), [1.0], bias={"L": 1.0}).current["L"] == pytest.approx(0.42, abs=0.01)


@pytest.mark.parametrize("method", ["contour", "states"])
def test_no_run_has_more_rows_than_allowed(method):
    def rows(**limit):
        settings = jb.simulate(jb.models.chain(3, lead_hopping=2), [30], bias={"L": 1}, method=method, **limit).settings
        return max(stage["rows"] for stage in settings["stages"])

    needed = rows()
    with pytest.raises(
        (ValueError, jb.AccuracyWarning), match=f"rows, and the limit is {needed - 1:,}. Raise max_rows"
    ):
        rows(max_rows=needed - 1)


def test_a_chunk_that_the_device_cannot_hold_is_refused():
    with pytest.raises(ValueError, match="rows at a time take about .* the device has .* smaller chunk"):
        jb.simulate(jb.models.dot(), [1.0], bias={"L": 1.0}, method="states", chunk=10**10)


def test_an_accelerator_has_its_own_memory():
    class Card:
        def memory_stats(self):
            return {"bytes_limit": 123}

    assert machine.device_memory(Card()) == 123


@pytest.mark.parametrize("progress", [None, True])
def test_a_process_without_stderr_can_simulate(progress, monkeypatch):
    monkeypatch.setattr(sys, "stderr", None)
    result = jb.simulate(jb.models.dot(), [1.0], bias={"L": 1.0}, progress=progress)
    assert result.current["L"][0] == pytest.approx(0.42, abs=0.01)


OVERLAP = """
import threading, scipy.linalg, threadpoolctl
from jaxbdg._util.threads import serial_blas

def threads():
    return {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"}

def second():
    with serial_blas():
        entered.set()
        may_leave.wait(10)

entered, may_leave = threading.Event(), threading.Event()
before, thread = threads(), threading.Thread(target=second)
with serial_blas():
    thread.start()
    entered.wait(10)
    assert threads() == {1}
may_leave.set()
thread.join()
assert threads() == before
"""


@pytest.mark.slow
def test_threads_that_overlap_give_blas_its_threads_back():
    """In a process of its own, because the limit that this one holds would shield it."""
    subprocess.run([sys.executable, "-c", OVERLAP], check=True, env=os.environ | {"OPENBLAS_NUM_THREADS": "2"})


@pytest.fixture
def eight_threads(monkeypatch):
    """BLAS seems to have had eight."""
    monkeypatch.setattr(threads, "_blas_threads", lambda: 8)


def blas_threads():
    return {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"}


def test_independent_work_keeps_its_order_on_half_of_the_threads_and_does_not_run_far_ahead(eight_threads):
    together, taken = threading.Barrier(4, timeout=20), []

    def square(k):
        together.wait()
        return k * k

    with threads.serial_blas():
        squares = threads.in_parallel(square, (taken.append(k) or k for k in range(12)))
        assert next(squares) == 0 and len(taken) == 5
        assert list(squares) == [k * k for k in range(1, 12)]
    assert set(threads.in_parallel(lambda _: threading.get_ident(), range(3))) == {threading.get_ident()}


@pytest.mark.parametrize(("size", "is_reproducible", "expected"), [(50, False, 1), (450, False, 2), (450, True, 1)])
def test_only_a_large_matrix_gets_threads_of_blas(size, is_reproducible, expected, eight_threads):
    with threads.serial_blas(is_reproducible):
        with threads.parallel_blas(size):
            assert blas_threads() == {expected}
        assert blas_threads() == {1}


def test_a_plan_on_several_threads_gives_the_same_numbers(request):
    junction = jb.models.chain(4, lead_hopping=2.0, temperature=0.1)

    def current():
        return jb.simulate(junction, [1.0, 4.0], bias={"L": 0.5}, observe=["L"], method="reduced").current["L"]

    expected = current()
    request.getfixturevalue("eight_threads")
    np.testing.assert_allclose(current(), expected, atol=1e-12, rtol=0)
