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


@pytest.fixture(scope="session")
def reference():
    return json.loads((Path(__file__).parent / "data" / "reference.json").read_text())
