"""The steps that a drive needs before the estimate can see their error.

The estimate compares runs with different steps. All of them can agree and be wrong, in two ways.

- They know the drive only by its means over their steps. Where it has finer structure, they may miss the same.
- The midpoint of a state of energy E is shorter than the state by 1 / |1 + iEh/2|. So whatever rings much faster than
  the step is damped out of all of them: far band edges and levels, which every jump and every sharp turn excites.

Both start where the drive is rough, which can be read from the drive alone. There the run is given steps that are fine
enough to see the effect. From those the steps grow again, and `estimate` measures what then passes out of sight.
"""

import functools
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from jaxbdg.drive.jumps import INSTANT, preceding
from jaxbdg.drive.roughness import REACH, roughness, sample_points
from jaxbdg.drive.signals import Signals
from jaxbdg.drive.survey import Survey
from jaxbdg.stationary.open_system import OpenSystem
from jaxbdg.transient.grids.cells import Limit

# Step times energy. The estimate is about 3 times the amplitude of a wave whose phase is lost, and up to here the
# midpoints of all three runs keep at least 0.45 of that.
VISIBLE = 2.0
STEPS_TO_OUTPUT = 20  # from a jump. The estimate needs 6 to keep clear of the first step, and 20 often spare a round.
FINEST = INSTANT / 8  # of the run: a smaller step would lose the drive's mean in rounding
_CHANGE_SHARE = 0.4  # of the tolerance, for what follows a change of the step
_NEGLIGIBLE = 0.1  # of the tolerance, for a bound that is generous
_LOUD = 200  # in 1 / the center's largest energy: for so long after a jump, exponential steps are half as long
_CIRCUIT_ANGLE = 0.5  # the first step times a circuit's quickest rate. What merely decays is gone after one cell.
FADING = 1.5  # the ringing of a band edge falls as this power of the time


