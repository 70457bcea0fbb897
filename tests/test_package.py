import inspect
import subprocess
import sys

import jaxbdg as jb

_IMPORT = """
import os, sys, warnings, equinox, jax, numpy, scipy.interpolate, scipy.optimize, scipy.sparse.csgraph
def state():
    return dict(jax.config.values), dict(os.environ), list(warnings.filters), numpy.geterr()
before = state()
import jaxbdg
after = state()
assert {k for k in before[0] if before[0][k] != after[0][k]} == {"jax_enable_x64"}
assert before[1:] == after[1:] and "matplotlib" not in sys.modules
"""

# What has been released. Names may be added, and none removed.
_RELEASED = """AccuracyWarning Hubbard Junction Lead Observables Result Solver WideBandLead analysis bands bound_states
equilibrium from_kwant green_functions load mean_field models plot prepare pulses scattering_matrix simulate"""


def test_importing_turns_on_double_precision_and_nothing_else():
    subprocess.run([sys.executable, "-c", _IMPORT], check=True)


def test_released_names_stay_and_are_documented():
    assert set(_RELEASED.split()) <= set(jb.__all__)
    for module in (jb, jb.models, jb.pulses, jb.analysis, jb.plot):
        assert all(inspect.getdoc(getattr(module, name)) for name in module.__all__)


def test_prepare_takes_the_arguments_of_simulate():
    assert inspect.signature(jb.prepare).parameters == inspect.signature(jb.simulate).parameters
