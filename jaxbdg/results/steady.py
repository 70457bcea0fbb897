"""A steady state, with its means and on demand its curves, and an I-V curve."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Complex, Float
from numpy.typing import ArrayLike

from jaxbdg._util import checks
from jaxbdg._util.arrays import to_device
from jaxbdg.periodic.readout import Waves
from jaxbdg.results.drawing import EnergyScale, Units, axis_units, draw_in_time, draw_iv
from jaxbdg.system.junction import Junction
from jaxbdg.system.observables import Observables, summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_POINTS, _CYCLES = 801, 8  # of a steady state's curve, and how many cycles it shows if it never repeats
_SHOWN = 10  # points of an I-V curve that are printed


@dataclass(frozen=True, eq=False)
class Later:
    """Harmonics take more sidebands than means, so they are found when they are first asked for."""

    find: Callable[[], Waves]

    @functools.cached_property
    def waves(self) -> Waves:
        """The harmonics of all observables."""
        return self.find()


class SteadyState(Observables):
    """The late state under a periodic drive, as `steady_state` returns it.

    It has all attributes of `Observables`, as means over time. Its harmonics and curves meet the same tolerance.

    Attributes:
        error: the estimated largest error of the means, with currents in units of the junction's energy scale.
        period: after which the currents and densities repeat. It is None if they are constant, or never repeat.

    Example:
        >>> import jaxbdg as jb
        >>> state = jb.steady_state(jb.models.point_contact(0.9), bias={"L": 1.0}, tolerance=1e-3)
        >>> state.frequencies[:3].tolist()  # multiples of Josephson's 2U
        [0.0, 2.0, 4.0]
    """

    error: Float[Array, ""]
    period: float | None = eqx.field(static=True)
    _later: Later = eqx.field(static=True)
    _scale: EnergyScale = eqx.field(static=True)

    @property
    def frequencies(self) -> Float[np.ndarray, " harmonics"]:
        """The angular frequencies of `harmonics`, ascending from 0."""
        return self._later.waves.of_currents()[0]

    @property
    def harmonics(self) -> dict[str, Complex[np.ndarray, " harmonics"]]:
        """For each lead, the c_k in current(t) = c_0 + Σ 2 Re(c_k exp(i frequencies[k] t))."""
        return self._later.waves.of_currents()[1]

    def at(self, times: ArrayLike) -> Observables:
        """The observables in time.

        Args:
            times: on the clock of `simulate`, whose late times approach these values.

        Returns:
            `Observables` whose leading axes are those of `times`.
        """
        return to_device(Observables(**self._later.waves.at(checks.numbers("times", times, real=True))))

    def plot(
        self,
        what: str = "current",
        times: ArrayLike | None = None,
        *,
        ax: "Axes | None" = None,
        units: Units = None,
        **style: Any,
    ) -> "Axes":
        """Draw one kind of observable against time.

        Args:
            what: "current", "density", "pairing", or the name of an operator.
            times: by default one period, or a few cycles of the strongest harmonic if there is no period.
            ax: the Matplotlib axes to draw on. None makes a new figure.
            units: "gap", "lab" or None, as for `Result.plot`.
            **style: goes to `Axes.plot`.

        Returns:
            The axes.
        """
        if times is None:
            times = np.linspace(0, self.period or 2 * np.pi * _CYCLES / (self._strongest_frequency() or 1), _POINTS)
        checked = checks.output_times(times)
        return draw_in_time(checked, self.at(checked), None, what, ax, axis_units(units, self._scale), style)

    def _strongest_frequency(self) -> float:
        """The frequency of the currents' largest harmonic, or 0 if they are constant."""
        sizes = np.abs(np.array(list(self.harmonics.values()))).sum(axis=0)
        return float(self.frequencies[np.argmax(sizes * (self.frequencies > 0))])

    def __repr__(self) -> str:
        title = "SteadyState" + (f" with the period {self.period:.6g}" if self.period else "")
        return "\n  ".join([f"{title}, as means over time", *self._lines(), summary("error", self.error)])


class _Columns(NamedTuple):
    """The tuple that an `IVCurve` is."""

    bias: Float[np.ndarray, " biases"]
    current: Float[np.ndarray, " biases"]
    drift: Float[np.ndarray, " biases"]


class IVCurve(_Columns):
    """The dc current at several biases, as `analysis.iv_curve` returns it. It unpacks into its three arrays.

    Attributes:
        bias: the biases.
        current: the dc current at each.
        drift: an estimate of how far each current is from its limit, in the unit of the current.

    Example:
        >>> import jaxbdg as jb
        >>> bias, current, drift = jb.analysis.iv_curve(jb.models.point_contact(1.0, gap=0), [0.5, 1.0])
        >>> (current / bias * 3.14159).round(3).tolist()  # one open channel conducts 2e² / h
        [1.0, 1.0]
    """

    _scale: EnergyScale | None = None  # of the junction. It is no part of the tuple, which has been released.

    def plot(self, *, axes: "Sequence[Axes] | None" = None, units: Units = None, **style: Any) -> "Sequence[Axes]":
        """Draw I and dI/dV against the bias.

        Args:
            axes: two Matplotlib axes to draw on. None makes a new figure.
            units: "gap" for units of the junction's gap, or "lab" for µV and nA if the energies are in µeV. None keeps
                your numbers, and the labels tell their unit in terms of the gap.
            **style: goes to `Axes.plot`.

        Returns:
            The two axes.
        """
        return draw_iv(self.bias, self.current, axes, axis_units(units, self._scale), style)

    def __repr__(self) -> str:
        if not all(isinstance(column, np.ndarray) and column.ndim == 1 for column in self):  # a stack, or tracers
            return "\n  ".join(["IVCurve", *map(summary, self._fields, self)])
        lines = [f"{bias:>10.5g} {current:>12.6g} {drift:>8.1e}" for bias, current, drift in zip(*self)]
        if len(lines) > _SHOWN:
            lines[_SHOWN // 2 : -_SHOWN // 2] = [f"{'...':>10}"]
        return "\n".join([f"IVCurve of {len(self.bias)} points", f"{'bias':>10} {'current':>12} {'drift':>8}", *lines])


def with_scale(curve: IVCurve, junction: Junction) -> IVCurve:
    """The curve, which from now on labels its pictures with this junction's gap."""
    curve._scale = EnergyScale.of(junction)
    return curve
