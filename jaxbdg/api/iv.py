"""I-V curves: from steady states where they exist, and otherwise from runs in time."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxbdg._util import checks
from jaxbdg._util.arrays import serial_blas
from jaxbdg._util.progress import Progress
from jaxbdg.api.arguments import check_passed_on
from jaxbdg.api.simulate import simulate
from jaxbdg.drive.controls import parse_drive
from jaxbdg.periodic.frame import Frame
from jaxbdg.periodic.lattice import SAME
from jaxbdg.periodic.readout import Question
from jaxbdg.periodic.refine import TIGHTEST, solve
from jaxbdg.periodic.refusals import TooSlow, checked_frame
from jaxbdg.pulses import as_pulse
from jaxbdg.results.steady import IVCurve, with_scale
from jaxbdg.system.junction import Junction, PointContact, check_junction
from jaxbdg.system.nambu import energy_scale

_DURATION, _PERIODS = 100, 4  # of a run: in 1 / gap, and at least in Josephson periods
_DRIFT = 2  # tolerances, of which the run itself may use one
_HALF_PERIOD = 16  # output times at least, which resolve the first several harmonics


def iv_curve(
    junction: Junction,
    biases: Any,
    *,
    lead: str = "L",
    t_max: float | None = None,
    tolerance: float = 1e-3,
    **options: Any,
) -> IVCurve:
    """The dc current from `lead` under each of `biases` on it. All points are checked before the first is solved.

    Each point is a `steady_state`. With `t_max`, an option that only `simulate` has, or a `gate` under which there is
    no steady state, it is the mean over the last quarter of a run instead. Runs last until `t_max`, by default
    100 / gap, or for 4 Josephson periods if that is longer. A warning tells if they have not settled by then.

    Args:
        junction: what is driven.
        biases: the constant biases. One that is 0 up to rounding is 0, and gives the supercurrent.
        lead: on which they act.
        t_max: the length of a run.
        tolerance: the largest error of a current, in units of the junction's largest gap. For a steady current below
            one gap it is relative, down to an error of 1e-10, unless there are two independent frequencies.
        **options: `bias`, `gate` and `phase` are further drives, the same for all points. A `bias` on `lead`, such as a
            `pulses.Sine` for Shapiro steps, adds to `biases`. `progress` and all others are as for `simulate`.

    Returns:
        An `IVCurve` of the arrays `bias`, `current` and `drift`, which estimates how far each current is from its
        limit. Its `plot()` draws I and dI/dV.

    Example:
        >>> import jaxbdg as jb
        >>> jb.analysis.iv_curve(jb.models.point_contact(0.9), [0.45, 1.5]).current.round(2).tolist()
        [0.42, 0.95]
    """
    checks.lead_name("lead", lead, tuple(check_junction(junction).leads))
    check_passed_on(options, iv_curve, simulate)
    biases, unit = np.ravel(checks.numbers("biases", biases, real=True)), energy_scale(junction)
    biases = np.where(np.abs(biases) <= SAME * unit, 0.0, biases)
    show = options.pop("progress", None)
    sweep = _Sweep(junction, lead, t_max, checks.tolerance(tolerance, TIGHTEST), options)
    for bias in biases:
        sweep.check(bias)
    currents, drifts = np.zeros((2, len(biases)))
    is_unsettled = np.zeros(len(biases), bool)
    with Progress(show, len(biases), "biases") as progress:
        for k, bias in enumerate(biases):
            steady = None if sweep.is_in_time else sweep.steady(bias)
            currents[k], drifts[k] = steady or sweep.in_time(bias)
            is_unsettled[k] = not steady and drifts[k] > _DRIFT * sweep.tolerance * unit
            progress.advance(1)
    if is_unsettled.any():
        worst = np.argmax(drifts * is_unsettled)
        checks.warn(f"The current still drifts by {drifts[worst]:.1e} at a bias of {biases[worst]:g}. Raise t_max.")
    return with_scale(IVCurve(biases, currents, drifts), junction)


class _Sweep:
    """Gives the current and its drift for one bias at a time."""

    def __init__(
        self, junction: Junction, lead: str, t_max: float | None, tolerance: float, options: dict[str, Any]
    ) -> None:
        self.junction, self.lead, self.tolerance, self.unit = junction, lead, tolerance, energy_scale(junction)
        self.options = {name: value for name, value in options.items() if value is not None}
        self.drives = {name: self.options.pop(name) for name in ("bias", "gate", "phase") if name in self.options}
        parse_drive(junction, **self.drives)
        self.is_in_time = t_max is not None or bool(self.options)
        self.t_max = _DURATION / self.unit if t_max is None else checks.number("t_max", t_max, above=0)
        check_junction(junction, in_time=self.is_in_time)
        self.may_run = self.is_in_time or (set(self.drives) == {"gate"} and not isinstance(junction, PointContact))

    def _drives(self, bias: float) -> dict[str, Any]:
        """The arguments of the drive at one point."""
        others = self.drives.get("bias", {})
        return self.drives | {
            "bias": {**others, self.lead: bias + as_pulse(others[self.lead]) if self.lead in others else bias}
        }

    def _frame(self, bias: float) -> Frame:
        """The periodic problem at one point. Raises `NoSteadyState` if there is none."""
        return checked_frame(self.junction, parse_drive(self.junction, **self._drives(bias)), {}, self.tolerance)

    def check(self, bias: float) -> None:
        """Refuses a point that has no steady state, unless a run may stand in for it."""
        try:
            self._frame(bias)
        except checks.NoSteadyState as refusal:
            if not self.may_run or (isinstance(refusal, TooSlow) and not self.is_in_time):
                raise ValueError(f"biases: at {bias:g}: {refusal}") from None

    def steady(self, bias: float) -> tuple[float, float] | None:
        """The current of the steady state and its error, or None if there is none and a run may stand in.

        Otherwise a point that fails is NaN, with a warning, so that a sweep is never lost to one point.
        """
        try:
            with serial_blas():
                waves = solve(Question(self._frame(bias), only_currents=True, only_means=True), self.tolerance)
        except checks.NoSteadyState as refusal:
            if self.may_run:
                return None
            checks.warn(f"The current at the bias {bias:g} is NaN. {refusal}")
            return np.nan, np.nan
        return waves.means()["current"][self.lead], waves.current_error * self.unit

    def in_time(self, bias: float) -> tuple[float, float]:
        """The late current of a run, and its drift.

        Windows can agree while a bound state still decays, so the drift is measured from the steady state. An
        interaction has none. Its run is taken to be as far from its limit as the same run without it.
        """
        means = plain = self._late_means(bias, self.options)
        spread = 2 * np.abs(means - means[-1]).max()
        limit = None if self.options.keys() & {"peierls", "pairing", "terms"} else self.steady(bias)
        if limit is None:
            return means[-1], spread
        if "interaction" in self.options:
            plain = self._late_means(bias, {})
        distance = abs(plain[-1] - limit[0]) + limit[1]
        return means[-1], max(distance, spread) if "interaction" in self.options else distance

    def _late_means(self, bias: float, options: dict[str, Any]) -> Float[np.ndarray, "4"]:
        """The mean current of a run in four windows of whole Josephson periods, each half a window after the last."""
        period = np.pi / abs(bias) if bias else self.t_max / (2 * _PERIODS)
        end, periods = max(self.t_max, _PERIODS * period), max(1, self.t_max // (_PERIODS * period))
        half = int(np.ceil(periods * max(_HALF_PERIOD, 2 * self.unit * period)))
        times = end - periods * period * np.arange(5 * half)[::-1] / (2 * half)  # five half windows
        result = simulate(
            self.junction, times, **self._drives(bias), tolerance=self.tolerance, progress=False, **options
        )
        windows = np.lib.stride_tricks.sliding_window_view(np.asarray(result.current[self.lead]), 2 * half)[::half]
        # A taper removes ringing and other drives, and over two periods or more still all Josephson harmonics.
        taper = np.sin(np.pi * (np.arange(2 * half) + 0.5) / (2 * half)) ** (2 if periods > 1 else 0)
        return windows @ taper / taper.sum()
