"""The junction at rest, with its mean fields if it has an interaction."""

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

TOLERANCE_AT_REST = 1e-6  # by default. A stationary sum gains a digit for little work.
TIGHTEST_AT_REST, _TIGHTEST_FIELDS = 1e-12, 1e-10  # tolerances that rounding allows, without and with an iteration


@lists_its_arguments
@jax.enable_x64(True)
def equilibrium(
    junction: Junction,
    *,
    tolerance: float = TOLERANCE_AT_REST,
    filling: Mapping[int, float] | None = None,
    operators: Mapping[str, ArrayLike] | None = None,
    interaction: Interaction | None = None,
) -> Equilibrium:
    """The junction at rest: its supercurrents, densities and pair amplitudes.

    Args:
        junction: at its `mu` and `temperature`. If leads have their own, this is the steady state between them.
        tolerance: the largest absolute error of densities, of pair amplitudes, and of currents in units of the
            junction's largest gap. An `AccuracyWarning` tells if it could not be met.
        filling: {index: occupation} for levels of `bound_states(junction)`. The others are thermal.
        operators: {name: matrix} of further one-body observables. A stack of matrices gives an array.
        interaction: `Hubbard(u)`, or a function from `Observables` to a dict of mean fields.

    Returns:
        An `Equilibrium`: the observables, their `bound` and `continuum` shares, and the estimated `error`.

    Example:
        >>> import jaxbdg as jb
        >>> round(float(jb.equilibrium(jb.models.dot(level=0.0)).density[0]), 6)
        1.0
    """
    tolerance = checks.tolerance(tolerance, TIGHTEST_AT_REST)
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
    bound, continuum = (Observables(**targets.unpack(share)) for share in (values[1], values[0] - values[1]))
    return to_device(Equilibrium(**targets.unpack(values[0]), bound=bound, continuum=continuum, error=to_device(error)))


@lists_its_arguments
@jax.enable_x64(True)
def mean_field(
    junction: Junction,
    interaction: Interaction,
    *,
    tolerance: float = TOLERANCE_AT_REST,
    filling: Mapping[int, float] | None = None,
) -> Junction:
    """Build the mean fields of an interaction into a junction, for `bound_states` and the like.

    Args:
        junction: without the interaction.
        interaction: `Hubbard(u)`, or a function from `Observables` to a dict of mean fields.
        tolerance: that of the equilibrium with which the fields are consistent.
        filling: {index: occupation} for levels that are not thermal.

    Returns:
        The `Junction` with the potentials, pairing fields and Peierls phases of its equilibrium added.

    Raises:
        RuntimeError: if the fields do not converge.

    Example:
        >>> import jaxbdg as jb
        >>> dressed = jb.mean_field(jb.models.dot(), jb.Hubbard(-1.0), tolerance=1e-3)
        >>> bool(jb.bound_states(dressed).energies[1] > 0.5437)  # an attraction pushes the levels apart
        True
    """
    tolerance = checks.tolerance(tolerance, _TIGHTEST_FIELDS)
    with serial_blas():
        system = OpenSystem(to_nambu(check_junction(junction, in_time=True)))
        return self_consistent(junction, system, make_feedback(interaction, junction, system.nambu), tolerance, filling)
