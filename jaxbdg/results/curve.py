"""An I-V curve, and on demand its slope and its noise."""

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxbdg.results.drawing import EnergyScale, Units, axis_units, draw_iv
from jaxbdg.system.junction import Junction
from jaxbdg.system.observables import summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SHOWN = 10  # points of an I-V curve that are printed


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

    # These are no part of the tuple, which has been released.
    _scale: EnergyScale | None = None  # of the junction
    _find_conductance: Callable[[], Any] | None = None
    _find_noise: Callable[[], Any] | None = None

    @functools.cached_property
    def noise(self) -> Float[np.ndarray, " biases"]:
        """The noise of the swept lead at zero frequency, as in `SteadyState.noise`. It is found when first asked for.

        noise / (2 |current|) is the charge that is moved at a time, where such events are rare.
        """
        if self._find_noise is None:
            raise ValueError(
                "This curve has no noise, because it comes from runs in time, or was rebuilt from its three arrays, as "
                "by jit or jax.tree.map. Ask the original curve, and leave out t_max and the options of simulate."
            )
        return self._find_noise()

    @functools.cached_property
    def conductance(self) -> Float[np.ndarray, " biases"]:
        """dI/dV at each bias, whatever their spacing. It is found when it is first asked for.

        Its error is about ten tolerances, relative to the larger of itself and I/V. It is NaN where the current has no
        slope, as at the supercurrent. On a Shapiro step it is the slope on either side.
        """
        if self._find_conductance is None:
            raise ValueError(
                "This curve has no conductance, because it comes from runs in time, or was rebuilt from its three "
                "arrays, as by jit or jax.tree.map. Ask the original curve, or take np.gradient(current, bias)."
            )
        return self._find_conductance()

    def plot(
        self, *, axes: "Sequence[Axes] | None" = None, units: Units = None, differences: bool = False, **style: Any
    ) -> "Sequence[Axes]":
        """Draw I and dI/dV against the bias.

        Args:
            axes: two Matplotlib axes to draw on. None makes a new figure.
            units: "gap" for units of the junction's gap, or "lab" for µV and nA if the energies are in µeV. None keeps
                your numbers, and the labels tell their unit in terms of the gap.
            differences: whether to draw the slopes between the points, which cost nothing, in place of `conductance`.
                A curve that has none always does.
            **style: goes to `Axes.plot`.

        Returns:
            The two axes.
        """
        slopes = (lambda: np.asarray(self.conductance)) if self._find_conductance and not differences else None
        return draw_iv(
            np.asarray(self.bias), np.asarray(self.current), slopes, axes, axis_units(units, self._scale), style
        )

    def __repr__(self) -> str:
        if not all(isinstance(column, np.ndarray) and column.ndim == 1 for column in self):  # a stack, or tracers
            return "\n  ".join(["IVCurve", *map(summary, self._fields, self)])
        lines = [f"{bias:>10.5g} {current:>12.6g} {drift:>8.1e}" for bias, current, drift in zip(*self)]
        if len(lines) > _SHOWN:
            lines[_SHOWN // 2 : -_SHOWN // 2] = [f"{'...':>10}"]
        return "\n".join([f"IVCurve of {len(self.bias)} points", f"{'bias':>10} {'current':>12} {'drift':>8}", *lines])


def with_origin(
    curve: IVCurve, junction: Junction, find_conductance: Callable[[], Any] | None, find_noise: Callable[[], Any] | None
) -> IVCurve:
    """The curve, which now labels its pictures with this junction's gap, and can find its slope and its noise."""
    curve._scale, curve._find_conductance, curve._find_noise = EnergyScale.of(junction), find_conductance, find_noise
    return curve
