import json
from pathlib import Path

import jax
import matplotlib
import pytest
import threadpoolctl

matplotlib.use("Agg")
jax.config.update("jax_numpy_rank_promotion", "raise")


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
