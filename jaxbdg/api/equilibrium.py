"""The junction at rest, with its self-consistent fields if it has an interaction."""

import warnings
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import scipy

from jaxbdg.arrays import serial_blas, to_device
from jaxbdg.assembly.feedback import Feedback, make_feedback
from jaxbdg.assembly.hamiltonian import static_bonds, static_pairs
from jaxbdg.assembly.problem import Problem
from jaxbdg.assembly.targets import check_operators
from jaxbdg.observables import Observables
from jaxbdg.options import Options
from jaxbdg.results.result import Equilibrium
from jaxbdg.stationary.ensemble import incomplete
from jaxbdg.stationary.open_system import OpenSystem
from jaxbdg.system import checks
from jaxbdg.system.junction import Junction, check_junction
from jaxbdg.system.nambu import to_nambu

_SEED = 0.1  # of the pairing field, in units of the junction's energy scale: lets a condensate form by itself


@jax.enable_x64(True)
def equilibrium(
    junction: Junction, *, tolerance: float = 1e-6, filling: Any = None, operators: Any = None, interaction: Any = None
) -> Equilibrium:
    """The observables of a result, without the time axis. The arguments are those of `simulate`.

    Example:
        >>> import jaxbdg as jb
        >>> round(float(jb.equilibrium(jb.models.dot(level=0.0)).density[0]), 6)
        1.0
    """
    options = Options(checks.tolerance(tolerance, 1e-12), filling, interaction=interaction)
    operators = check_operators(operators, check_junction(junction).sites)
    with serial_blas():
        problem = initial_problem(junction, OpenSystem(to_nambu(junction)), operators, options)
        targets, values = problem.layout().targets, problem.at_rest(options.tolerance)[0]
        for factor in (1e-1, 1e-2, 1e-3):
            coarser, (values, states) = values, problem.at_rest(max(factor * options.tolerance, 1e-13))
            error = float(targets.distance(values - coarser)) + states.defect
            if error <= options.tolerance:
                break
        else:
            is_lost = states.defect > error / 2
            warnings.warn(
                f"The estimated error of the equilibrium is {error:.1e}, above the tolerance {options.tolerance:g}. "
                f"{incomplete(states) if is_lost else 'Raise tolerance, or widen the narrowest resonance'}.",
                checks.AccuracyWarning,
                stacklevel=3,
            )
    bound, continuum = (Observables(**targets.unpack(part)) for part in (values[1], values[0] - values[1]))
    return to_device(Equilibrium(**targets.unpack(values[0]), bound=bound, continuum=continuum, error=to_device(error)))


@jax.enable_x64(True)
def mean_field(junction: Junction, interaction: Any, *, tolerance: float = 1e-6, filling: Any = None) -> Junction:
    """The junction with the self-consistent fields of its equilibrium built in, for `bound_states` and the like."""
    options = Options(checks.tolerance(tolerance, 1e-10), filling, interaction=interaction)
    with serial_blas():
        system = OpenSystem(to_nambu(check_junction(junction)))
        return _self_consistent(junction, system, make_feedback(interaction, junction, system.nambu), options)


def initial_problem(
    junction: Junction, system: OpenSystem, operators: dict[str, np.ndarray], options: Options
) -> Problem:
    feedback = None
    if options.interaction is not None:
        feedback = make_feedback(options.interaction, junction, system.nambu)
        system = _with_center(system, _self_consistent(junction, system, feedback, options))
    return Problem(system, options.filling, operators, options.occupations, feedback)


def _with_center(system: OpenSystem, junction: Junction) -> OpenSystem:
    return OpenSystem(replace(system.nambu, hamiltonian=to_nambu(junction).hamiltonian), system.reservoirs)


def _self_consistent(junction: Junction, system: OpenSystem, feedback: Feedback, options: Options) -> Junction:
    nambu, n = system.nambu, junction.sites
    pairs, bonds = (np.array(one, int).reshape(-1, 2).T for one in (static_pairs(nambu), static_bonds(nambu)))
    cuts = np.cumsum([n, pairs.shape[1], pairs.shape[1]])
    scales = np.append(np.full(cuts[-1], nambu.unit), np.ones(bonds.shape[1]))
    goal = min(options.tolerance / 100, 1e-6)
    to_fields = jax.jit(Feedback.fields)

    def dressed(unknowns: np.ndarray) -> Junction:
        potential, real, imaginary, phases = np.split(unknowns * scales, cuts)
        angles, pairing = np.zeros((n, n)), np.zeros((n, n), complex)
        angles[*bonds] = phases
        pairing[*pairs[::-1]] = -nambu.sign * (real + 1j * imaginary)
        pairing[*pairs] = real + 1j * imaginary
        hamiltonian = junction.hamiltonian * np.exp(1j * (angles - angles.T)) + np.diag(potential)
        return Junction(
            hamiltonian, junction.leads, pairing=junction.pairing + pairing, mu=junction.mu,
            temperature=junction.temperature, form=junction.form,
        )  # fmt: skip

    def residual(unknowns: np.ndarray) -> np.ndarray:
        problem = Problem(_with_center(system, dressed(unknowns)), options.filling)
        values = problem.at_rest(max(goal / 10, 1e-13))[0][0, problem.layout().targets.undriven]
        potential, pairing, phases = map(np.asarray, to_fields(feedback, values))
        found = np.concatenate([potential, pairing.real, pairing.imag, phases]) / scales
        if not np.isfinite(found).all():
            raise ValueError("interaction returned NaN or infinity. Make it finite for every density.")
        return found - unknowns

    # Damped iteration moves away from unstable solutions, which a root finder would accept, so it goes first.
    unknowns = np.zeros(len(scales))
    if not junction.pairing.any() and not any(
        np.any(vars(lead)[k]) for lead in junction.leads.values() for k in vars(lead) if "gap" in k
    ):
        unknowns[n : cuts[1]] = _SEED
    for _ in range(8):
        unknowns += 0.6 * residual(unknowns)
    least = np.inf
    for method, limit in (
        ("anderson", {"maxiter": 60, "jac_options": {"alpha": 0.6, "M": 8}}),
        ("krylov", {"maxiter": 10}),
    ):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of ill-conditioned steps: the residual decides
            found = scipy.optimize.root(residual, unknowns, method=method, options={"fatol": goal, **limit})
        if found.success:
            return dressed(found.x)
        least = min(least, np.abs(found.fun).max())
    raise RuntimeError(
        f"interaction: the self-consistent fields did not converge. The residual is {least:.1e} of the energy scale, "
        f"and {goal:.0e} is needed. Weaken the interaction, or raise the temperature if a level crosses zero."
    )
