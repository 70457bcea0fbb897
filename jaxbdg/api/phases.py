"""`current_phase`: the current at rest, for many phases of one lead."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbdg._util import checks
from jaxbdg._util.arrays import AnyArray, is_traced, numpy_rules, with_derivatives_of
from jaxbdg._util.progress import Progress
from jaxbdg.api.arguments import check_passed_on
from jaxbdg.api.at_rest import TIGHTEST_AT_REST, TOLERANCE_AT_REST, plan_equilibrium
from jaxbdg.api.equilibrium import equilibrium
from jaxbdg.drive.controls import parse_drive
from jaxbdg.periodic.state import check_agreement
from jaxbdg.stationary.supercurrent import supercurrents
from jaxbdg.system.junction import Junction, check_junction, has_own_fillings, numbers_of, untraced, with_phase
from jaxbdg.system.nambu import energy_scale


@numpy_rules
def current_phase(junction: Junction, phases: Any, *, lead: str = "L", **options: Any) -> Float[np.ndarray, "..."]:
    """The current-phase relation of a junction at rest. It has derivatives by the junction and by the phases.

    Args:
        junction: at the phase from which `phases` count.
        phases: each is added to the phase of the gap of `lead` and of its electrode. They may have any shape.
        lead: whose gap is turned, and whose current is returned.
        **options: go to `equilibrium`, such as `tolerance` or `interaction`.

    Returns:
        The current from `lead` at each phase.

    Example:
        >>> import math
        >>> import jaxbdg as jb
        >>> jb.analysis.current_phase(jb.models.point_contact(1.0), [math.pi / 3]).round(4).tolist()  # -sin(φ / 2)
        [-0.5]
    """
    plain = _checked(junction, lead, options)
    phases = checks.traceable(checks.numbers, "phases", phases, real=True)
    tolerance = checks.tolerance(options.get("tolerance", TOLERANCE_AT_REST), TIGHTEST_AT_REST)
    known, is_plain = checks.plain_value("phases", phases).ravel(), not is_traced(numbers_of(junction), phases)
    if not is_plain and (set(options) - {"tolerance"} or has_own_fillings(plain)):  # each phase needs its own plan
        states = (equilibrium(with_phase(junction, lead, phase), **options) for phase in phases.ravel())
        return jnp.array([state.current[lead] for state in states]).reshape(phases.shape)  # type: ignore[return-value]
    currents = (
        supercurrents(plain, lead, known, tolerance) if set(options) <= {"tolerance"} else np.full(known.size, np.nan)
    )
    left = np.flatnonzero(np.isnan(currents))
    with Progress(None, len(left), "phases") as progress:
        for k in left:
            plan = plan_equilibrium(with_phase(plain, lead, known[k]), **options, observed=(lead,))
            currents[k] = plan.values[0, plan.targets.current_of[lead]].real
            progress.advance(1)
    if not is_plain and known.size:
        moving = PlannedPhases(plain, known, lead=lead, **options).anywhere(junction, phases.ravel())[0]
        check_agreement(abs(moving - currents) / energy_scale(plain), tolerance)
        currents = with_derivatives_of(currents, moving)
    return currents.reshape(phases.shape)


def _checked(junction: Junction, lead: str, options: dict[str, Any]) -> Junction:
    """The plain junction, once the arguments are checked."""
    checks.lead_name("lead", lead, tuple(check_junction(junction, any_size=True, traceable=True).leads))
    check_passed_on(options, current_phase, equilibrium)
    plain = untraced(junction)
    parse_drive(plain, phase={lead: 0.0})  # turning a lead at rest needs the same checks as turning it in time
    return plain


class PlannedPhases:
    """One call of `current_phase`, which can be repeated with any numbers. The first phase stands for all."""

    def __init__(self, junction: Junction, phases: Any, *, lead: str = "L", **options: Any) -> None:
        self.junction, self._lead = _checked(check_junction(junction, any_size=True), lead, options), lead
        first = np.append(checks.numbers("phases", phases, real=True), 0.0)[0]
        self._at_rest = plan_equilibrium(with_phase(junction, lead, first), **options, observed=(lead,))

    def anywhere(self, junction: Junction, phases: Any) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
        """The currents for any numbers, and their errors in tolerances."""
        phases = checks.traceable(checks.numbers, "phases", phases, real=True)
        place = self._at_rest.targets.current_of[self._lead]

        def at(phase: AnyArray) -> tuple[Array, Array]:
            total, _, error = self._at_rest.traced(
                with_phase(junction, self._lead, phase), is_planned=False, has_shares=False
            )
            return total[place].real, jnp.asarray(error / self._at_rest.tolerance)

        currents, excess = jax.vmap(at)(jnp.asarray(phases).ravel())
        return currents.reshape(phases.shape), excess.reshape(phases.shape)
