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
from jaxbdg.system.observables import Observables, summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False)
class Later:
    """Harmonics take more sidebands than means, so they are found when they are first asked for."""

    find: Callable[[], Waves]

    @functools.cached_property
    def waves(self) -> Waves:
        return self.find()


class SteadyState(Observables):
    """The observables as means over time. Its harmonics and curves meet the same tolerance.

    Attributes:
        error: the estimated largest error of the means, with currents in units of the junction's energy scale.
        period: after which the currents and densities repeat. It is None if they are constant, or never repeat.
    """

    error: Float[Array, ""]
    period: float | None = eqx.field(static=True)
    _later: Later = eqx.field(static=True)

    @property
    def frequencies(self) -> Float[np.ndarray, " harmonics"]:
        """Those of `harmonics`, ascending from 0."""
        return self._later.waves.of_currents()[0]

    @property
    def harmonics(self) -> dict[str, Complex[np.ndarray, " harmonics"]]:
        """For each lead, the c_k in current(t) = c_0 + Σ 2 Re(c_k exp(i frequencies[k] t))."""
        return self._later.waves.of_currents()[1]

    def at(self, times: ArrayLike) -> Observables:
        """The observables at these times, on the clock of `simulate`: they are what its late times approach."""
        return to_device(Observables(**self._later.waves.at(checks.numbers("times", times, real=True))))

    def plot(
        self, what: str = "current", times: ArrayLike | None = None, *, ax: "Axes | None" = None, **style: Any
    ) -> "Axes":
        """Draw "current", "density", "pairing" or an operator at these times, by default over one period."""
        from jaxbdg.plot import steady_curves  # which is built on top of this class

        return steady_curves(self, what, times, ax, style)

    def __repr__(self) -> str:
        title = "SteadyState" + (f" with the period {self.period:.6g}" if self.period else "")
        return "\n  ".join([f"{title}, as means over time", *self._lines(), summary("error", self.error)])


class IVCurve(NamedTuple):
    bias: Float[np.ndarray, " biases"]
    current: Float[np.ndarray, " biases"]
    drift: Float[np.ndarray, " biases"]  # how far the current may be from its limit

    def plot(self, *, axes: "Sequence[Axes] | None" = None, **style: Any) -> "Sequence[Axes]":
        """Draw I and dI/dV against the bias, on two `axes`."""
        from jaxbdg.plot import iv_curves

        return iv_curves(self, axes, style)
