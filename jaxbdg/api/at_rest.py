"""The two plans of an equilibrium: with all its levels, or only its totals for a large center."""

from __future__ import annotations

import copy
import functools
import operator
from collections.abc import Callable, Mapping
from typing import Any, cast

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxbdg._util import checks
from jaxbdg._util.arrays import constant, is_traced, known_value, to_device, with_derivatives_of
from jaxbdg._util.machine import COMPLEX, in_gigabytes, usable_memory
from jaxbdg._util.progress import Progress
from jaxbdg._util.threads import serial_blas
from jaxbdg.drive.controls import Drive
from jaxbdg.drive.hamiltonian import DrivenHamiltonian
from jaxbdg.drive.targets import Targets, check_operators
from jaxbdg.periodic.angles import Tones
from jaxbdg.periodic.quadrature import TIGHTEST
from jaxbdg.periodic.sidebands.frame import Frame
from jaxbdg.periodic.sidebands.readout import Question
from jaxbdg.periodic.state import SteadyPlan, check_agreement
from jaxbdg.results.result import Equilibrium
from jaxbdg.stationary.band import Band
from jaxbdg.stationary.filled import named_occupations
from jaxbdg.stationary.open_system import OpenSystem, may_be_sparse
from jaxbdg.stationary.self_consistent import initial_state
from jaxbdg.stationary.sparse_sums import BandMoments, checked_rule
from jaxbdg.stationary.traced import TracedJunction, check_dense_derivative, stays_sparse
from jaxbdg.stationary.traced_levels import LevelPlan
from jaxbdg.stationary.traced_sums import ThermalSums
from jaxbdg.system.interactions import Interaction
from jaxbdg.system.junction import Junction, check_junction, has_own_fillings, numbers_of, too_large_for_dense
from jaxbdg.system.nambu import to_nambu
from jaxbdg.system.observables import Deferred, LeftOut, Observables, assembled

TOLERANCE_AT_REST = 1e-6  # by default. A stationary sum gains a digit for little work.
TIGHTEST_AT_REST = 1e-12  # tolerance that rounding allows
_SLICE_COPIES = 16  # of the center's band are alive while it is inverted
_MOST_BAND_WORK = 5e10  # orbitals times the square of their band's width. That takes a core some three hours.


def plan_equilibrium(
    junction: Junction,
    *,
    tolerance: float = TOLERANCE_AT_REST,
    filling: Mapping[int, float] | None = None,
    operators: Mapping[str, ArrayLike] | None = None,
    interaction: Interaction | None = None,
    observed: tuple[str, ...] | None = None,
) -> PlannedEquilibrium | PlannedTotals:
    """The plan that suits this call. It may have no more than the currents that are `observed`."""
    nambu = to_nambu(check_junction(junction, any_size=True, in_time=interaction is not None))
    if may_be_sparse(nambu) and interaction is None and filling is None and not has_own_fillings(junction):
        tolerance, matrices = checks.tolerance(tolerance, TIGHTEST_AT_REST), check_operators(operators, junction.sites)
        with serial_blas():
            totals = PlannedTotals(junction, OpenSystem.unsplit(nambu), tolerance, matrices, observed)
        if totals.error <= tolerance:
            return totals
        if np.isfinite(totals.error) and too_large_for_dense(junction.sites):
            checks.warn(
                f"The estimated error of the equilibrium is {totals.error:.1e}, above the tolerance {tolerance:g}. A "
                "level may lie very near to mu. Raise tolerance, or give the junction a small temperature."
            )
            return totals
    return PlannedEquilibrium(
        junction, tolerance=tolerance, filling=filling, operators=operators, interaction=interaction
    )


