import functools
import json
import re
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest
import sharded

import jaxbdg as jb
from jaxbdg.transient.run import tiling

SCRIPT = [sys.executable, sharded.__file__]


@functools.cache
def on_one_device(case):
    return sharded.compute(case)


def assert_same(printed, case):
    np.testing.assert_allclose(json.loads(printed.splitlines()[-1]), on_one_device(case), atol=1e-12, rtol=0)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["values", "others", "ensembles"])
def test_four_devices_equal_one(case):
    assert_same(subprocess.check_output([*SCRIPT, case, "4"], text=True), case)


def in_two_processes(case, folder):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = str(free.getsockname()[1])
    commands = [[*SCRIPT, case, "1", port, rank, folder] for rank in "01"]
    processes = [subprocess.Popen(command, stdout=subprocess.PIPE, text=True) for command in commands]
    try:
        return [process.communicate(timeout=600)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()


@pytest.mark.slow
def test_gradients_on_four_devices_and_in_two_processes_equal_those_on_one(tmp_path):
    assert_same(subprocess.check_output([*SCRIPT, "gradients", "4"], text=True), "gradients")
    for printed in in_two_processes("gradients", tmp_path):
        assert_same(printed, "gradients")


@pytest.mark.slow
def test_ensembles_in_two_processes_equal_those_in_one(tmp_path):
    for printed in in_two_processes("ensembles", tmp_path):
        assert_same(printed, "ensembles")


@pytest.mark.slow
def test_a_vmap_over_pulses_is_shared_among_the_devices():
    assert_same(subprocess.check_output([*SCRIPT, "pulses", "4"], text=True), "pulses")


@pytest.mark.slow
def test_processes_with_separate_sweeps_write_their_own_checkpoints(tmp_path):
    for rank, printed in enumerate(in_two_processes("separate", tmp_path)):
        assert json.loads(printed.splitlines()[-1]) == pytest.approx(sharded.sweep(rank), abs=1e-12)
        assert (tmp_path / f"run-{rank}.npz").stat().st_size


@pytest.fixture(scope="module")
def solver():
    return jb.prepare(jb.models.dot(), np.linspace(0, 20, 5), bias={"L": 1.0})


@pytest.mark.parametrize("transform", [lambda f: f, jax.grad], ids=["value", "gradient"])
def test_the_program_for_cuda_stays_on_the_device(solver, transform, reverse_mode):
    function = jax.jit(transform(lambda u: solver(bias={"L": u}).current["L"].sum()))
    text = jax.export.export(function, platforms=["cuda"])(1.0).mlir_module()
    calls = set(re.findall(r"custom_call @([\w.$]+)", text))
    assert all(name.startswith(("cusolver_", "cublas_", "cu_")) for name in calls), calls
    assert not re.search(r"stablehlo\.(infeed|outfeed|send|recv)|callback|lapack", text)
    assert "stablehlo.while" in text and "stablehlo.dot_general" in text


@pytest.mark.slow
def test_the_scan_that_keeps_fewer_states_gives_the_same_values_and_gradients(monkeypatch, reverse_mode):
    solver = jb.prepare(jb.models.dot(), [10.0, 40.0], bias={"L": 1.0}, tolerance=1e-2)

    def total(bias):
        return solver(bias={"L": bias}).current["L"].sum()

    def needs_and_finds():
        program = jax.jit(jax.value_and_grad(lambda bias: total(bias))).lower(0.9).compile()
        return program.memory_analysis().temp_size_in_bytes, program(0.9)

    usual = needs_and_finds()[0]
    for platform in ("_CPU", "_ACCELERATOR"):
        monkeypatch.setattr(tiling, platform, getattr(tiling, platform)._replace(kept_bytes=0))
    less, (value, slope) = needs_and_finds()
    assert less < usual
    assert value == pytest.approx(float(total(0.9)), abs=1e-12)
    fine, coarse = (float(total(0.9 + step) - total(0.9 - step)) / (2 * step) for step in (1e-5, 2e-5))
    assert slope == pytest.approx((4 * fine - coarse) / 3, abs=1e-6)


@pytest.mark.slow
def test_a_solver_stays_in_double_precision_when_the_caller_turns_that_off(solver):
    def current(bias):
        return solver(bias={"L": bias}).current["L"]

    expected = current(0.5)
    with jax.enable_x64(False):
        found = current(0.5), jax.jit(current)(0.5)
    for one in found:
        assert one.dtype == np.float64
        np.testing.assert_allclose(one, expected, atol=1e-12, rtol=0)
