"""The points of an I-V curve: which method each takes, and what is refused before any is solved."""

import copy
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxbdg._util import checks
from jaxbdg._util.arrays import AnyArray, is_traced, with_derivatives_of
from jaxbdg._util.progress import Progress
from jaxbdg._util.threads import serial_blas
from jaxbdg.api.arguments import DRIVES
from jaxbdg.api.at_rest import PlannedEquilibrium, PlannedTotals, plan_equilibrium
from jaxbdg.api.late_runs import LateRuns
from jaxbdg.api.noise import zero_frequency_noise
from jaxbdg.drive.controls import parse_drive
from jaxbdg.periodic.angles import Tones, sample_times
from jaxbdg.periodic.ladder import evaluate
from jaxbdg.periodic.ladder.plan import LadderPlan, Point, serves
from jaxbdg.periodic.lattice import SAME
from jaxbdg.periodic.quadrature import TIGHTEST
from jaxbdg.periodic.sidebands.readout import Question
from jaxbdg.periodic.sidebands.refusals import TooSlow, checked_frame
from jaxbdg.periodic.state import Answer, SteadyPlan, check_agreement
from jaxbdg.pulses import Pulse, Sampled, as_pulse, is_built_in
from jaxbdg.results.curve import IVCurve
from jaxbdg.stationary.traced import check_smooth_on_real_axis
from jaxbdg.system.junction import Junction, PointContact, check_junction, untraced
from jaxbdg.system.nambu import energy_scale

_DRIFT = 2  # tolerances, of which the run itself may use one


