import re
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxbdg as jb
from jaxbdg.solver import kernels

SCRIPT = [sys.executable, str(Path(__file__).with_name("sharded.py"))]


@pytest.mark.parametrize(
    "case", ["values", *(pytest.param(one, marks=pytest.mark.slow) for one in ("gradients", "others"))]
)
def test_four_devices_equal_one(case):
    assert "equal" in subprocess.run([*SCRIPT, case, "4"], check=True, stdout=subprocess.PIPE, text=True).stdout


@pytest.mark.slow
def test_two_processes_equal_one(tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = str(free.getsockname()[1])
    commands = [[*SCRIPT, "gradients", "1", port, rank, tmp_path] for rank in "01"]
    processes = [subprocess.Popen(command, stdout=subprocess.PIPE, text=True) for command in commands]
    try:
        assert all("equal" in process.communicate(timeout=600)[0] for process in processes)
    finally:
        for process in processes:
            process.kill()


@pytest.fixture(scope="module")
def solver():
    return jb.prepare(jb.models.dot(), np.linspace(0, 20, 5), bias={"L": 1.0})


@pytest.mark.parametrize("transform", [lambda f: f, jax.grad], ids=["value", "gradient"])
def test_the_program_for_cuda_stays_on_the_device(solver, transform):
    function = jax.jit(transform(lambda u: solver(bias={"L": u}).current["L"].sum()))
    text = jax.export.export(function, platforms=["cuda"])(1.0).mlir_module()
    calls = set(re.findall(r"custom_call @([\w.$]+)", text))
    assert all(name.startswith(("cusolver_", "cublas_", "cu_")) for name in calls), calls
    assert not re.search(r"stablehlo\.(infeed|outfeed|send|recv)|callback|lapack", text)
    assert "stablehlo.while" in text and 0 < text.count("stablehlo.dot_general") < 400  # nothing is unrolled


def test_the_scan_that_keeps_fewer_states_gives_the_same_values(solver, monkeypatch):
    monkeypatch.setattr(kernels, "_CHECKPOINT_BYTES", 0)
    kernels.all_legs.clear_cache()
    found = jax.jit(lambda u: solver(bias={"L": u}).current["L"])(0.9)
    kernels.all_legs.clear_cache()
    np.testing.assert_allclose(found, solver(bias={"L": 0.9}).current["L"], atol=1e-12, rtol=0)
