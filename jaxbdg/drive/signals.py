"""The pulses of one run, made ready for quadrature: checked values, and knots that never coincide."""

import functools
import itertools
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float, Num

from jaxbdg._util.arrays import AnyArray, is_traced, known_value, namespace, to_host
from jaxbdg.drive.circuit import ELEMENTS, SOURCE, Elements
from jaxbdg.drive.controls import Control, Drive
from jaxbdg.drive.jumps import INSTANT, Jumps, collect_jumps, tested_knots
from jaxbdg.drive.knots import SEEDS, branch_points, search_knots, switching_times
from jaxbdg.pulses import Gaussian, Pulse, Ramp, Sine, Spline, Step, has_unknown_knots, is_built_in, map_operands

# Each pulse is delayed by another multiple of this fraction of the run, about a thousand roundings. Otherwise the
# derivatives with respect to two switching times of equal value could not be told apart.
_DELAY = 2.0**-42
_BRIEFEST_RISE = INSTANT / 8  # of the run: a ramp of no length gets this one, and still counts as a jump


class _Placed(Pulse):
    """A delayed pulse. A user's function is not asked about times outside the run, but continued smoothly."""

    pulse: Pulse
    delay: float
    end: float
    frozen: bool

    def __call__(self, t: Float[AnyArray, "..."]) -> Num[AnyArray, "..."]:
        t = t - self.delay
        if not has_unknown_knots(self.pulse):
            return self.pulse(t)
        xp, last = namespace(t), self.end * (1 - INSTANT)
        inside = xp.maximum(xp.where(t > last, 2 * last - t, t), self.delay)
        values = to_host(self.pulse(xp.append(inside, last)))
        mirrored = values[:-1].reshape(t.shape)
        return namespace(values).where(t > last, 2 * values[-1] - mirrored, mirrored)

    def knots(self) -> Float[AnyArray, " knots"]:
        """The pulse's knots. Those of a user's function are its switching times, if its parameters are traced."""
        knots = to_host(self.pulse.knots()).ravel()
        if not self.frozen and has_unknown_knots(self.pulse) and is_traced(self.pulse(np.array([self.end / 2]))):
            knots = switching_times(self.pulse.at, self.end)
        return knots + self.delay