@dataclass(frozen=True, eq=False)
class Sight:
    """The limits on the step for one junction, drive and tolerance. Each method returns those of one cause."""

    system: OpenSystem
    signals: Signals
    drive: Survey
    tolerance: float
    is_exponential: bool = False  # whether the step is exact for every energy, so that no lead is stiff

    @property
    def fastest(self) -> float:
        """The largest energy at which anything can ring under this drive."""
        return float(max(self.system.fastest + self.drive.amplitude, self._circuit_modes.imag.max(initial=0)))

    @functools.cached_property
    def _circuit_modes(self) -> np.ndarray:
        """The s with which the circuits move as exp(st) after a jump."""
        return np.concatenate([[], *(elements.modes(self.coupling) for elements in self.signals.circuits.values())])

    @property
    def circuit_step(self) -> float:
        """A step that follows the circuits' quickest motion. A longer one would keep it alive, as a zigzag."""
        quickest = np.abs(self._circuit_modes).max(initial=0)
        return max(_CIRCUIT_ANGLE / quickest, FINEST * self.signals.end) if quickest else np.inf

    @property
    def coupling(self) -> float:
        """The largest energy of the center, with its broadening."""
        return max(self.system.nambu.unit, self.system.norm + self.system.broadening)

    def after_jumps(self, largest: float, times: Float[np.ndarray, " times"]) -> list[Limit]:
        """The first step after each jump that matters: it sees all that rings, and is well before the next output.

        It is halved from the `largest` until the jump's harm is negligible, or the step is fine enough. A band edge at
        an energy E far beyond the center's rings as (Et)^-3/2, and may have faded by that output.
        """
        jumps, end = self.drive.jumps[self.drive.jumps < self.signals.end], self.signals.end
        ages, first_output = self.drive.since_jump(times), np.full(len(jumps), np.inf)
        np.minimum.at(first_output, preceding(jumps, times, end)[ages > 0], ages[ages > 0])
        ages_seen = np.minimum.accumulate((jumps + first_output)[::-1])[::-1] - jumps  # also across later jumps
        for_output, for_center = first_output / STEPS_TO_OUTPUT, VISIBLE / (2 * (self.coupling + self.drive.amplitude))
        enough = np.maximum(np.minimum(VISIBLE / self.fastest, for_output), FINEST * end)
        steps, is_open = np.full(len(jumps), largest), np.ones(len(jumps), bool)
        while (is_open := is_open & (steps > enough)).any():
            is_for_edges = steps <= np.minimum(for_center, for_output)
            remaining = np.where(is_for_edges, (steps / (VISIBLE * np.minimum(ages_seen, end - jumps))) ** FADING, 1)
            harm = remaining[is_open] * self._harm(steps[is_open], jumps[is_open])[0]
            is_open[is_open] = harm > _NEGLIGIBLE * self.tolerance
            steps = np.where(is_open, np.maximum(steps / 2, enough), steps)
        steps = np.minimum(steps, self.circuit_step)
        limits = [Limit(jump, jump, step) for jump, step in zip(jumps.tolist(), steps.tolist()) if step < largest]
        if self.is_exponential:  # nothing is damped, so the first swings of all that rings have to be interpolated
            limits += [Limit(jump, jump + _LOUD / self.coupling, largest / 2) for jump, _, _ in limits]
        return limits

    def after_packets(self, times: Float[np.ndarray, " times"]) -> Limit:
        """The first step of wave packets, which are made of all energies. It sees them all, as after a large jump."""
        for_output = times[times > 0].min(initial=np.inf) / STEPS_TO_OUTPUT
        return Limit(0.0, 0.0, max(min(VISIBLE / self.fastest, for_output), FINEST * self.signals.end))

    def of_roughness(self, largest: float, times: Float[np.ndarray, " times"]) -> list[Limit]:
        """Steps that follow kinks, spikes and noise, as far as those matter.

        At an output time all of the roughness r counts, and so it does where the step cannot see all that rings.
        Elsewhere the means are right to first order, and only its place within the step h is lost. For a phase on a
        hopping J that leaves r · hJ · h fastest. A term with the area r leaves r · h fastest, and turns a state by
        2 atan(r / 2), which is off by r³.
        """
        jumps, end = self.drive.jumps, self.signals.end
        points = np.union1d(sample_points(self.signals, largest), times)
        after = np.searchsorted(jumps, points)
        clearance = np.minimum(points - jumps[np.maximum(after - 1, 0)], np.append(jumps, np.inf)[after] - points)
        is_output, is_rough = np.isin(points, times), clearance > INSTANT * end
        step, limits = largest, []
        while is_rough.any() and step > FINEST * end:
            # Steps end on the jumps, so the stencil shrinks to keep clear of them.
            harm, of_terms = self._harm(np.minimum(step, clearance[is_rough] / (REACH + 1)), points[is_rough])
            turn, area = step * self.fastest, of_terms * self.system.nambu.unit / self.coupling
            lasting = np.minimum(harm * turn * step * self.coupling + of_terms * (turn + area**2), harm)
            counted = np.where(is_output[is_rough] | (turn > VISIBLE), harm, lasting)
            is_rough[is_rough] = counted > _NEGLIGIBLE * self.tolerance
            firsts, afters = np.flatnonzero(np.diff(is_rough, prepend=False, append=False)).reshape(-1, 2).T
            margins = np.minimum(REACH * step, clearance)
            step /= 2
            stretches = zip((points - margins)[firsts].tolist(), (points + margins)[afters - 1].tolist())
            limits += [Limit(start, stop, step) for start, stop in stretches]
        return limits

    @property
    def stiff_from(self) -> float:
        """The step beyond which the leads are stiff: some of their states turn by more than a radian. It may be 0."""
        return np.inf if self.is_exponential else 1 / max(self.system.nambu.unit, self.system.band_reach)

    def stride(self, times: Float[np.ndarray, " times"]) -> float:
        """The most by which the square of the step may change at once, if an output may follow.

        States far beyond the step's reach follow a contact that turns at the rate U with a lag of about Γ U h² / 4,
        where Γ is the center's broadening. A change of h is a jump of that phase. It draws a current of Γ times as
        much, which the extrapolation cannot remove for a few steps. The factor 1/4 was measured on wide-band dots.
        """
        unit, ages = self.system.nambu.unit, self.drive.since_jump(times)
        spans = np.minimum(ages, 1 / unit)[ages > 0, None] / 4
        before = times[ages > 0, None] - spans * (np.arange(4) + 0.5)  # the middles of four spans
        rates = sum(
            np.abs(np.diff(values) * control.winding) / spans
            if control.is_angle
            else np.abs(values[:, 1:]) * self.signals.per_pulse(k, self.signals.end)
            for k, (control, values) in enumerate(zip(self.signals.controls, self.signals(before)))
            if control.is_angle or control.is_potential or control.is_in_circuit
        )
        per_stride = self.system.broadening**2 * np.max(rates, initial=0) / (4 * unit)
        return _CHANGE_SHARE * self.tolerance / per_stride if per_stride else np.inf

    def _harm(
        self, steps: Float[np.ndarray, " points"], points: Float[np.ndarray, " points"]
    ) -> Float[np.ndarray, "2 points"]:
        """A bound on what the roughness changes in any observable, and the part of it that is due to added terms.

        A phase r on a hopping changes the current through it by at most r times that hopping.
        """
        return roughness(self.signals, steps, points, self.coupling) * self.coupling / self.system.nambu.unit
