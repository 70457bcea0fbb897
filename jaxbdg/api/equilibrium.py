"""The junction at rest, with its mean fields if it has an interaction."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from numpy.typing import ArrayLike

from jaxbdg._util import checks
from jaxbdg._util.arrays import numpy_rules
from jaxbdg._util.threads import serial_blas
from jaxbdg.api.arguments import lists_its_arguments
from jaxbdg.api.at_rest import TOLERANCE_AT_REST, plan_equilibrium
from jaxbdg.results.result import Equilibrium
from jaxbdg.stationary.mean_fields import make_field_map
from jaxbdg.stationary.open_system import OpenSystem
from jaxbdg.stationary.self_consistent import self_consistent
from jaxbdg.system.interactions import Interaction
from jaxbdg.system.junction import Junction, check_junction, untraced
from jaxbdg.system.nambu import to_nambu

_TIGHTEST_FIELDS = 1e-10  # tolerance that rounding allows with an iteration


@lists_its_arguments
@numpy_rules
def equilibrium(
    junction: Junction,
    *,
    tolerance: float = TOLERANCE_AT_REST,
    filling: Mapping[int, float] | None = None,
    operators: Mapping[str, ArrayLike] | None = None,
    interaction: Interaction | None = None,
) -> Equilibrium:
    """The junction at rest: its supercurrents, densities and pair amplitudes.

    Without an interaction, it has derivatives by the numbers of the junction. For `jit` and `vmap`, see
    `prepare_stationary`.

    Args:
        junction: at its `mu` and `temperature`. If leads have their own, this is the steady state between them.
        tolerance: the largest absolute error of densities, of pair amplitudes, and of currents in units of the
            junction's largest gap. An `AccuracyWarning` tells if it could not be met.
        filling: {index: occupation} for levels of `bound_states(junction)`. The others are thermal.
        operators: {name: matrix} of further one-body observables. A stack of matrices gives an array.
        interaction: `Hubbard(u)`, or a function from `Observables` to a dict of mean fields.

    Returns:
        An `Equilibrium`: the observables, their `bound` and `continuum` shares, and the estimated `error`. A large
        center is diagonalised only when a share is asked for, or with an interaction or any state that is not thermal.

    Example:
        >>> import jaxbdg as jb
        >>> round(float(jb.equilibrium(jb.models.dot(level=0.0)).density[0]), 6)
        1.0
    """
    checked = check_junction(junction, any_size=True, in_time=interaction is not None, traceable=interaction is None)
    options = {"tolerance": tolerance, "filling": filling, "operators": operators, "interaction": interaction}
    return plan_equilibrium(untraced(checked), **dict[str, Any](options)).here(junction)


@lists_its_arguments
@numpy_rules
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
        return self_consistent(
            junction, system, make_field_map(interaction, junction, system.nambu), tolerance, filling
        )
