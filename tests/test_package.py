import ast
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import jaxbdg as jb

_IMPORT = """
import os, sys, warnings, equinox, jax, numpy, scipy
def state():
    return dict(jax.config.values), dict(os.environ), list(warnings.filters), numpy.geterr()
before = state()
import jaxbdg
after = state()
assert {k for k in before[0] if before[0][k] != after[0][k]} == {"jax_enable_x64"}
assert before[1:] == after[1:]
assert not {"matplotlib", "tqdm", "scipy.linalg", "scipy.optimize", "scipy.sparse"} & set(sys.modules)
"""

# What has been released. Names may be added, and none removed.
_RELEASED = """AccuracyWarning Hubbard Junction Lead Observables Result Solver WideBandLead analysis bands bound_states
equilibrium from_kwant green_functions load mean_field models plot prepare pulses scattering_matrix simulate
steady_state units"""


def test_importing_turns_on_double_precision_and_changes_and_loads_little_else():
    subprocess.run([sys.executable, "-c", _IMPORT], check=True)


def test_released_names_stay_and_are_documented():
    assert set(_RELEASED.split()) <= set(jb.__all__)
    for module in (jb, jb.models, jb.pulses, jb.analysis, jb.plot):
        assert all(inspect.getdoc(getattr(module, name)) for name in module.__all__)


def test_prepare_takes_the_arguments_of_simulate():
    assert inspect.signature(jb.prepare).parameters == inspect.signature(jb.simulate).parameters


def test_the_help_of_simulate_explains_every_argument_and_the_result():
    explained = re.findall(r"^    (\w+): \S", inspect.getdoc(jb.simulate).split("Returns:")[0], re.MULTILINE)
    assert explained == list(inspect.signature(jb.simulate).parameters) and "Returns:" in jb.simulate.__doc__


@pytest.mark.parametrize(
    "function", [jb.simulate, jb.green_functions, jb.equilibrium, jb.steady_state, jb.Solver.__call__]
)
def test_signatures_hide_nothing(function):
    assert not re.search(r"\bAny\b|\*\*", str(inspect.signature(function)))


def test_imports_point_up_the_table_of_the_architecture():
    package = Path(jb.__file__).parent
    page = (Path(__file__).parents[1] / "docs" / "architecture.md").read_text(encoding="utf-8")
    table = page[page.index("| Part | Job |") :].split("\n\n")[0]
    rows = [re.findall(r"`(\w+)(?:/|\.py)`", line.split("|")[1]) for line in table.splitlines() if line[:3] == "| `"]
    ranks = {name: rank for rank, name in enumerate(name for row in rows for name in row)}
    downward = set()
    for path in set(package.rglob("*.py")) - {package / "__init__.py", package / "__main__.py"}:
        part = path.relative_to(package).with_suffix("").parts[0]
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                names = [f"{getattr(node, 'module', '')}.{one.name}".strip(".").split(".") for one in node.names]
                parts = [[*name, "api"][1] for name in names if name[0] == "jaxbdg"]  # the top level offers `api`
                downward |= {(part, other) for other in parts if ranks[other] > ranks[part]}
    assert downward == {("results", "plot")}  # the methods `plot`
