"""The self-consistent mean fields of a junction at rest, and the initial state that has them built in.

The potentials, pairing fields and Peierls phases x must solve x = interaction(the equilibrium with x).
"""

import warnings
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np
import scipy

from jaxbdg._util.sparse import to_dense
from jaxbdg.drive.hamiltonian import static_bonds, static_pairs
from jaxbdg.stationary.initial import InitialState
from jaxbdg.stationary.mean_fields import FieldMap, make_field_map
from jaxbdg.stationary.open_system import OpenSystem
from jaxbdg.stationary.overlaps import Pieces
from jaxbdg.system.interactions import Interaction
from jaxbdg.system.junction import Junction, has_pairing, phases_between
from jaxbdg.system.nambu import to_nambu

_SEED = 0.1  # of the pairing field, in units of the junction's energy scale: lets a condensate form by itself
_MIXING = 0.6  # of the residual in each iteration: more is faster, and less is safer
_DAMPED = 8  # iterations before a root finder takes over
_MARGIN = 100  # between the tolerance and the residual, and again between that and the accuracy of each equilibrium
_LOOSEST, _FINEST = 1e-6, 1e-13  # a larger residual would set off a run by itself, and a finer sum is rounding
# SciPy's solvers in the order in which they are tried, with their limits. The second is slower and more robust.
_ROOT_FINDERS: dict[str, dict[str, Any]] = {
    "anderson": {"maxiter": 60, "jac_options": {"alpha": _MIXING, "M": 8}},
    "krylov": {"maxiter": 10},
}


def initial_state(
    junction: Junction,
    system: OpenSystem,
    operators: dict[str, np.ndarray],
    *,
    tolerance: float,
    filling: Mapping[int, float] | None = None,
    interaction: Interaction | None = None,
    occupations: bool | Junction = False,
    needs_every_level: bool = False,
    max_energy: float = np.inf,
    coherent: tuple[int, ...] = (),
) -> InitialState:
    """The state at t = 0 of a junction and its `system`, with the mean fields of an interaction built in.

    The keywords are those of `simulate`, and the last three are those of `InitialState`.
    """
    field_map = None
    if interaction is not None:
        field_map = make_field_map(interaction, junction, system.nambu)
        system = _with_center(system, self_consistent(junction, system, field_map, tolerance, filling))
    followed: bool | Pieces = bool(occupations)
    if isinstance(occupations, Junction):
        angles = -phases_between(junction, occupations) / 2
        followed = Pieces(system, to_nambu(occupations), angles.tolist(), max_energy)
    return InitialState(system, filling, operators, followed, field_map, needs_every_level, max_energy, coherent)


def _with_center(system: OpenSystem, junction: Junction) -> OpenSystem:
    """The system with this junction's center. Its leads need not be analysed again."""
    return OpenSystem(replace(system.nambu, sparse=to_nambu(junction).sparse), system.reservoirs)


def self_consistent(
    junction: Junction, system: OpenSystem, field_map: FieldMap, tolerance: float, filling: Mapping[int, float] | None
) -> Junction:
    """The junction with the mean fields that solve the equation above. Raises `RuntimeError` if none are found."""
    nambu, n = system.nambu, junction.sites
    pairs, bonds = (np.array(ends, int).reshape(-1, 2).T for ends in (static_pairs(nambu), static_bonds(nambu)))
    cuts = np.cumsum([n, pairs.shape[1], pairs.shape[1]])
    scales = np.append(np.full(cuts[-1], nambu.unit), np.ones(bonds.shape[1]))
    goal = min(tolerance / _MARGIN, _LOOSEST)
    to_fields = jax.jit(FieldMap.mean_fields)

    def dressed(unknowns: np.ndarray) -> Junction:
        potential, real, imaginary, phases = np.split(unknowns * scales, cuts)
        angles, pairing = np.zeros((n, n)), np.zeros((n, n), complex)
        angles[*bonds] = phases
        pairing[*pairs[::-1]] = -nambu.sign * (real + 1j * imaginary)
        pairing[*pairs] = real + 1j * imaginary
        hamiltonian = to_dense(junction.hamiltonian) * np.exp(1j * (angles - angles.T)) + np.diag(potential)
        return replace(junction, hamiltonian=hamiltonian, pairing=to_dense(junction.pairing) + pairing)

    def residual(unknowns: np.ndarray) -> np.ndarray:
        initial = InitialState(_with_center(system, dressed(unknowns)), filling, needs_every_level=False)
        values = initial.at_rest(max(goal / _MARGIN, _FINEST))[0][0, initial.targets.undriven]
        potential, pairing, phases = map(np.asarray, to_fields(field_map, values))
        returned = np.concatenate([potential, pairing.real, pairing.imag, phases]) / scales
        if not np.isfinite(returned).all():
            raise ValueError("interaction returned NaN or infinity. Make it finite for every density.")
        return returned - unknowns

    # Damped iteration moves away from unstable solutions, which a root finder would accept, so it goes first.
    unknowns = np.zeros(len(scales))
    if not has_pairing(junction):
        unknowns[n : cuts[1]] = _SEED
    for _ in range(_DAMPED):
        unknowns += _MIXING * residual(unknowns)
    least = np.inf
    for method, limit in _ROOT_FINDERS.items():
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of ill-conditioned steps: the residual decides
            solution = scipy.optimize.root(residual, unknowns, method=method, options={"fatol": goal, **limit})
        if solution.success:
            return dressed(solution.x)
        least = min(least, np.abs(solution.fun).max())
    raise RuntimeError(
        f"interaction: the self-consistent fields did not converge. The residual is {least:.1e} of the energy scale, "
        f"and {goal:.0e} is needed. Weaken the interaction, or raise the temperature if a level crosses zero."
    )
