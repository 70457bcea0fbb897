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
steady_state units BoundStates Equilibrium GreenFunctions IVCurve ScatteringMatrix SteadyState"""


def test_importing_turns_on_double_precision_and_changes_and_loads_little_else():
    subprocess.run([sys.executable, "-c", _IMPORT], check=True)


_WITHOUT_PLATFORMDIRS = """
import importlib, pkgutil, sys
sys.modules["platformdirs"] = None
import jaxbdg
for module in pkgutil.walk_packages(jaxbdg.__path__, "jaxbdg."):
    importlib.import_module(module.name)
"""


def test_every_module_imports_without_platformdirs():
    subprocess.run([sys.executable, "-c", _WITHOUT_PLATFORMDIRS], check=True)


def test_released_names_stay():
    assert set(_RELEASED.split()) <= set(jb.__all__)


@pytest.mark.slow
def test_the_shapes_in_the_annotations_hold():
    script = Path(__file__).with_name("shapes.py")
    count, *wrong = subprocess.check_output([sys.executable, script], text=True).splitlines()
    assert wrong == [] and int(count) > 500


def test_prepare_takes_the_arguments_of_simulate():
    def arguments(function):  # without their types, since only the prepared forms take lists
        return [(one.name, one.kind, one.default) for one in inspect.signature(function).parameters.values()]

    assert arguments(jb.prepare) == arguments(jb.simulate)
    assert arguments(jb.prepare_evolution) == arguments(jb.evolve)


@pytest.mark.parametrize(
    "function", [jb.simulate, jb.green_functions, jb.equilibrium, jb.steady_state, jb.Solver.__call__]
)
def test_signatures_hide_nothing(function):
    assert not re.search(r"\bAny\b|\*\*", str(inspect.signature(function)))