class PlannedTotals:
    """The thermal totals of a sparse center, from solves in its band. It serves as a `PlannedEquilibrium` does.

    The shares of the bound states need all of those, and so are found only if they are asked for.

    Attributes:
        values, error: one row of the plain observables. The error is infinite if the band is too wide to pay.
    """

    def __init__(
        self, junction: Junction, system: OpenSystem, tolerance: float, operators: dict[str, Any], observed: Any
    ) -> None:
        self.junction, self.tolerance, self._system, self._operators = junction, tolerance, system, operators
        self.values, self.error = np.zeros((1, 0), complex), np.inf
        if not self._is_affordable(system.band):
            return
        self._driven = DrivenHamiltonian(system.nambu, (), interacting=False)
        self.targets = Targets(system.nambu, (), self._driven, operators, None, observed=observed)
        self._readout = self.targets.readout(np.arange(system.center + 2 * len(system.contacts)))
        self._moments = BandMoments.of(system, self._readout[0])
        if not self._is_affordable(self._moments.band):
            return
        (readout, completeness), (heights, weights, accuracy) = self._readout, checked_rule(system, tolerance)
        sums = np.array([completeness] * 2, complex)
        with Progress(None, len(heights), "frequencies") as progress:
            for z, own, sigma in zip(1j * heights, weights.T, system.self_energy(1j * heights)):
                sums += np.outer(own, self._moments(z, sigma))
                progress.advance(1)
        fine, rough = readout.observables(sums, self._driven.at_rest())
        self.values, self.error = fine[None], float(self._distance(fine - rough)) + accuracy

    def here(self, junction: Junction) -> Equilibrium:
        if not stays_sparse(junction, self.junction, self._system):
            return self._dense.here(junction)
        (total,) = self.values
        if is_traced(numbers_of(junction)):
            moving = self.traced(junction, is_planned=True)[0]
            check_agreement(self._distance(moving - total), self.tolerance)
            total = with_derivatives_of(total, moving)
        return self._result(total, self.error, lambda: self._dense.here(junction).bound)

    def anywhere(self, junction: Junction) -> tuple[Equilibrium, Any]:
        if not stays_sparse(junction, self.junction, self._system):
            return self._dense.anywhere(junction)
        total, _, error = self.traced(junction, is_planned=False)
        return self._result(total, error, lambda: self._dense.anywhere(junction)[0].bound), error / self.tolerance

    def traced(
        self, junction: Junction, is_planned: bool, has_shares: bool = False, filling: Any = None
    ) -> tuple[Any, None, Any]:
        """The totals from JAX's programs, and their error. It has neither shares nor a filling."""
        system, moments = self._system, self._moments
        if not stays_sparse(junction, self.junction, system):
            total, _, error = self._dense.traced(junction, is_planned, has_shares=False)
            return (total if self.targets.observed is None else total[self._observed_places]), None, error
        sums = ThermalSums.planned(
            system, self._driven, self.targets, self._readout, np.zeros(0), self.tolerance, moments
        )
        total, change = sums.total(TracedJunction.of(junction, system, moments.band))
        return total, None, self.error + (not is_planned) * self._distance(change) + 0 * constant(total).real.sum()

    @property
    def _observed_places(self) -> Any:
        """Those of the observed currents among all observables."""
        return self._dense.targets.currents[np.isin(list(self.junction.leads), self.targets.observed or ())]

    @functools.cached_property
    def _dense(self) -> PlannedEquilibrium:
        """The plan with all levels, for the shares, and for a center that is traced."""
        check_dense_derivative(self.junction)
        return PlannedEquilibrium(self.junction, tolerance=self.tolerance, operators=self._operators)

    def _is_affordable(self, band: Band) -> bool:
        """Whether solves in this band pay. Refuses one that is too wide, if a diagonalisation is out of reach too."""
        size, width = self._system.size, band.width
        needed = _SLICE_COPIES * COMPLEX * size * width
        if not too_large_for_dense(self.junction.sites):
            return self._system.fits(band)
        if needed > usable_memory() or size * width**2 > _MOST_BAND_WORK:
            cost = in_gigabytes(needed) if needed > usable_memory() else "hours"
            raise ValueError(
                f"junction is {width // 2:,} orbitals across, with all that its leads and operators join, and its "
                f"equilibrium would take {cost}. Use a coarser lattice, leave out operators that join distant sites, "
                "or take only the supercurrent from current_phase."
            )
        return True

    def _distance(self, difference: Any) -> Any:
        return self.targets.distance(difference * np.array([[1], [0]]))

    def _result(self, total: Any, error: Any, find_bound: Callable[[], Observables]) -> Equilibrium:
        whole = self.targets.unpack(to_device(total))
        if too_much := too_large_for_dense(self.junction.sites):
            bound = continuum = LeftOut(
                f"the junction has {too_much}. Take the levels from bound_states with max_energy."
            )
            return assembled(Equilibrium, **whole, bound=bound, continuum=continuum, error=to_device(error))
        return _with_shares(Observables(**whole), Deferred(find_bound), error)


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
        self._filling = dict(filling or {})

    def here(self, junction: Junction) -> Equilibrium:
        """The equilibrium of a junction that has the planned numbers, which may carry derivatives."""
        if not is_traced(numbers_of(junction)):  # only the shares need every level
            share = Deferred(lambda: self._observables(self._complete.values[1]))
            return _with_shares(self._observables(self.values[0]), share, self.error)
        plan = self._complete
        (total, bound), moving = plan.values, plan.traced(junction, is_planned=True)[:2]
        check_agreement(self.targets.distance((moving[0] - total) * np.array([[1], [0]])), self.tolerance)
        total, bound = with_derivatives_of((total, bound), moving)
        return self._result(total, bound, self.error)

    def anywhere(self, junction: Junction) -> tuple[Equilibrium, Any]:
        """The equilibrium for any numbers, and its error in tolerances."""
        total, bound, error = self._complete.traced(junction, is_planned=False)
        has_other_levels = (known := known_value(bound)) is not None and np.isnan(known).any()
        return self._result(total, bound, error), np.inf if has_other_levels else error / self.tolerance

    @functools.cached_property
    def _complete(self) -> PlannedEquilibrium:
        """The plan with the dark levels that only a thorough search finds. Without them the totals are the same."""
        plan = copy.copy(self)
        with serial_blas():
            plan._initial = self._initial.with_every_level()
            if plan._initial is not self._initial:
                plan.values = plan._initial.equilibrium(self.tolerance)[0]
        return plan

    def traced(
        self, junction: Junction, is_planned: bool, has_shares: bool = True, filling: Any = None
    ) -> tuple[Any, Any, Any]:
        """The total and the bound observables from JAX's programs, and their error.

        The bound ones are NaN if the number of levels is not the planned one. A `filling`, as `named_occupations` gives
        it, takes the place of the planned one.
        """
        initial, levels = self._initial, self._initial.bound.mirrored
        if initial.field_map is not None or initial.excess is not None:
            raise ValueError(
                f"{'An interaction' if initial.field_map else 'A filling of levels that dynes damps'} has no "
                "derivative by the junction, and no prepared form. Leave it out, or take finite differences."
            )
        numbers = TracedJunction.of(junction, initial.system)
        sums = ThermalSums.of(junction, numbers, initial, self.tolerance)
        (total, change), bound = sums.total(numbers), cast(Any, np.zeros(len(self.targets.scales)))
        error = self.error if is_planned else self.error + self.targets.distance(change * np.array([[1], [0]]))
        found, factor, is_filled = None, 1.0, bool(self._filling) or filling is not None
        if has_shares or is_filled:
            plan = LevelPlan(self.junction, initial.system, levels)
            found, factor = (
                (plan.here(numbers) if len(levels) else None, 1.0) if is_planned else plan.anywhere(junction, numbers)
            )
        if found is not None:
            filling = named_occupations(len(levels), self._filling) if filling is None else filling
            bound, added = sums.of_levels(numbers, found, filling)
            total = total + added if is_filled else total
        elif is_filled:  # the plan has no level, and the junction may have gained one
            total = total * factor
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

    def _observables(self, values: Any) -> Observables:
        return to_device(Observables(**self.targets.unpack(values + 0j)))

    def _result(self, total: Any, bound: Any, error: Any) -> Equilibrium:
        share = self._observables(bound)
        return _with_shares(self._observables(total), Deferred(lambda: share), error)


def _with_shares(whole: Observables, bound: Deferred, error: Any) -> Equilibrium:
    """The equilibrium whose shares are found when they are first asked for."""
    rest = Deferred(lambda: jax.tree.map(operator.sub, whole, bound.value()))
    return assembled(Equilibrium, **vars(whole), bound=bound, continuum=rest, error=to_device(error))
