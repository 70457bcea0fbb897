"""Real-time Bogoliubov-de Gennes dynamics of superconducting nanojunctions.

Importing jaxbdg turns on double precision in JAX. It changes no other global state.
"""

# ruff: noqa: E402
from jaxbdg._flags import answer_before_loading as _answer_before_loading

_answer_before_loading()

import jax as _jax

from jaxbdg import analysis, models, plot, pulses, units
from jaxbdg._util.checks import AccuracyWarning
from jaxbdg.api.admittance import admittance
from jaxbdg.api.equilibrium import equilibrium, mean_field
from jaxbdg.api.evolve import EvolutionSolver, evolve, prepare_evolution
from jaxbdg.api.green import green_functions
from jaxbdg.api.prepared import StationarySolver, prepare_stationary
from jaxbdg.api.simulate import prepare, simulate
from jaxbdg.api.solver import Solver
from jaxbdg.api.steady import steady_state
from jaxbdg.drive.circuit import Circuit
from jaxbdg.results.admittance import Admittance
from jaxbdg.results.curve import IVCurve
from jaxbdg.results.evolution import Evolution
from jaxbdg.results.green import GreenFunctions
from jaxbdg.results.result import Equilibrium, Result, load
from jaxbdg.results.steady import SteadyState
from jaxbdg.stationary.scattering import ScatteringMatrix, scattering_matrix
from jaxbdg.stationary.spectrum import BoundStates, bands, bound_states
from jaxbdg.system.interactions import Hubbard
from jaxbdg.system.junction import Junction
from jaxbdg.system.kwant.convert import from_kwant
from jaxbdg.system.leads import Lead, WideBandLead
from jaxbdg.system.observables import Observables
from jaxbdg.version import __version__ as __version__

_jax.config.update("jax_enable_x64", True)

__all__ = [
    "AccuracyWarning",
    "Admittance",
    "BoundStates",
    "Circuit",
    "Equilibrium",
    "Evolution",
    "EvolutionSolver",
    "GreenFunctions",
    "Hubbard",
    "IVCurve",
    "Junction",
    "Lead",
    "Observables",
    "Result",
    "ScatteringMatrix",
    "Solver",
    "StationarySolver",
    "SteadyState",
    "WideBandLead",
    "admittance",
    "analysis",
    "bands",
    "bound_states",
    "equilibrium",
    "evolve",
    "from_kwant",
    "green_functions",
    "load",
    "mean_field",
    "models",
    "plot",
    "prepare",
    "prepare_evolution",
    "prepare_stationary",
    "pulses",
    "scattering_matrix",
    "simulate",
    "steady_state",
    "units",
]
