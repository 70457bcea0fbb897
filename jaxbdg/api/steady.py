"""`steady_state`: the late state under a periodic drive."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxbdg._util import checks
from jaxbdg._util.arrays import add_at, distinct, is_traced, namespace, numpy_rules
from jaxbdg.api.arguments import DRIVES, Bias, Gate, Pairing, Peierls, Terms, lists_its_arguments
from jaxbdg.api.at_rest import PlannedEquilibrium
from jaxbdg.api.noise import zero_frequency_noise
from jaxbdg.api.out_of_range import needs_new_plan, unless_wrong
from jaxbdg.drive.controls import parse_drive
from jaxbdg.drive.targets import check_operators
from jaxbdg.periodic.angles import Tones
from jaxbdg.periodic.lattice import SAME, coordinates
from jaxbdg.periodic.quadrature import TIGHTEST
from jaxbdg.periodic.sidebands.readout import Question
from jaxbdg.periodic.sidebands.refusals import checked_frame
from jaxbdg.periodic.state import Answer, SteadyPlan
from jaxbdg.pulses import describe
from jaxbdg.results.contents import Curves
from jaxbdg.results.steady import Noise, SteadyState, make_steady_state
from jaxbdg.system.junction import Junction, check_junction, numbers_of, untraced
from jaxbdg.system.nambu import energy_scale
from jaxbdg.system.observables import Observables


@lists_its_arguments
@numpy_rules
def steady_state(
    junction: Junction,
    *,
    bias: Bias | None = None,
    gate: Gate | None = None,
    phase: Bias | None = None,
    peierls: Peierls | None = None,
    pairing: Pairing | None = None,
    terms: Terms | None = None,
    period: float | None = None,
    tolerance: float = 1e-6,
    operators: Mapping[str, ArrayLike] | None = None,
) -> SteadyState:
    """The state long after a periodic drive was switched on at t = 0, from Floquet theory.

    Each pulse is a number, a `pulses.Sine`, a sum or product of those, or any smooth pulse with the given `period`.
    Together with twice the biases between superconductors, they may have two independent frequencies. The numbers of
    the junction and of the pulses may be differentiated. For `jit` and `vmap`, see `prepare_stationary`.

    Args:
        junction: what is driven.
        bias: {lead name: pulse}, which raises the electron energies of that lead.
        gate: {site: pulse}, which raises the electron energy of that site. A key may be a tuple of sites.
        phase: {lead name: pulse}, which is added to the phase of that lead's gap.
        peierls, pairing, terms: drives of the center's hoppings, of its pairing and of any matrix, as for `simulate`.
        period: after which all pulses repeat that are not made of numbers and sines. Their first 32 harmonics count.
        tolerance: the largest absolute error of densities, of pair amplitudes, and of currents in units of the
            junction's largest gap. For a mean current below one gap it is relative, down to an error of 1e-10. Under
            two independent frequencies that takes two leads of which one alone is driven, and no pairing in the center.
            An `AccuracyWarning` tells if it could not be met.
        operators: {name: matrix} of further one-body observables.

    Returns:
        A `SteadyState`: the means over time of `current[lead]`, `density` and the others, with their `error`. The
        currents' `harmonics` are at its `frequencies`, `at(times)` gives all observables in time, and `plot()` draws
        a `period`. Under a constant drive, `noise[lead]` is the noise at zero frequency.

    Raises:
        ValueError: if a pulse is not periodic, there is a third frequency, a bias is so small that more than 2,000
            sidebands span the gap, or undamped bound states make the state depend on its history.

    Example:
        >>> import jaxbdg as jb
        >>> round(float(jb.steady_state(jb.models.dot(), bias={"L": 0.5}).current["L"]), 5)
        0.10021
    """
    drives = {"bias": bias, "gate": gate, "phase": phase, "peierls": peierls, "pairing": pairing, "terms": terms}
    plain = untraced(check_junction(junction, traceable=True))
    planned = PlannedSteadyState(
        plain, period=period, tolerance=tolerance, operators=operators, may_vary=False, **drives
    )
    return planned.here(junction)


class PlannedSteadyState:
    """One call of `steady_state`, which is made with plain numbers and can be repeated with traced ones.

    Unless its drive `may_vary` in later calls, one that is 0 leaves the junction at rest.
    """

    def __init__(
        self,
        junction: Junction,
        *,
        period: Any = None,
        tolerance: float = 1e-6,
        operators: Mapping[str, ArrayLike] | None = None,
        may_vary: bool = True,
        **drives: Any,
    ) -> None:
        self.junction, self.tolerance = check_junction(junction), checks.tolerance(tolerance, TIGHTEST)
        self._period = None if period is None else checks.traceable(checks.number, "period", period, above=0)
        self._tones, self._settings = self._parsed(drives)
        self._planned, self._operators = self._tones.untraced(may_vary), check_operators(operators, junction.sites)
        self._at_rest: PlannedEquilibrium | None = None
        if self._planned.is_at_rest:
            self._at_rest = PlannedEquilibrium(junction, tolerance=tolerance, operators=self._operators)
        else:
            self._frame = checked_frame(junction, self._planned, self._operators, self.tolerance)
            self._means = SteadyPlan(
                Question(self._frame, only_currents=False, only_means=True), self.tolerance, may_vary
            )

    def _parsed(self, drives: dict[str, Any]) -> tuple[Tones, dict[str, Any]]:
        """The terms of a drive, and the settings of its result."""
        checks.argument_names("A prepared steady_state", drives, DRIVES)
        drive = parse_drive(self.junction, **drives)
        described = {control.label: describe(pulse) for control, pulse in zip(drive.controls, drive.pulses)}
        tones = Tones.of(drive, energy_scale(self.junction), self._period, self.tolerance)
        return tones, {"tolerance": self.tolerance, "drive": described}

    @functools.cached_property
    def _harmonics(self) -> SteadyPlan:
        """Harmonics take more sidebands than means, so they are planned when they are first asked for."""
        return SteadyPlan(Question(self._frame, only_currents=False, only_means=False), self.tolerance)

    def here(self, junction: Junction) -> SteadyState:
        """The state of a junction that has the planned numbers. It and the planned drive may carry derivatives."""
        plain_tones = replace(self._planned, varies=((False, False),) * len(self._planned.owners))
        is_moving = is_traced(numbers_of(junction), self._tones)
        noises = self._noise(self.junction, plain_tones), self._noise(junction, self._tones) if is_moving else None
        if self._at_rest:
            state, plain = (
                self._at_rest.here(junction),
                functools.partial(Curves.constant, self._at_rest.here(self.junction)),
            )
            traced = functools.partial(Curves.constant, state) if is_traced(state.density) else None
            return make_steady_state(state, state.error, 0.0, self.junction, self._settings, plain, traced, *noises)
        if not is_moving:
            return self._state(self._means.answer, self.junction, self._settings, self._plain_curves, None, *noises)

        @numpy_rules
        def traced_curves() -> Curves:
            return _curves(self._harmonics, self._harmonics.here(junction, self._tones))

        answer = self._means.here(junction, self._tones)
        return self._state(answer, self.junction, self._settings, self._plain_curves, traced_curves, *noises)

    def anywhere(self, junction: Junction, **drives: Any) -> tuple[SteadyState, Any]:
        """The state for any numbers, and its error in tolerances."""
        tones, settings = self._parsed(drives)
        tones.check_same_kind(self._planned)
        is_hidden = is_traced(numbers_of(junction), tones)
        own, noise = None if is_traced(numbers_of(junction)) else junction, self._noise(junction, tones)
        noises = None if is_hidden else noise, noise
        if self._at_rest:
            state, excess = self._at_rest.anywhere(junction)
            constant = functools.partial(Curves.constant, state)
            return make_steady_state(
                state, state.error, 0.0, own, settings, None if is_hidden else constant, constant, *noises
            ), excess

        @numpy_rules
        def curves() -> Curves:
            answer, excess = self._harmonics.anywhere(junction, tones)
            if needs_new_plan(excess):
                frame = checked_frame(untraced(junction), tones.untraced(), self._operators, self.tolerance)
                plan = SteadyPlan(Question(frame, only_currents=False, only_means=False), self.tolerance)
                return _curves(plan, plan.here(junction, tones) if is_hidden else plan.answer)
            return jax.tree.map(lambda leaf: leaf * unless_wrong(excess), _curves(self._harmonics, answer))

        answer, excess = self._means.anywhere(junction, tones)
        return self._state(answer, own, settings, None if is_hidden else curves, curves, *noises), excess

    def _noise(self, junction: Junction, tones: Tones) -> Noise:
        return Noise(junction.leads, functools.partial(zero_frequency_noise, junction, tones, tolerance=self.tolerance))

    def _plain_curves(self) -> Curves:
        return _curves(self._harmonics, self._harmonics.answer)

    def _state(self, answer: Answer, junction: Junction | None, settings: dict[str, Any], *lazy: Any) -> SteadyState:
        lattice = self._frame.lattice
        means = Observables(**self._frame.targets.unpack(self._means.question.means(answer.harmonics)))
        period = lattice.period * lattice.basis[0] / abs(answer.basis[0]) if lattice.period else 0.0
        return make_steady_state(means, answer.error, period, junction, settings, *lazy)


def _curves(plan: SteadyPlan, answer: Answer) -> Curves:
    """The harmonics as cosines and sines, at the distinct frequencies from 0 up."""
    frame, (points, values) = plan.question.frame, answer.harmonics
    planned = frame.lattice.frequencies(points)
    rounding = SAME * np.abs(planned).max()
    frequencies = distinct(np.append(0, np.abs(planned)), rounding)
    places = np.searchsorted(frequencies, np.abs(planned) + rounding, "right") - 1
    signs, empty = np.sign(planned) * (places > 0), np.zeros((len(frequencies), len(values)), complex)
    cosines, sines = (add_at(empty, places, own.T) for own in (values, -1j * signs * values))
    multiples = np.zeros((len(frequencies), 2))
    multiples[places] = (signs * coordinates(points)).T
    shares = (Observables(**frame.targets.unpack(own)) for own in (cosines, sines))
    return Curves(multiples @ answer.basis, namespace(answer.reference).asarray(-2 * answer.reference), *shares)
