"""What the library may not assume about the process that it runs in."""

import os
import subprocess
import sys

import pytest

import jaxbdg as jb
from jaxbdg import machine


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
from jaxbdg.arrays import serial_blas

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


def test_threads_that_overlap_give_blas_its_threads_back():
    """In a process of its own, because the limit that this one holds would shield it."""
    subprocess.run([sys.executable, "-c", OVERLAP], check=True, env=os.environ | {"OPENBLAS_NUM_THREADS": "2"})
