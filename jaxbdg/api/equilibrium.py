"""The junction at rest, with its self-consistent fields if it has an interaction."""

from __future__ import annotations

from collections.abc import Mapping

import jax
from numpy.typing import ArrayLike

from jaxbdg._util import checks
from jaxbdg._util.arrays import serial_blas, to_device
from jaxbdg.api.arguments import lists_its_arguments
from jaxbdg.drive.targets import check_operators
from jaxbdg.results.result import Equilibrium
from jaxbdg.stationary.feedback import make_feedback
from jaxbdg.stationary.open_system import OpenSystem
from jaxbdg.stationary.self_consistent import initial_state, self_consistent
from jaxbdg.system.interactions import Interaction
from jaxbdg.system.junction import Junction, check_junction
from jaxbdg.system.nambu import to_nambu
from jaxbdg.system.observables import Observables


@lists_its_arguments
@jax.enable_x64(True)
def equilibrium(
    junction: Junction,
    *,
    tolerance: float = 1e-6,
    filling: Mapping[int, float] | None = None,
    operators: Mapping[str, ArrayLike] | None = None,
    interaction: Interaction | None = None,
) -> Equilibrium:
    """The observables of a result, without the time axis. The arguments are those of `simulate`.

    Returns:
        `Observables` with their `bound` and `continuum` parts, and the estimated `error`.

    Example:
        >>> import jaxbdg as jb
        >>> round(float(jb.equilibrium(jb.models.dot(level=0.0)).density[0]), 6)
        1.0
    """
    tolerance = checks.tolerance(tolerance, 1e-12)
    matrices = check_operators(operators, check_junction(junction, in_time=interaction is not None).sites)
    with serial_blas():
        initial = initial_state(
            junction,
            OpenSystem(to_nambu(junction)),
            matrices,
            tolerance=tolerance,
            filling=filling,
            interaction=interaction,
        )
        targets, (values, error) = initial.targets, initial.equilibrium(tolerance)
    bound, continuum = (Observables(**targets.unpack(part)) for part in (values[1], values[0] - values[1]))
    return to_device(Equilibrium(**targets.unpack(values[0]), bound=bound, continuum=continuum, error=to_device(error)))


@lists_its_arguments
@jax.enable_x64(True)
def mean_field(
    junction: Junction, interaction: Interaction, *, tolerance: float = 1e-6, filling: Mapping[int, float] | None = None
) -> Junction:
    """The junction with the self-consistent fields of its equilibrium built in, for `bound_states` and the like."""
    tolerance = checks.tolerance(tolerance, 1e-10)
    with serial_blas():
        system = OpenSystem(to_nambu(check_junction(junction, in_time=True)))
        return self_consistent(junction, system, make_feedback(interaction, junction, system.nambu), tolerance, filling)