class Signals:
    """The values of a drive up to the time `end`.

    With `frozen`, values lose their derivatives and are plain numbers, as planning needs them. Users' functions are
    searched for knots with this `spacing` in time. `searched` holds those that were found earlier, to fall back on
    under `jit`, where the functions `may_hide_spikes`.
    """

    def __init__(
        self,
        drive: Drive,
        end: float,
        spacing: float,
        *,
        frozen: bool = False,
        searched: Mapping[Control, np.ndarray] | None = None,
    ) -> None:
        self.controls, self.end, self.spacing, self._frozen = drive.controls, end, spacing, frozen
        delays, given = itertools.count(1), jax.tree.map(self._freeze, drive.pulses)
        self._operands: list[tuple[Control, _Placed, AnyArray]] = []  # the terms and factors of all pulses, with knots

        def placed(control: Control, pulse: Pulse) -> Pulse:
            operand = self._place(pulse, next(delays))
            self._operands.append((control, operand, self._freeze(operand.knots())))
            return operand

        self._pulses = [
            map_operands(pulse, functools.partial(placed, control)) for control, pulse in zip(self.controls, given)
        ]
        self.searched, self.may_hide_spikes = dict(searched or {}), False
        knots = [np.zeros(0), *(times for *_, times in self._operands)]
        for k, control in enumerate(self.controls):
            if has_unknown_knots(given[k]):
                if known_value(self._control(k, np.array([end / 2]))) is not None:
                    searched_knots = self._search(k)
                    # Few distinct lengths mean few compilations.
                    self.searched[control] = np.pad(
                        searched_knots,
                        (0, 4 ** max(4, (len(searched_knots).bit_length() + 1) // 2) - len(searched_knots)),
                    )
                else:
                    self.may_hide_spikes = True
                knots.append(self.searched.get(control, np.zeros(0)))
        self.knots = namespace(knots).concatenate(knots)

    def __call__(self, t: Float[AnyArray, "..."]) -> list[AnyArray]:
        """The values of each control's pulse at these times."""
        return [self._control(k, t) for k in range(len(self.controls))]

    @functools.cached_property
    def circuits(self) -> dict[int, Elements]:
        """The elements of each circuit, by the number of its source among the controls. They must be known."""
        places = {(control.kind, control.where): k for k, control in enumerate(self.controls)}
        return {
            k: Elements(*(known(self._control(places[kind, where], np.array([self.end]))).item() for kind in ELEMENTS))
            for (source, where), k in places.items()
            if source == SOURCE
        }

    def per_pulse(self, k: int, span: Float[np.ndarray, "..."] | float) -> Float[np.ndarray, "..."] | float:
        """The rate at which a unit of control k turns a hopping, if it lasts for this `span`, or that angle itself.

        That of a circuit's source is a guess, since it acts through the circuit's voltage.
        """
        return self.circuits[k].voltage_per_current(span) if k in self.circuits else abs(self.controls[k].winding)

    def weights(self, spans: Float[AnyArray, " spans"]) -> list[Any]:
        """For each control, about the angle by which a unit of its pulse turns a state, if it lasts for these spans.

        A circuit's source counts as the bias that it makes across one open channel. Its elements turn nothing.
        """
        of_kind = {"phase": 0.5, "peierls": 1.0, SOURCE: np.pi * spans, **dict.fromkeys(ELEMENTS, 0.0)}
        return [of_kind.get(control.kind, spans * control.largest_entry) for control in self.controls]

    def jumps(self, expected: int = 0) -> Jumps:
        """Where the drive jumps. Beside those of its steps, a traced one has room for a few more than `expected`."""
        certain, tested, places = [], [], expected + expected // 4
        for control, operand, knots in self._operands:
            pulse = operand.pulse
            if isinstance(pulse, Step):
                certain += [self._freeze(to_host(time) + operand.delay)[None] for time in (pulse.start, pulse.stop)]
            elif type(pulse) is Ramp:
                is_sudden = not is_traced(pulse.duration) and pulse.duration <= INSTANT * self.end
                certain += [knots[:1]] * bool(is_sudden)
            elif type(pulse) not in (Gaussian, Sine, Spline):
                if is_traced(knots) and not is_built_in(pulse):  # each branch of a user's code may bring one
                    places = max(places, len(knots) // SEEDS if has_unknown_knots(pulse) else min(len(knots), 2))
                if not len(knots) and control in self.searched:
                    knots = self.searched[control]
                if len(knots):
                    tested.append(tested_knots(lambda t, operand=operand: self._freeze(operand(t)), knots, self.end))  # type: ignore[misc]
        return collect_jumps(certain, tested, places, self.end)

    def _search(self, k: int) -> Float[np.ndarray, " knots"]:
        """The knots of control k, whose values are known."""
        functions = [own.pulse for control, own, _ in self._operands if control == self.controls[k]]
        hints = [branch_points(function.at, self.end) for function in functions if has_unknown_knots(function)]
        return search_knots(lambda t: known(self._control(k, t)), self.end, self.spacing, np.concatenate(hints))

    def _freeze(self, value: Any) -> Any:
        """The value without its derivatives, if the signals are `frozen`."""
        return known(value) if self._frozen and is_traced(value) else value

    def _place(self, pulse: Pulse, rank: int) -> _Placed:
        """One term or factor of a pulse, with the delay of its `rank` among all of them."""
        # A pulse or a rise of no length still has a derivative with respect to that length.
        if isinstance(pulse, Step):
            pulse = eqx.tree_at(lambda step: step.stop, pulse, to_host(pulse.stop) + _DELAY * self.end / 2)
        if isinstance(pulse, Ramp):
            duration, least = to_host(pulse.duration), _BRIEFEST_RISE * self.end
            pulse = eqx.tree_at(lambda ramp: ramp.duration, pulse, duration + least * (duration < least))
        return _Placed(pulse, rank * _DELAY * self.end, self.end, self._frozen)

    def _control(self, k: int, t: Float[AnyArray, "..."]) -> Num[AnyArray, "..."]:
        """The values of control k, which must be finite, and real unless they are a pairing field."""
        control = self.controls[k]
        with np.errstate(all="ignore"):
            values = self._freeze(to_host(self._pulses[k](t)))
        numbers = known_value(values)
        if numbers is not None and not np.isfinite(numbers).all():
            when = known(t)[~np.isfinite(numbers)].min()
            raise ValueError(f"{control.label} is NaN or infinite at t = {when:.3g}. Make it finite at all times.")
        if np.iscomplexobj(values) and control.kind != "pairing":
            if numbers is None or numbers.imag.any():
                raise ValueError(f"{control.label} must be real, but is complex. Take its real part.")
            values = values.real
        return values


def known(value: Any) -> Num[np.ndarray, "..."]:
    """The numbers in a value, or the error that tells users to prepare a solver."""
    numbers = known_value(value)
    if numbers is None:
        raise TypeError(NEEDS_PREPARE)
    return numbers


NEEDS_PREPARE = (
    "Grids cannot be planned under jit or vmap, where the drive's values are unknown. Call "
    "`solver = jaxbdg.prepare(junction, times, bias=...)` outside, with a typical drive, and `solver(bias=...)` "
    "inside. For evolve, that is prepare_evolution."
)
