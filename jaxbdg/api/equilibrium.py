"""The junction at rest, with its mean fields if it has an interaction."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from jaxbdg._util import checks
from jaxbdg._util.arrays import constant, is_traced, numpy_rules, serial_blas, to_device, with_derivatives_of
from jaxbdg.api.arguments import lists_its_arguments
from jaxbdg.drive.controls import Drive
from jaxbdg.drive.targets import check_operators
from jaxbdg.periodic.angles import Tones
from jaxbdg.periodic.quadrature import TIGHTEST
from jaxbdg.periodic.sidebands.frame import Frame
from jaxbdg.periodic.sidebands.readout import Question
from jaxbdg.periodic.state import SteadyPlan, check_agreement
from jaxbdg.results.result import Equilibrium
from jaxbdg.stationary.feedback import make_feedback
from jaxbdg.stationary.open_system import OpenSystem
from jaxbdg.stationary.self_consistent import initial_state, self_consistent
from jaxbdg.stationary.traced import TracedJunction
from jaxbdg.stationary.traced_levels import LevelPlan
from jaxbdg.stationary.traced_sums import ThermalSums
from jaxbdg.system.interactions import Interaction
from jaxbdg.system.junction import Junction, check_junction, has_own_fillings, numbers_of, untraced
from jaxbdg.system.nambu import to_nambu
from jaxbdg.system.observables import Observables

TOLERANCE_AT_REST = 1e-6  # by default. A stationary sum gains a digit for little work.
TIGHTEST_AT_REST, _TIGHTEST_FIELDS = 1e-12, 1e-10  # tolerances that rounding allows, without and with an iteration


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
        An `Equilibrium`: the observables, their `bound` and `continuum` shares, and the estimated `error`.

    Example:
        >>> import jaxbdg as jb
        >>> round(float(jb.equilibrium(jb.models.dot(level=0.0)).density[0]), 6)
        1.0
    """
    plain = untraced(check_junction(junction, in_time=interaction is not None, traceable=interaction is None))
    planned = PlannedEquilibrium(
        plain, tolerance=tolerance, filling=filling, operators=operators, interaction=interaction
    )
    return planned.here(junction)


class PlannedEquilibrium:
    """One call of `equilibrium`, which is made with plain numbers and can be repeated with traced ones.

    A traced total is the thermal sum, what the `filling` adds to the levels, and what the leads' own fillings add to
    their waves. The last is an integral over real energies, as for a steady state.

    Attributes:
        values, error: the plain observables, of all states and of the bound ones, in the order of `targets`.
    """

    def __init__(
        self,
        junction: Junction,
        *,
        tolerance: float = TOLERANCE_AT_REST,
        filling: Mapping[int, float] | None = None,
        operators: Mapping[str, ArrayLike] | None = None,
        interaction: Interaction | None = None,
    ) -> None:
        self.junction, self.tolerance = junction, checks.tolerance(tolerance, TIGHTEST_AT_REST)
        matrices = check_operators(operators, check_junction(junction, in_time=interaction is not None).sites)
        with serial_blas():
            system = OpenSystem(to_nambu(junction))
            self._initial = initial_state(
                junction, system, matrices, tolerance=self.tolerance, filling=filling, interaction=interaction
            )
            self.targets, (self.values, self.error) = self._initial.targets, self._initial.equilibrium(self.tolerance)
        self._filling = filling or {}

    def here(self, junction: Junction) -> Equilibrium:
        """The equilibrium of a junction that has the planned numbers, which may carry derivatives."""
        total, bound = self.values
        if is_traced(numbers_of(junction)):
            moving = self.traced(junction, is_planned=True)[:2]
            check_agreement(self.targets.distance((moving[0] - total) * np.array([[1], [0]])), self.tolerance)
            total, bound = with_derivatives_of((total, bound), moving)
        return self._result(total, bound, self.error)

    def anywhere(self, junction: Junction) -> tuple[Equilibrium, Any]:
        """The equilibrium for any numbers, and its error in tolerances."""
        total, bound, error = self.traced(junction, is_planned=False)
        return self._result(total, bound, error), error / self.tolerance

    def traced(self, junction: Junction, is_planned: bool, has_shares: bool = True) -> tuple[Any, Any, Any]:
        """The total and the bound observables from JAX's programs, and their error.

        The bound ones are NaN if the number of levels is not the planned one.
        """
        initial, levels = self._initial, self._initial.bound.mirrored
        if initial.feedback is not None or initial.excess is not None:
            raise ValueError(
                f"{'An interaction' if initial.feedback else 'A filling of levels that dynes damps'} has no derivative "
                "by the junction, and no prepared form. Leave it out, or take finite differences."
            )
        numbers = TracedJunction.of(junction, initial.system)
        sums = ThermalSums.of(junction, numbers, initial, self.tolerance)
        (total, change), bound = sums.total(numbers), cast(Any, np.zeros(len(self.targets.scales)))
        error = self.error if is_planned else self.error + self.targets.distance(change * np.array([[1], [0]]))
        found, factor = None, 1.0
        if has_shares or self._filling:
            plan = LevelPlan(self.junction, initial.system, levels)
            found, factor = (
                (plan.here(numbers) if len(levels) else None, 1.0) if is_planned else plan.anywhere(junction, numbers)
            )
        if found is not None:
            named = np.isin(np.arange(len(levels)), list(self._filling))
            bound, added = sums.of_levels(numbers, found, np.where(named | named[::-1], initial.levels.occupations, -1))
            total = total + added if self._filling else total
        if has_own_fillings(self.junction):
            beyond, tones = self._beyond_thermal, self._beyond_thermal.question.frame.tones
            answer = beyond.here(junction, tones) if is_planned else beyond.anywhere(junction, tones)[0]
            total, error = total + beyond.question.means(answer.harmonics), error + answer.error
        return total, bound * factor, error + 0 * constant(total).real.sum()  # NaN in the total is NaN here

    @functools.cached_property
    def _beyond_thermal(self) -> SteadyPlan:
        """The plan for what the leads' own fillings add."""
        tolerance = max(self.tolerance, TIGHTEST)
        frame = Frame(self.junction, Tones.of(Drive(), self._initial.unit), self._initial.operators, tolerance)
        return SteadyPlan(Question(frame, only_currents=False, only_means=True, is_beyond_thermal=True), tolerance)

    def _result(self, total: Any, bound: Any, error: Any) -> Equilibrium:
        unpack = self.targets.unpack
        of_bound, of_continuum = Observables(**unpack(bound + 0j)), Observables(**unpack(total - bound))
        return to_device(Equilibrium(**unpack(total), bound=of_bound, continuum=of_continuum, error=to_device(error)))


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
        return self_consistent(junction, system, make_feedback(interaction, junction, system.nambu), tolerance, filling)
