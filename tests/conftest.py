import contextlib
import json
import os
from pathlib import Path

import jax
import matplotlib
import pytest
import threadpoolctl

from jaxbdg._util import arrays, dense
from jaxbdg.transient import execute
from jaxbdg.transient.run.team import Team

matplotlib.use("Agg")
jax.config.update("jax_numpy_rank_promotion", "raise")
# Or the first of several processes would take 75% of a card. JAX reads it at its first operation.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def pytest_addoption(parser):
    parser.addoption("--stand-in", action="store_true", help="run the tests for a GPU on a second CPU device")


def pytest_configure(config):
    if config.getoption("--stand-in"):
        jax.config.update("jax_num_cpu_devices", 2)


@pytest.fixture
def on_card(request):
    """A context in which JAX computes on the card. A stand-in gets a card's sizes and its forms of all programs."""
    if not request.config.getoption("--stand-in"):
        if jax.default_backend() != "gpu":
            pytest.skip("there is no GPU")
        return lambda: _on_device(jax.devices()[0])
    make_team, platform_dependent, program_text = Team.__init__, jax.lax.platform_dependent, execute.program_text

    def text_for_a_cpu(*arguments):
        """A checkpoint asks for a CPU's forms by name, which a real card would give it."""
        with pytest.MonkeyPatch.context() as patch, _on_device(jax.devices("cpu")[0]):
            patch.setattr(jax.lax, "platform_dependent", platform_dependent)
            return program_text(*arguments)

    @contextlib.contextmanager
    def stand_in():
        with pytest.MonkeyPatch.context() as patch, _on_device(jax.devices("cpu")[1]) as device:
            patch.setattr(jax.lax, "platform_dependent", _as_on_a_card)
            patch.setattr(Team, "__init__", lambda team, devices, sizes=None: make_team(team, devices, sizes or "gpu"))
            patch.setattr(execute, "program_text", text_for_a_cpu)
            patch.setattr(arrays, "_IN_A_BATCH", arrays._IN_A_BATCH[1:] * 2)
            yield device

    return stand_in


def _as_on_a_card(*arguments, cpu, default):
    """But a stand-in's LAPACK is still a CPU's, which can hang on a whole stack."""
    return (cpu if getattr(cpu, "func", None) is dense._looped else default)(*arguments)


@contextlib.contextmanager
def _on_device(device):
    with jax.default_device(device):  # which is part of the key of all that JAX has traced
        yield device


@pytest.fixture(scope="session", autouse=True)
def _one_blas_thread():
    with threadpoolctl.threadpool_limits(1):  # pytest-xdist already fills the cores
        yield


@pytest.fixture
def reverse_mode(monkeypatch):
    """Also for one parameter, whose derivative would be carried forward."""
    monkeypatch.setattr("jaxbdg.transient.control.plan.call_in_cheaper_mode", lambda function, pulses: function(pulses))


@pytest.fixture(params=["forward", "reverse"])
def either_mode(request):
    if request.param == "reverse":
        request.getfixturevalue("reverse_mode")


@pytest.fixture(scope="session")
def reference():
    return json.loads((Path(__file__).parent / "data" / "reference.json").read_text())
