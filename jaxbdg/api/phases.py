"""`current_phase`: the current at rest, for many phases of one lead."""

import copy
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbdg._util import checks
from jaxbdg._util.arrays import AnyArray, is_traced, numpy_rules, with_derivatives_of
from jaxbdg._util.callbacks import ask_host
from jaxbdg._util.progress import Progress
from jaxbdg._util.threads import serial_blas
from jaxbdg.api.arguments import check_passed_on
from jaxbdg.api.at_rest import TIGHTEST_AT_REST, TOLERANCE_AT_REST, plan_equilibrium
from jaxbdg.api.equilibrium import equilibrium, mean_field
from jaxbdg.drive.controls import parse_drive
from jaxbdg.periodic.state import check_agreement
from jaxbdg.response.following import Spectrum, Trail, follow
from jaxbdg.stationary.bound import find_bound
from jaxbdg.stationary.filled import named_occupations
from jaxbdg.stationary.open_system import OpenSystem
from jaxbdg.stationary.supercurrent import supercurrents
from jaxbdg.system.junction import (
    Junction,
    check_junction,
    has_own_fillings,
    numbers_of,
    untraced,
    with_numbers,
    with_phase,
)
from jaxbdg.system.nambu import energy_scale, to_nambu

_FARTHEST = 1000  # radians, through which levels are followed step by step


@numpy_rules
def current_phase(junction: Junction, phases: Any, *, lead: str = "L", **options: Any) -> Float[np.ndarray, "..."]:
    """The current-phase relation of a junction at rest. It has derivatives by the junction and by the phases.

    Args:
        junction: at the phase from which `phases` count.
        phases: each is added to the phase of the gap of `lead` and of its electrode. They may have any shape.
        lead: whose gap is turned, and whose current is returned.
        **options: go to `equilibrium`, such as `tolerance` or `interaction`. A `filling` names levels of the junction
            as given. They are followed by continuity, through crossings, and add nothing while they are in a continuum.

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
    filling = options.pop("filling", None)
    trails = _trails(plain, lead, known, filling, options) if filling else []
    if not is_plain and (trails or set(options) - {"tolerance"} or has_own_fillings(plain)):  # each needs its own plan
        states = (
            equilibrium(with_phase(junction, lead, phase), filling=trails[k].filling if trails else None, **options)
            for k, phase in enumerate(phases.ravel())
        )
        return jnp.array([state.current[lead] for state in states]).reshape(phases.shape)  # type: ignore[return-value]
    # Without broadening and mean fields, the filled levels just add their own current.
    is_linear = options.get("interaction") is None and not (trails and to_nambu(plain).is_broadened)
    currents = supercurrents(plain, lead, known, tolerance) if is_linear else np.full(known.size, np.nan)
    left = np.flatnonzero(np.isnan(currents))
    with Progress(None, len(left), "phases") as progress:
        for k in left:
            own = trails[k].filling if trails and not is_linear else None
            plan = plan_equilibrium(with_phase(plain, lead, known[k]), **options, filling=own, observed=(lead,))
            currents[k] = plan.values[0, plan.targets.current_of[lead]].real
            progress.advance(1)
    if trails and is_linear:
        currents += [trail.spectrum.added_current(trail.filling) for trail in trails]
    if not is_plain and known.size:
        moving = PlannedPhases(plain, known, lead=lead, **options).anywhere(junction, phases.ravel())[0]
        check_agreement(abs(moving - currents) / energy_scale(plain), tolerance)
        currents = with_derivatives_of(currents, moving)
    return currents.reshape(phases.shape)


def _trails(
    junction: Junction, lead: str, phases: Float[np.ndarray, " phases"], filling: Any, options: dict[str, Any]
) -> list[Trail]:
    """Where the levels that `filling` names are at each of the phases."""
    interaction, tolerance = options.get("interaction"), options.get("tolerance", TOLERANCE_AT_REST)
    check_junction(junction, in_time=interaction is not None)
    if np.abs(phases).max(initial=0) > _FARTHEST:
        raise ValueError(
            f"phases: a filling is followed up to ±{_FARTHEST}. Subtract the turns after which it repeats."
        )

    def spectrum_at(phase: float, filling: Any) -> Spectrum:
        turned = with_phase(junction, lead, phase)
        if interaction is not None:
            turned = mean_field(turned, interaction, tolerance=tolerance, filling=filling)
        system = OpenSystem(to_nambu(turned).without_dynes())
        return Spectrum.of(system, find_bound(system).mirrored, lead)

    with serial_blas(), Progress(None, len(phases), "levels") as progress:
        return follow(spectrum_at, lead, filling, phases, progress.advance)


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
        first = np.append(checks.numbers("phases", phases, real=True), 0.0)[:1]
        self._filling, self._levels = copy.copy(options.pop("filling", None)), 0
        if self._filling:
            (trail,) = _trails(junction, lead, first, self._filling, options)
            options, self._levels = options | {"filling": trail.filling}, len(trail.names)
        self._at_rest = plan_equilibrium(with_phase(junction, lead, first[0]), **options, observed=(lead,))

    def anywhere(self, junction: Junction, phases: Any) -> tuple[Float[Array, "..."], Float[Array, "..."]]:
        """The currents for any numbers, and their errors in tolerances. The host follows the levels of a filling."""
        phases = checks.traceable(checks.numbers, "phases", phases, real=True)
        place, flat, fillings = self._at_rest.targets.current_of[self._lead], jnp.asarray(phases).ravel(), None
        if self._filling:
            numbers, plain = eqx.partition(numbers_of(junction), is_traced)
            shape = jax.ShapeDtypeStruct((flat.size, self._levels), float)
            fillings = ask_host(functools.partial(self._fillings, plain), shape, numbers, flat)

        def at(phase: AnyArray, filling: AnyArray | None) -> tuple[Array, Array]:
            turned = with_phase(junction, self._lead, phase)
            total, _, error = self._at_rest.traced(turned, is_planned=False, has_shares=False, filling=filling)
            return total[place].real, jnp.asarray(error / self._at_rest.tolerance)

        currents, excess = jax.vmap(at)(flat, fillings)
        return currents.reshape(phases.shape), excess.reshape(phases.shape)

    def _fillings(
        self, plain: dict[str, Any], numbers: dict[str, Any], phases: Float[np.ndarray, " phases"]
    ) -> Float[np.ndarray, "phases levels"]:
        """The occupation of each level, or -1 for a thermal one. They are NaN unless there are as many as planned."""
        fillings = np.full((len(phases), self._levels), np.nan)
        if all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((numbers, phases))):
            junction = with_numbers(self.junction, eqx.combine(numbers, plain))
            for own, trail in zip(fillings, _trails(junction, self._lead, phases, self._filling, {})):
                if len(trail.names) == self._levels:
                    own[:] = named_occupations(self._levels, trail.filling)
        return fillings