class Sweep:
    """A junction with a drive, to which one bias after another is added. Their numbers may be differentiated.

    Attributes:
        junction, drives: the plain junction, and the `recorded` arguments of its drive.
        ladder: the plan of that method, if it serves this drive.
        is_in_time, may_run: whether all points are runs in time, and whether any may be.
    """

    def __init__(
        self, junction: Junction, lead: str, t_max: Any, tolerance: float, period: Any, options: dict[str, Any]
    ) -> None:
        checks.lead_name("lead", lead, tuple(junction.leads))
        options = {name: value for name, value in options.items() if value is not None}
        self.junction, self.lead, self.show = untraced(junction), lead, options.pop("progress", None)
        self.unit, self.tolerance = energy_scale(self.junction), checks.tolerance(tolerance, TIGHTEST)
        self.period = None if period is None else checks.traceable(checks.number, "period", period, above=0)
        self._given = {name: options.pop(name) for name in DRIVES if name in options}  # for runs in time
        parse_drive(self.junction, **self._given)
        self.drives = self.recorded(self._given)
        parse_drive(self.junction, bias={lead: 0.0})  # for the checks of a lead that is biased
        self.is_in_time = t_max is not None or bool(options)
        check_junction(junction, any_size=True, in_time=self.is_in_time, traceable=not self.is_in_time)
        self._runs = LateRuns(self.junction, lead, t_max, self.tolerance, options)
        drives_center = set(self.drives) == {"gate"} or bool(self.drives.keys() - {"bias", "gate", "phase"})
        self.may_run = self.is_in_time or (drives_center and not isinstance(junction, PointContact))
        self.ladder: LadderPlan | None = None
        self.is_driven_by_tracers = False
        try:
            tones = self.tones(self.drives)
        except checks.NoSteadyState:  # each point tells why
            return
        self.is_driven_by_tracers = is_traced(tones)
        if serves(self.junction, tones := tones.untraced(), lead):
            with serial_blas():
                self.ladder = LadderPlan(self.junction, tones, lead, self.tolerance)

    def tones(self, drives: dict[str, Any]) -> Tones:
        """The terms of these drives. Raises `NoSteadyState` unless they are periodic."""
        return Tones.of(parse_drive(self.junction, **drives), self.unit, self.period, self.tolerance)

    def at(self, bias: Any, drives: dict[str, Any]) -> dict[str, Any]:
        """The arguments of the drive at one point."""
        others = drives.get("bias", {})
        return drives | {
            "bias": {**others, self.lead: as_pulse(others[self.lead]) + bias if self.lead in others else bias}
        }

    def recorded(self, drives: dict[str, Any]) -> dict[str, Any]:
        """A copy of checked drives for steady states, which nothing that their owner changes later can reach."""

        def copied(given: Any) -> Pulse:
            pulse = as_pulse(given)
            if is_built_in(pulse) or self.period is None:
                return pulse
            return Sampled(times := sample_times(self.period), pulse(times))

        return {
            name: [(copy.deepcopy(matrix), copied(pulse)) for matrix, pulse in given]
            if name == "terms"
            else {place: copied(pulse) for place, pulse in given.items()}
            for name, given in drives.items()
            if given is not None
        }

    def with_derivatives(self, junction: Junction, biases: Float[AnyArray, " biases"]) -> IVCurve:
        """The curve of a junction that has the planned numbers. It, the biases and the drive may carry derivatives."""
        if self.is_in_time:
            raise TypeError("A curve from runs has no derivatives. Leave out t_max and the options of simulate.")
        plain = self.plain_biases(biases)
        (currents, drifts, plans), moving = self.solve(plain, biases), jnp.zeros(len(plain))
        on_ladder = np.flatnonzero([isinstance(plan, Point) for plan in plans])
        if self.ladder and on_ladder.size:
            check_smooth_on_real_axis(junction, self.junction)
            points = [plans[k] for k in on_ladder]
            own = evaluate.here(self.ladder, junction, self.tones(self.drives), biases[on_ladder], points)
            check_agreement(abs(own - currents[on_ladder]) / self.unit, self.tolerance)
            moving = moving.at[on_ladder].set(own)
        for k, plan in enumerate(plans):
            if isinstance(plan, PlannedEquilibrium | PlannedTotals):
                moving = moving.at[k].set(plan.here(junction).current[self.lead])
            elif isinstance(plan, SteadyPlan):
                answer = plan.here(junction, self.tones(self.at(biases[k], self.drives)))
                moving = moving.at[k].set(self.current_of(plan, answer))
        return IVCurve(with_derivatives_of(plain, biases), with_derivatives_of(currents, moving), drifts)

    def plain_biases(self, biases: Float[AnyArray, " biases"]) -> Float[np.ndarray, " biases"]:
        """Their values, with 0 for what is 0 up to rounding."""
        plain = checks.plain_value("biases", biases)
        return np.where(np.abs(plain) <= SAME * self.unit, 0.0, plain)

    def solve(
        self, biases: Float[np.ndarray, " biases"], traced: Any = None
    ) -> tuple[np.ndarray, np.ndarray, list[Any]]:
        """The currents, their drifts, and the plan of each: a ladder's point, a `SteadyPlan`, one at rest, or a run.

        `traced` are the same biases for a call that has derivatives, in which no run can stand in for a point.
        """
        given, may_run = biases if traced is None else traced, self.may_run and traced is None
        is_reached = self.ladder.reaches(biases) if self.ladder else np.zeros(len(biases), bool)
        for k in np.flatnonzero(~is_reached).tolist():
            try:
                self._question(given[k])
            except checks.NoSteadyState as refusal:
                if not may_run or (isinstance(refusal, TooSlow) and not self.is_in_time):
                    raise ValueError(f"biases: at {biases[k]:g}: {refusal}") from None
        currents, drifts = np.zeros((2, len(biases)))
        with Progress(self.show, len(biases), "biases") as progress:
            with serial_blas():
                tell = (lambda _: None) if self.is_in_time else progress.advance
                plans = self.ladder.points(biases, tell) if self.ladder else [None] * len(biases)
            for k, point in enumerate(plans):
                plans[k], steady = (point, point[:2]) if point else self._steady(given[k], may_run)
                if self.is_in_time or steady is None:
                    plans[k], steady = LateRuns, self._runs.current(biases[k], self.at(biases[k], self._given), steady)
                currents[k], drifts[k] = steady
                progress.advance(int(self.is_in_time or not point))
        unsettled = np.where([plan is LateRuns for plan in plans], drifts, 0)
        if unsettled.max(initial=0) > _DRIFT * self.tolerance * self.unit:
            worst = unsettled.argmax()
            checks.warn(f"The current still drifts by {drifts[worst]:.1e} at a bias of {biases[worst]:g}. Raise t_max.")
        return currents, drifts, plans

    def noise(
        self, junction: Junction, biases: Float[AnyArray, " biases"], **drives: Any
    ) -> Float[AnyArray, " biases"]:
        """The noise of the swept lead at each of these biases, which add to these drives."""
        return zero_frequency_noise(junction, self.tones(drives), self.lead, self.tolerance, biases)

    def has_steady_state(self, bias: float) -> bool:
        """Whether nothing is known against one at this bias, without solving."""
        try:
            if not (self.ladder and self.ladder.reaches(np.array([bias]))[0]):
                self._question(bias)
        except checks.NoSteadyState:
            return False
        return True

    def _question(self, bias: Any, may_vary: bool = False) -> Question | None:
        """The periodic problem at one point, or None if that is at rest. Raises `NoSteadyState` if there is none."""
        tones = self.tones(self.at(bias, self.drives)).untraced(may_vary)
        if tones.is_at_rest:
            return None
        frame = checked_frame(check_junction(self.junction), tones, {}, self.tolerance)
        return Question(frame, only_currents=True, only_means=True)

    def _steady(self, bias: Any, may_run: bool) -> tuple[Any, tuple[float, float] | None]:
        """The plan of one point without the ladder, and its current with its error, or None if a run must stand in.

        Where none may, a point that fails is NaN, with a warning, so that a sweep is never lost to one point.
        """
        try:
            if (question := self._question(bias)) is None:
                at_rest = plan_equilibrium(self.junction, tolerance=self.tolerance)
                current = at_rest.values[0, at_rest.targets.current_of[self.lead]].real
                return at_rest, (current, at_rest.error * self.unit)
            plan = SteadyPlan(question, self.tolerance)
        except checks.NoSteadyState as refusal:
            if may_run:
                return None, None
            checks.warn(f"The current at the bias {checks.plain_value('biases', bias):g} is NaN. {refusal}")
            return None, (np.nan, np.nan)
        return plan, (self.current_of(plan, plan.answer), plan.answer.current_error * self.unit)

    @property
    def _index(self) -> int:
        return list(self.junction.leads).index(self.lead)

    def current_of(self, plan: SteadyPlan, answer: Answer) -> Any:
        """The mean current from the swept lead."""
        return plan.question.means(answer.harmonics)[plan.question.frame.targets.currents[self._index]].real
