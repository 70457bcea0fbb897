"""I-V curves: from steady states where they exist, and otherwise from runs in time."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbdg._util import checks
from jaxbdg._util.arrays import AnyArray, constant, is_traced, numpy_rules, serial_blas, with_derivatives_of
from jaxbdg._util.progress import Progress
from jaxbdg.api.arguments import check_passed_on
from jaxbdg.api.equilibrium import PlannedEquilibrium
from jaxbdg.api.late_runs import LateRuns
from jaxbdg.api.simulate import simulate
from jaxbdg.drive.controls import parse_drive
from jaxbdg.periodic.angles import Tones
from jaxbdg.periodic.ladder.plan import LadderPlan, serves
from jaxbdg.periodic.lattice import SAME
from jaxbdg.periodic.quadrature import TIGHTEST, in_proportion
from jaxbdg.periodic.sidebands.readout import Question
from jaxbdg.periodic.sidebands.refusals import TooSlow, checked_frame
from jaxbdg.periodic.state import REMEDY, SteadyPlan, check_agreement
from jaxbdg.pulses import as_pulse
from jaxbdg.results.curve import IVCurve, with_origin
from jaxbdg.stationary.traced import check_smooth_on_real_axis
from jaxbdg.system.junction import Junction, PointContact, check_junction, numbers_of, untraced
from jaxbdg.system.nambu import energy_scale

_DRIVES = ("bias", "gate", "phase", "peierls", "pairing", "terms")
_DRIFT = 2  # tolerances, of which the run itself may use one
_FIRST_STEP = 0.3  # of a difference, in the bias times the root of the tolerance. It bears only on speed.
_SHORTER, _STEPS = 4, 6  # from one step to the next, and how many are tried
_SLOPE_ERROR = 10  # tolerances, in the larger of dI/dV and I/V
_BESIDE_ZERO = 1e-2  # of the energy scale: it stands for the size of a bias of 0


@numpy_rules
def iv_curve(
    junction: Junction,
    biases: Any,
    *,
    lead: str = "L",
    t_max: float | None = None,
    tolerance: float = 1e-3,
    period: float | None = None,
    **options: Any,
) -> IVCurve:
    """The dc current from `lead` under each of `biases` on it. All points are checked before the first is solved.

    Each point is a `steady_state`, and has derivatives by the junction, the biases and the drive. With `t_max`, an
    option that only `simulate` has, or a drive of the center under which there is no steady state, it is the mean over
    the last quarter of a run instead. Runs last until `t_max`, by default 100 / gap, or for 4 Josephson periods if that
    is longer. A warning tells if they have not settled by then.

    Args:
        junction: what is driven.
        biases: the constant biases. One that is 0 up to rounding is 0, and gives the supercurrent.
        lead: on which they act.
        t_max: the length of a run.
        tolerance: the largest error of a current, in units of the junction's largest gap. For a steady current below
            one gap it is relative, down to an error of 1e-10.
        period: as for `steady_state`.
        **options: `bias`, `gate`, `phase`, `peierls`, `pairing` and `terms` are further drives, the same for all
            points. A `bias` on `lead`, such as a `pulses.Sine` for Shapiro steps, adds to `biases`. `progress` and all
            others are as for `simulate`.

    Returns:
        An `IVCurve` of the arrays `bias`, `current` and `drift`, which estimates how far each current is from its
        limit. Its `conductance` is dI/dV, and its `plot()` draws both.

    Example:
        >>> import jaxbdg as jb
        >>> jb.analysis.iv_curve(jb.models.point_contact(0.9), [0.45, 1.5]).current.round(2).tolist()
        [0.42, 0.95]
    """
    check_passed_on(options, iv_curve, simulate)
    biases = checks.traceable(checks.numbers, "biases", biases, real=True).ravel()
    sweep = Sweep(check_junction(junction, traceable=True), lead, t_max, tolerance, period, options)
    return sweep.here(junction, biases)


class Sweep:
    """A junction with a drive, to which one bias after another is added. Their numbers may be differentiated."""

    def __init__(
        self, junction: Junction, lead: str, t_max: Any, tolerance: float, period: Any, options: dict[str, Any]
    ) -> None:
        checks.lead_name("lead", lead, tuple(junction.leads))
        options = {name: value for name, value in options.items() if value is not None}
        self.junction, self.lead, self.show = untraced(junction), lead, options.pop("progress", None)
        self.unit, self.tolerance = energy_scale(self.junction), checks.tolerance(tolerance, TIGHTEST)
        self.period = None if period is None else checks.traceable(checks.number, "period", period, above=0)
        self.drives = {name: options.pop(name) for name in _DRIVES if name in options}
        parse_drive(self.junction, **self.drives)
        self.is_in_time = t_max is not None or bool(options)
        check_junction(junction, in_time=self.is_in_time, traceable=not self.is_in_time)
        self._runs = LateRuns(self.junction, lead, t_max, self.tolerance, options)
        drives_center = set(self.drives) == {"gate"} or bool(self.drives.keys() - {"bias", "gate", "phase"})
        self.may_run = self.is_in_time or (drives_center and not isinstance(junction, PointContact))
        self._ladder: LadderPlan | None = None
        self._is_driven_by_tracers = False
        try:
            tones = self.tones(self.drives)
        except checks.NoSteadyState:  # each point tells why
            return
        self._is_driven_by_tracers = is_traced(tones)
        if serves(self.junction, tones := tones.untraced(), lead):
            with serial_blas():
                self._ladder = LadderPlan(self.junction, tones, lead, self.tolerance)

    def tones(self, drives: dict[str, Any]) -> Tones:
        """The terms of these drives. Raises `NoSteadyState` unless they are periodic."""
        return Tones.of(parse_drive(self.junction, **drives), self.unit, self.period, self.tolerance)

    def at(self, bias: Any, drives: dict[str, Any]) -> dict[str, Any]:
        """The arguments of the drive at one point."""
        others = drives.get("bias", {})
        return drives | {
            "bias": {**others, self.lead: as_pulse(others[self.lead]) + bias if self.lead in others else bias}
        }

    @numpy_rules
    def here(self, junction: Junction, biases: Float[AnyArray, " biases"]) -> IVCurve:
        """The curve of a junction that has the planned numbers. It, the biases and the drive may carry derivatives."""
        plain = self.plain_biases(biases)
        if not (is_traced(numbers_of(junction), biases) or self._is_driven_by_tracers):
            currents, drifts, plans = self.solve(plain)
            is_steady = not self.is_in_time and not any(plan is LateRuns for plan in plans)
            slopes = functools.partial(
                _conductance, junction, plain, self.lead, self.tolerance, self.period, self.drives
            )
            return with_origin(IVCurve(plain, currents, drifts), junction, slopes if is_steady else None)
        if self.is_in_time:
            raise TypeError(
                "A curve from runs in time has no derivatives. Leave out t_max and the options of simulate."
            )
        currents, drifts, plans = self.solve(plain, biases)
        moving, on_ladder = jnp.zeros(len(plain)), [k for k, plan in enumerate(plans) if isinstance(plan, tuple)]
        if self._ladder and on_ladder:
            check_smooth_on_real_axis(junction, self.junction)
            own = self._ladder.here(
                junction, self.tones(self.drives), biases[np.array(on_ladder)], [plans[k] for k in on_ladder]
            )
            check_agreement(abs(own - currents[on_ladder]) / self.unit, self.tolerance)
            moving = moving.at[np.array(on_ladder)].set(own)
        for k, plan in enumerate(plans):
            if isinstance(plan, PlannedEquilibrium):
                moving = moving.at[k].set(plan.here(junction).current[self.lead])
            elif isinstance(plan, SteadyPlan):
                moving = moving.at[k].set(
                    self._current(plan, plan.here(junction, self.tones(self.at(biases[k], self.drives))))
                )

        def slopes_of_tracers() -> Float[Array, " biases"]:
            return jax.jvp(
                lambda own: self.here(junction, own).current, (jnp.asarray(biases),), (jnp.ones(len(plain)),)
            )[1]

        curve = IVCurve(with_derivatives_of(plain, biases), with_derivatives_of(currents, moving), drifts)
        return with_origin(curve, self.junction, slopes_of_tracers)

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
        is_reached = self._ladder.reaches(biases) if self._ladder else np.zeros(len(biases), bool)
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
                plans = self._ladder.points(biases, tell) if self._ladder else [None] * len(biases)
            for k, point in enumerate(plans):
                plans[k], steady = (point, point[:2]) if point else self._steady(given[k], may_run)
                if self.is_in_time or steady is None:
                    plans[k], steady = LateRuns, self._runs.current(biases[k], self.at(biases[k], self.drives), steady)
                currents[k], drifts[k] = steady
                progress.advance(int(self.is_in_time or not point))
        self._warn(biases, currents, drifts, plans)
        return currents, drifts, plans

    def _warn(self, biases: np.ndarray, currents: np.ndarray, drifts: np.ndarray, plans: list[Any]) -> None:
        """Tells of the worst run that has not settled, and of the worst point of the ladder that misses its error."""
        is_run, is_on_ladder = (
            np.reshape([(plan is LateRuns, isinstance(plan, tuple)) for plan in plans], (-1, 2)).T > 0
        )
        if (is_unsettled := is_run & (drifts > _DRIFT * self.tolerance * self.unit)).any():
            worst = np.argmax(np.where(is_unsettled, drifts, 0))
            checks.warn(f"The current still drifts by {drifts[worst]:.1e} at a bias of {biases[worst]:g}. Raise t_max.")
        allowed = self.unit * in_proportion(currents / self.unit, self.tolerance)
        if (is_rough := is_on_ladder & ~(drifts <= allowed)).any():
            worst = np.argmax(np.where(is_rough, drifts / allowed, 0))
            checks.warn(
                f"The estimated error of a mean current is {drifts[worst]:.1e} at a bias of {biases[worst]:g}, above "
                f"the {allowed[worst]:.1e} that the tolerance allows at its size. {REMEDY}"
            )

    def has_steady_state(self, bias: float) -> bool:
        """Whether nothing is known against one at this bias, without solving."""
        try:
            self._question(bias)
        except checks.NoSteadyState:
            return False
        return True

    def _question(self, bias: Any, may_vary: bool = False) -> Question | None:
        """The periodic problem at one point, or None if that is at rest. Raises `NoSteadyState` if there is none."""
        tones = self.tones(self.at(bias, self.drives)).untraced(may_vary)
        if tones.is_at_rest:
            return None
        return Question(checked_frame(self.junction, tones, {}, self.tolerance), only_currents=True, only_means=True)

    def _steady(self, bias: Any, may_run: bool) -> tuple[Any, tuple[float, float] | None]:
        """The plan of one point without the ladder, and its current with its error, or None if a run must stand in.

        Where none may, a point that fails is NaN, with a warning, so that a sweep is never lost to one point.
        """
        try:
            if (question := self._question(bias)) is None:
                at_rest = PlannedEquilibrium(self.junction, tolerance=self.tolerance)
                return at_rest, (
                    at_rest.values[0, at_rest.targets.currents[self._index]].real,
                    at_rest.error * self.unit,
                )
            plan = SteadyPlan(question, self.tolerance)
        except checks.NoSteadyState as refusal:
            if may_run:
                return None, None
            checks.warn(f"The current at the bias {checks.plain_value('biases', bias):g} is NaN. {refusal}")
            return None, (np.nan, np.nan)
        return plan, (self._current(plan, plan.answer), plan.answer.current_error * self.unit)

    @property
    def _index(self) -> int:
        return list(self.junction.leads).index(self.lead)

    def _current(self, plan: SteadyPlan, answer: Any) -> Any:
        return plan.question.means(answer.harmonics)[plan.question.frame.targets.currents[self._index]].real


class PlannedCurve(Sweep):
    """One call of `iv_curve`, which can be repeated with any numbers and any biases.

    All points share one plan: the longest ladder, or else the sidebands of the lowest bias.
    """

    def __init__(
        self,
        junction: Junction,
        biases: Any,
        *,
        lead: str = "L",
        tolerance: float = 1e-3,
        period: Any = None,
        **drives: Any,
    ) -> None:
        checks.argument_names("A prepared iv_curve", drives, ["lead", "tolerance", "period", *_DRIVES])
        super().__init__(check_junction(junction), lead, None, tolerance, period, drives)
        biases = self.plain_biases(checks.numbers("biases", biases, real=True).ravel())
        if not biases.size:
            raise ValueError("biases is empty. Give those that the prepared curve must serve, or the lowest of them.")
        if self._ladder:
            with serial_blas():
                self._ladder = LadderPlan(self.junction, self.tones(self.drives).untraced(True), lead, self.tolerance)
                self._points = self._ladder.points(biases)
            if None in self._points:
                raise ValueError(
                    f"biases: {biases[self._points.index(None)]:g} is 0, too small, or on a Shapiro step, where a "
                    "prepared curve has no value. Leave it out, or prepare steady_state for it."
                )
        else:
            question = self._question(min(biases, key=lambda bias: abs(bias) or np.inf), may_vary=True)
            assert question is not None
            self._plan = SteadyPlan(question, self.tolerance)

    def anywhere(self, junction: Junction, biases: Any, **drives: Any) -> tuple[IVCurve, Float[Array, " biases"]]:
        """The curve for any numbers, and the error of each point in tolerances."""
        checks.argument_names("A prepared iv_curve", drives, _DRIVES)
        biases = jnp.asarray(checks.traceable(checks.numbers, "biases", biases, real=True).ravel())
        drives = {name: drive for name, drive in drives.items() if drive is not None}
        if self._ladder:
            check_smooth_on_real_axis(junction, self.junction)
            (tones := self.tones(drives)).check_same_kind(self._ladder.tones)
            currents, drifts = self._ladder.anywhere(junction, tones, biases, self._points)
            excess = drifts / (self.unit * in_proportion(constant(currents) / self.unit, self.tolerance))
        else:

            def point(bias: Array) -> tuple[Array, ...]:
                answer, excess = self._plan.anywhere(junction, self.tones(self.at(bias, drives)))
                return self._current(self._plan, answer), answer.current_error * self.unit, excess

            currents, drifts, excess = jax.lax.map(point, biases)
        return IVCurve._make((biases, currents, drifts)), excess


def _conductance(
    junction: Junction,
    biases: Float[np.ndarray, " biases"],
    lead: str,
    tolerance: float,
    period: Any,
    drives: dict[str, Any],
) -> Float[np.ndarray, " biases"]:
    """dI/dV from central differences, whose steps shrink until two agree. It is NaN where they never do.

    A kink within both steps would let them agree too. So the curve must also be nearly straight there, unless the step
    is the last: then the bias is on the kink, and gets the mean of its two slopes. Each pair of currents is found anew,
    to an error in proportion to its step. So this waits for no compiler.
    """
    sizes = np.where(biases == 0, _BESIDE_ZERO * energy_scale(junction), np.abs(biases))
    (slopes, last_slopes, last_means), is_open = np.full((3, len(biases)), np.nan), np.ones(len(biases), bool)
    shares, share_of_error = _FIRST_STEP * np.sqrt(tolerance) / _SHORTER ** np.arange(_STEPS), _SLOPE_ERROR * tolerance
    for share in shares:
        sweep = Sweep(junction, lead, None, max(share_of_error * max(share, shares[2]), TIGHTEST), period, drives)
        sweep.may_run = False
        for k in np.flatnonzero(is_open & (np.abs(biases) < _BESIDE_ZERO * sweep.unit)):
            # The supercurrent is a branch of its own, and no slope leads to it.
            is_open[k] = sweep.has_steady_state(biases[k] - np.sign(biases[k] or -1) * share * sizes[k])
        places = np.flatnonzero(is_open)
        steps = share * sizes[places]
        currents, drifts, _ = sweep.solve((biases[places] + np.outer([1, -1], steps)).ravel())
        (above, below), noise = currents.reshape(2, -1), drifts.reshape(2, -1).mean(axis=0) / steps
        slope, mean = (above - below) / (2 * steps), (above + below) / 2
        scale = np.maximum(np.abs(slope), np.abs(mean) / sizes[places])
        bend = np.abs(mean - last_means[places]) / (_SHORTER * steps) * (share != shares[-1])
        is_settled = np.abs(slope - last_slopes[places]) <= share_of_error * scale + noise
        is_settled &= bend <= np.sqrt(share_of_error) * scale / _SHORTER + noise
        slopes[places[is_settled]], is_open[places] = slope[is_settled], ~is_settled
        last_slopes[places], last_means[places] = slope, mean
        if not is_open.any():
            break
    return slopes
