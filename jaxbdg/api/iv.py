"""`iv_curve`: from steady states where they exist, and otherwise from runs in time."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxbdg._util import checks
from jaxbdg._util.arrays import constant, is_traced, numpy_rules
from jaxbdg._util.threads import serial_blas
from jaxbdg.api.arguments import DRIVES, check_passed_on
from jaxbdg.api.conductance import conductance
from jaxbdg.api.late_runs import LateRuns
from jaxbdg.api.simulate import simulate
from jaxbdg.api.sweep import Sweep
from jaxbdg.periodic.ladder import evaluate
from jaxbdg.periodic.ladder.plan import LadderPlan, serves
from jaxbdg.periodic.quadrature import in_proportion
from jaxbdg.periodic.state import SteadyPlan
from jaxbdg.results.curve import IVCurve, with_origin
from jaxbdg.stationary.traced import check_smooth_on_real_axis
from jaxbdg.system.junction import Junction, check_junction, numbers_of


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
            one gap it is relative, down to an error of 1e-10, unless there are two independent frequencies and more
            than `lead` is driven.
        period: as for `steady_state`.
        **options: `bias`, `gate`, `phase`, `peierls`, `pairing` and `terms` are further drives, the same for all
            points. A `bias` on `lead`, such as a `pulses.Sine` for Shapiro steps, adds to `biases`. `progress` and all
            others are as for `simulate`.

    Returns:
        An `IVCurve` of the arrays `bias`, `current` and `drift`, which estimates how far each current is from its
        limit. Its `conductance` is dI/dV, and its `plot()` draws both. Its `noise` is that at zero frequency.

    Example:
        >>> import jaxbdg as jb
        >>> jb.analysis.iv_curve(jb.models.point_contact(0.9), [0.45, 1.5]).current.round(2).tolist()
        [0.42, 0.95]
    """
    check_passed_on(options, iv_curve, simulate)
    biases = checks.traceable(checks.numbers, "biases", biases, real=True).ravel()
    sweep = Sweep(check_junction(junction, any_size=True, traceable=True), lead, t_max, tolerance, period, options)
    slopes: Callable[[], Any]
    if is_traced(numbers_of(junction), biases) or sweep.is_driven_by_tracers:
        curve = numpy_rules(functools.partial(sweep.with_derivatives, junction))
        found, slopes = curve(biases), functools.partial(traced_conductance, curve, biases)
    else:
        biases = sweep.plain_biases(biases)
        currents, drifts, plans = sweep.solve(biases)
        found, options = IVCurve(biases.copy(), currents, drifts), sweep.drives | {"progress": sweep.show}
        if sweep.is_in_time or any(plan is LateRuns for plan in plans):
            return with_origin(found, junction, None, None)
        slopes = functools.partial(conductance, junction, biases, lead, sweep.tolerance, sweep.period, options)
    return with_origin(found, sweep.junction, slopes, functools.partial(sweep.noise, junction, biases, **sweep.drives))


def traced_conductance(curve: Callable[[Any], IVCurve], biases: Any) -> Float[Array, " biases"]:
    """dI/dV from JAX. Each current depends on its own bias alone, so one forward derivative gives all."""
    return jax.jvp(lambda own: curve(own).current, (jnp.asarray(biases),), (jnp.ones(len(biases)),))[1]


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
        checks.argument_names("A prepared iv_curve", drives, ["lead", "tolerance", "period", *DRIVES])
        super().__init__(check_junction(junction, any_size=True), lead, None, tolerance, period, drives)
        biases = self.plain_biases(checks.numbers("biases", biases, real=True).ravel())
        if not biases.size:
            raise ValueError("biases is empty. Give those that the prepared curve must serve, or the lowest of them.")
        tones, self.ladder = self.tones(self.drives).untraced(may_vary=True), None
        if serves(junction, tones, lead):
            with serial_blas():
                self.ladder = LadderPlan(junction, tones, lead, self.tolerance)
                self._points = self.ladder.points(biases)
            if None in self._points:
                raise ValueError(
                    f"biases: {biases[self._points.index(None)]:g} is 0, too small, on a Shapiro step or on too narrow "
                    "a resonance for a prepared curve. Leave it out, raise tolerance, or prepare steady_state for it."
                )
        else:
            question = self._question(min(biases, key=lambda bias: abs(bias) or np.inf), may_vary=True)
            assert question is not None
            self._plan = SteadyPlan(question, self.tolerance)

    def anywhere(self, junction: Junction, biases: Any, **drives: Any) -> tuple[IVCurve, Float[Array, " biases"]]:
        """The curve for any numbers, and the error of each point in tolerances."""
        checks.argument_names("A prepared iv_curve", drives, DRIVES)
        biases = jnp.asarray(checks.traceable(checks.numbers, "biases", biases, real=True).ravel())
        drives = {name: drive for name, drive in drives.items() if drive is not None}
        if self.ladder:
            check_smooth_on_real_axis(junction, self.junction)
            (tones := self.tones(drives)).check_same_kind(self.ladder.tones)
            currents, drifts = evaluate.anywhere(self.ladder, junction, tones, biases, self._points)
            excess = drifts / (self.unit * in_proportion(constant(currents) / self.unit, self.tolerance))
        else:

            def point(bias: Array) -> tuple[Array, ...]:
                answer, excess = self._plan.anywhere(junction, self.tones(self.at(bias, drives)))
                return self.current_of(self._plan, answer), answer.current_error * self.unit, excess

            currents, drifts, excess = jax.lax.map(point, biases)
        return IVCurve._make((biases, currents, drifts)), excess
