"""The values that a drive gives to the angles and the potentials. A model is made for those alone."""

from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float

from jaxbdg.drive.controls import Control
from jaxbdg.drive.signals import Signals
from jaxbdg.drive.survey import IRRATIONAL
from jaxbdg.drive.table import integrate
from jaxbdg.transient.reduced.circle import Arcs, Circle
from jaxbdg.transient.reduced.ports import Ports

_SAMPLES = 2**15  # over the run
_CONSTANT = 1e-12  # of a parameter: a smaller change is rounding
_MARGIN = 1.5  # a solver serves drives that are so many times stronger than the prepared one, with either sign
# In a solver, each parameter may have this share of the strongest, and this angle.
_LEAST_SHARE, _LEAST_ANGLE = 0.5, 0.3


def to_parameters(ports: Ports, controls: tuple[Control, ...]) -> Float[np.ndarray, "controls parameters"]:
    """What a unit of each control adds to each angle, and then to each potential. Refuses one that has no place."""
    matrix, places = (
        np.zeros((len(controls), len(ports.turned) + len(ports.potentials))),
        [c[:2] for c in ports.potentials],
    )
    for k, control in enumerate(controls):
        if ports.turns(control):
            matrix[k, ports.turned.index(control.where[0])] = control.winding
        elif control[:2] in places:
            matrix[k, len(ports.turned) + places.index(control[:2])] = control.largest_entry
        else:
            raise ValueError(
                f"{control.label} was not driven when this solver was prepared, and its method 'reduced' knows no "
                "other places. Give it to prepare too, with the largest value that you expect."
            )
    return matrix


@dataclass(frozen=True, eq=False)
class Range:
    """For each of the `angles` and then each potential, what a drive does to it.

    The *phase* of an angle is that angle, and the phase of a potential is its integral.
    """

    angles: int
    low: Float[np.ndarray, " parameters"]
    high: Float[np.ndarray, " parameters"]
    usual: Float[np.ndarray, " potentials"]  # the value at which the step is exact
    spans: Float[np.ndarray, " spans"]  # of time, ascending
    rates: Float[np.ndarray, "spans parameters"]  # the most by which its phase changes within each, over that time

    @classmethod
    def of(cls, ports: Ports, signals: Signals) -> "Range":
        angles, spacing = len(ports.turned), signals.end / _SAMPLES
        grid, to_own = (np.arange(_SAMPLES) + IRRATIONAL) * spacing, to_parameters(ports, signals.controls)
        times = np.append(grid, signals.knots[(signals.knots > grid[0]) & (signals.knots < grid[-1])])
        values, areas = (np.reshape(each, (-1, len(times))).T for each in (signals(times), integrate(signals, times)))
        is_angle = np.array([control.is_angle for control in signals.controls], bool)
        phases = np.where(is_angle, values, areas) @ to_own
        parameters = np.hstack([phases[:, :angles], values @ to_own[:, angles:]])
        low, high = parameters.min(axis=0), parameters.max(axis=0)
        low[:angles], high[:angles] = np.minimum(low[:angles], 0), np.maximum(high[:angles], 0)
        high = np.where(high - low > _CONSTANT * np.abs(high), high, low)
        counts, phases = 2 ** np.arange(int(np.log2(_SAMPLES)) + 1), np.pad(phases[:_SAMPLES], [(1, 0), (0, 0)])
        rates = [np.abs(phases[count:] - phases[:-count]).max(axis=0) / (count * spacing) for count in counts]
        usual = np.clip(np.median(parameters[:_SAMPLES], axis=0), low, high)[angles:]
        return cls(angles, low, high, usual, counts * spacing, np.array(rates))

    def widened(self) -> "Range":
        """The range of a solver that is prepared with this drive. It has both signs, and no parameter is left out."""
        rates = np.maximum(self.rates, _LEAST_SHARE * self.rates.max(axis=1, keepdims=True, initial=0))
        least = np.append(np.full(self.angles, _LEAST_ANGLE), rates[-1, self.angles :])
        high = _MARGIN * np.maximum(np.maximum(self.high, -self.low), least)
        return replace(self, low=-high, high=high, usual=0 * self.usual, rates=rates)

    @property
    def fastest_turns(self) -> Float[np.ndarray, " angles"]:
        """The largest rate of each angle that a solver serves."""
        return _MARGIN * self.rates[0, : self.angles]

    @property
    def varying(self) -> int:
        """How many parameters take more than one value."""
        return int(np.sum(self.high > self.low))

    @property
    def ends(self) -> list[Float[np.ndarray, " parameters"]]:
        """Its lowest and its highest corner, with 0 for an angle that goes all round, but for the usual point."""
        is_round = np.append((self.high - self.low)[: self.angles] >= 2 * np.pi, np.zeros(len(self.usual), bool))
        corners = (np.where(is_round, 0, corner) for corner in (self.low, self.high))
        return [corner for corner in corners if (corner != np.append(np.zeros(self.angles), self.usual)).any()]

    def arcs(self, circle: Circle) -> Arcs:
        """The grid within the range of the angles that holds what this one does."""
        return Arcs.between(self.low[: self.angles], self.high[: self.angles], circle.degree)

    def strengths(self, energy: float) -> Float[np.ndarray, " parameters"]:
        """The rate at which each phase changes, as a state of this energy feels it."""
        return self.rates[min(int(np.searchsorted(self.spans * energy, 1)), len(self.spans) - 1)]

    def points(self, count: int, start: Float[np.ndarray, " parameters"]) -> Float[np.ndarray, "count parameters"]:
        """Values that fill the range evenly, in any run of consecutive ones too. `start` shifts them."""
        order, ratio = np.cumsum(self.high > self.low), 2.0
        for _ in range(30):  # the golden ratio, and its kin for more dimensions
            ratio = (1 + ratio) ** (1 / (max(self.varying, 1) + 1))
        widths = self.high - self.low
        widths[: self.angles] = np.minimum(widths[: self.angles], 2 * np.pi)
        return self.low + widths * ((start + np.arange(count)[:, None] / ratio**order) % 1)
