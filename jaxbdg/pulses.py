"""Functions of time that drive a junction. All are Equinox modules, and every parameter can be differentiated.

Pulses add, subtract and multiply. Wherever one is taken, a number means a step at t = 0, and any function of t works.
"""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Inexact, Num

from jaxbdg._util import checks
from jaxbdg._util.arrays import AnyArray, is_traced, known_value, namespace, to_host

__all__ = ["Gaussian", "Pulse", "Ramp", "Sampled", "Sine", "Spline", "Step"]

PulseLike: TypeAlias = "Pulse | complex | np.ndarray | jax.Array | Callable[[Any], Any]"  # a number is a step
# Between these knots four Gauss nodes integrate the pulse, however short it is against a time step.
_GAUSSIAN_KNOTS = np.linspace(-7, 7, 29)  # in widths
_RAMP_KNOTS = np.linspace(0, 1, 5)  # in durations
_FEWEST_TIMES = 4096  # at which a user's function is called. It bears only on speed.


class Pulse(eqx.Module):
    """The base of all pulses. A subclass defines `__call__`, and `knots` if it is not smooth.

    Example:
        >>> import jax.numpy as jnp
        >>> from jaxbdg.pulses import Pulse
        >>> class Decay(Pulse):
        ...     rate: float
        ...     def __call__(self, t):
        ...         return jnp.exp(-self.rate * t)
        >>> float((2 * Decay(0.5) + 1)(0.0))
        3.0
    """

    __array_ufunc__ = None  # makes NumPy scalars defer to __radd__ and __rmul__

    @abc.abstractmethod
    def __call__(self, t: AnyArray) -> AnyArray:
        """The values of the pulse.

        Args:
            t: the times, of any shape.

        Returns:
            An array of the same shape.
        """

    def knots(self) -> Float[AnyArray, " knots"]:
        """Where the pulse is not smooth. Integrals are split there, which gives the time of a jump its derivative.

        Returns:
            The times between which the pulse is smooth, in any order.
        """
        return np.zeros(0)

    def at(self, time: AnyArray) -> AnyArray:
        """The value at one time.

        Args:
            time: one number.

        Returns:
            One number.
        """
        return self(time)

    def __repr__(self) -> str:
        return describe(self)

    def __add__(self, other: PulseLike) -> "Pulse":
        return _Sum(self, as_pulse(other))

    def __mul__(self, other: PulseLike) -> "Pulse":
        return _Product(self, as_pulse(other))

    def __neg__(self) -> "Pulse":
        return self * -1.0

    def __sub__(self, other: PulseLike) -> "Pulse":
        return self + -as_pulse(other)

    def __rsub__(self, other: PulseLike) -> "Pulse":
        return -self + other

    def __truediv__(self, divisor: Any) -> "Pulse":
        return self * (1 / divisor)

    __radd__ = __add__
    __rmul__ = __mul__


def _parameter(name: str, value: Any, *, ndim: int = 0, real: bool = True) -> Inexact[AnyArray, "..."]:
    """The argument `name` of a pulse as an array of this rank, which is real if it can be. It may be traced."""
    if is_traced(value):
        array: AnyArray = jnp.asarray(value)
        array = array.astype(complex if jnp.iscomplexobj(array) else float)
    else:
        array = checks.numbers(name, value, real=real)
        array = array if array.imag.any() else array.real
    if array.ndim != ndim:
        wanted = "a list of numbers" if ndim else "one number (sweep with jax.vmap over a prepared solver)"
        raise ValueError(f"{name} must be {wanted}, got shape {array.shape}.")
    return array


def _require(holds: Bool[AnyArray, "..."], message: str) -> None:
    """Raises a `ValueError` unless a condition holds, if its value is known."""
    known = known_value(holds)
    if known is not None and not known.all():
        raise ValueError(message)


class Step(Pulse):
    """A step, or a square pulse.

    Args:
        amplitude: its value from `start` until `stop`. At other times it is 0.
        start, stop: the switching times. Both have true derivatives.

    Example:
        >>> from jaxbdg.pulses import Step
        >>> Step(0.5, start=1.0, stop=3.0)([0.0, 2.0, 4.0]).tolist()
        [0.0, 0.5, 0.0]
    """

    amplitude: Inexact[AnyArray, ""]
    start: Float[AnyArray, ""]
    stop: Float[AnyArray, ""]

    def __init__(self, amplitude: Any, start: Any = 0.0, stop: Any = math.inf) -> None:
        self.amplitude = _parameter("amplitude", amplitude, real=False)
        self.start = _parameter("start", start)
        endless = not is_traced(stop) and np.ndim(stop) == 0 and stop == math.inf
        self.stop = np.asarray(math.inf) if endless else _parameter("stop", stop)
        _require(self.stop >= self.start, "stop must not come before start. Swap them, or leave stop out.")

    def __call__(self, t: AnyArray) -> AnyArray:
        t = to_host(t)
        return to_host(self.amplitude) * ((t >= to_host(self.start)) & (t < to_host(self.stop)))

    def knots(self) -> AnyArray:
        return to_host([self.start, self.stop])


class Sine(Pulse):
    """The tone amplitude · sin(frequency · t + phase).

    Args:
        amplitude: its largest value.
        frequency: the angular frequency, which is the energy of a photon.
        phase: at t = 0.

    Example:
        >>> import math
        >>> from jaxbdg.pulses import Sine
        >>> float(Sine(0.3, frequency=2.0)(math.pi / 4))
        0.3
    """

    amplitude: Inexact[AnyArray, ""]
    frequency: Float[AnyArray, ""]
    phase: Float[AnyArray, ""]

    def __init__(self, amplitude: Any, frequency: Any, phase: Any = 0.0) -> None:
        self.amplitude = _parameter("amplitude", amplitude, real=False)
        self.frequency = _parameter("frequency", frequency)
        self.phase = _parameter("phase", phase)

    def __call__(self, t: AnyArray) -> AnyArray:
        angle = to_host(self.frequency) * to_host(t) + to_host(self.phase)
        return to_host(self.amplitude) * namespace(angle).sin(angle)


class Gaussian(Pulse):
    """The pulse amplitude · exp(-(t - center)² / (2 width²)).

    Args:
        amplitude: its largest value.
        center: the time at which it has that value.
        width: its standard deviation.

    Example:
        >>> from jaxbdg.pulses import Gaussian
        >>> Gaussian(1.0, center=5.0, width=2.0)([5.0, 7.0]).round(3).tolist()
        [1.0, 0.607]
    """

    amplitude: Inexact[AnyArray, ""]
    center: Float[AnyArray, ""]
    width: Float[AnyArray, ""]

    def __init__(self, amplitude: Any, center: Any, width: Any) -> None:
        self.amplitude = _parameter("amplitude", amplitude, real=False)
        self.center = _parameter("center", center)
        self.width = _parameter("width", width)
        _require(self.width > 0, "width must be positive. It is the standard deviation of the pulse.")

    def __call__(self, t: AnyArray) -> AnyArray:
        distance = (to_host(t) - to_host(self.center)) / to_host(self.width)
        return to_host(self.amplitude) * namespace(distance).exp(-(distance**2) / 2)

    def knots(self) -> AnyArray:
        return to_host(self.center) + to_host(self.width) * _GAUSSIAN_KNOTS


class Ramp(Pulse):
    """A smooth rise, as sin², to a value that then stays.

    Args:
        amplitude: the value from `start + duration` on.
        duration: of the rise. With 0 it is a step.
        start: until which it is 0.

    Example:
        >>> from jaxbdg.pulses import Ramp
        >>> Ramp(1.0, duration=4.0)([0.0, 2.0, 9.0]).round(6).tolist()
        [0.0, 0.5, 1.0]
    """

    amplitude: Inexact[AnyArray, ""]
    duration: Float[AnyArray, ""]
    start: Float[AnyArray, ""]

    def __init__(self, amplitude: Any, duration: Any, start: Any = 0.0) -> None:
        self.amplitude = _parameter("amplitude", amplitude, real=False)
        self.duration = _parameter("duration", duration)
        self.start = _parameter("start", start)
        _require(self.duration >= 0, "duration must be 0 or more. Give a negative amplitude to ramp down.")

    def __call__(self, t: AnyArray) -> AnyArray:
        xp = namespace(self, t)
        elapsed, duration = to_host(t) - to_host(self.start), to_host(self.duration)
        rising = (elapsed > 0) & (elapsed < duration)
        rise = xp.sin(np.pi / 2 * xp.where(rising, elapsed, 0.0) / xp.where(rising, duration, 1.0)) ** 2
        return to_host(self.amplitude) * xp.where(rising, rise, elapsed >= duration)

    def knots(self) -> AnyArray:
        return to_host(self.start) + to_host(self.duration) * _RAMP_KNOTS


class Sampled(Pulse):
    """Straight lines through given points. The first and the last value hold before and after them.

    Args:
        times: ascending. One that is repeated makes a jump.
        values: one for each time.

    Example:
        >>> from jaxbdg.pulses import Sampled
        >>> Sampled([0.0, 2.0], [0.0, 1.0])([1.0, 5.0]).tolist()
        [0.5, 1.0]
    """

    times: Float[AnyArray, " samples"]
    values: Inexact[AnyArray, " samples"]

    def __init__(self, times: Any, values: Any) -> None:
        self.times = _parameter("times", times, ndim=1)
        self.values = _parameter("values", values, ndim=1, real=False)
        if self.times.shape != self.values.shape or len(self.times) < 2:
            raise ValueError(
                f"times and values must have one length, 2 or more, got {len(self.times)} and {len(self.values)}."
            )
        _require(self.times[1:] >= self.times[:-1], "times of a Sampled pulse must ascend. Sort them.")

    def __call__(self, t: AnyArray) -> AnyArray:
        return namespace(self, t).interp(to_host(t), to_host(self.times), to_host(self.values))

    def knots(self) -> AnyArray:
        return to_host(self.times)


class Spline(Pulse):
    """A smooth free-form pulse: a sum of cubic B-splines.

    It never exceeds the largest of `values` in size, so bounding them bounds the pulse. Its area is sum(values) · (stop
    - start) / (len(values) + 3).

    Args:
        values: the height of each B-spline. They are evenly spaced.
        start, stop: outside of which it is 0.

    Example:
        >>> from jaxbdg.pulses import Spline
        >>> Spline([1.0, 1.0, 1.0], start=0.0, stop=6.0)([0.0, 3.0, 6.0]).round(6).tolist()
        [0.0, 1.0, 0.0]
    """

    values: Inexact[AnyArray, " values"]
    start: Float[AnyArray, ""]
    stop: Float[AnyArray, ""]

    def __init__(self, values: Any, start: Any, stop: Any) -> None:
        self.values = _parameter("values", values, ndim=1, real=False)
        self.start = _parameter("start", start)
        self.stop = _parameter("stop", stop)
        _require(self.stop > self.start, "stop must come after start. Swap them.")

    def __call__(self, t: AnyArray) -> AnyArray:
        xp = namespace(self, t)
        intervals = len(self.values) + 3
        start, stop = to_host(self.start), to_host(self.stop)
        position = xp.clip((to_host(t) - start) / (stop - start) * intervals, 0, intervals)
        interval = xp.minimum(position.astype(int), intervals - 1)
        s = position - interval
        padded = xp.pad(to_host(self.values), 3)
        # Six times the four B-splines that overlap on an interval.
        basis = ((1 - s) ** 3, 3 * s**3 - 6 * s**2 + 4, 3 * (1 - s) ** 3 - 6 * (1 - s) ** 2 + 4, s**3)
        heights = padded[xp.stack([interval + k for k in range(len(basis))])]  # one gather compiles faster than four
        return to_host((heights * xp.stack(basis)).sum(axis=0) / 6)  # for the six above

    def knots(self) -> AnyArray:
        start, stop = to_host(self.start), to_host(self.stop)
        return start + (stop - start) * np.linspace(0, 1, len(self.values) + 4)


class _Pair(Pulse):
    """Two pulses that are added or multiplied."""

    first: Pulse
    second: Pulse

    def knots(self) -> AnyArray:
        knots = [to_host(self.first.knots()), to_host(self.second.knots())]
        return namespace(knots).concatenate(knots)


class _Sum(_Pair):
    def __call__(self, t: AnyArray) -> AnyArray:
        return self.first(t) + self.second(t)


class _Product(_Pair):
    def __call__(self, t: AnyArray) -> AnyArray:
        return self.first(t) * self.second(t)


class _Function(Pulse):
    """A user's function of one time. One that JAX cannot trace is called in a Python loop."""

    function: Callable[[Any], Any]

    def __call__(self, t: AnyArray) -> AnyArray:
        t = to_host(t)
        name = getattr(self.function, "__name__", type(self.function).__name__)
        try:
            values = self._mapped(t.ravel())
        except Exception as untraceable:
            if is_traced(t):
                raise TypeError(_untraceable(name)) from untraceable
            values = self._looped(np.asarray(t).ravel(), name)
        if values.size != t.size:
            raise ValueError(f"The pulse {name} must return one number for one time, got shape {values.shape[1:]}.")
        return values.reshape(t.shape) * np.float64(1)

    def at(self, time: AnyArray) -> AnyArray:
        return self.function(time)

    def _mapped(self, times: Float[AnyArray, " n"]) -> Num[AnyArray, "n ..."]:
        """The function at many times, through `vmap`."""
        # Few distinct lengths mean few compilations of the function's operations.
        padding = max(_FEWEST_TIMES, 1 << (len(times) - 1).bit_length()) - len(times)
        padded = namespace(times).pad(times, (0, padding), mode="edge")
        return to_host(jax.vmap(lambda t: jnp.asarray(self.at(t)))(padded))[: len(times)]

    def _looped(self, times: Float[np.ndarray, " n"], name: str) -> Num[np.ndarray, "n ..."]:
        """The same in a Python loop, with errors that tell the time at which the function `name` failed."""
        values = []
        for time in times.tolist():
            try:
                value = self.function(time)
            except jax.errors.JAXTypeError as error:
                raise TypeError(_untraceable(name)) from error
            except Exception as error:
                raise ValueError(f"The pulse {name} failed at t = {time:g} with {error!r}.") from error
            if isinstance(value, jax.core.Tracer):
                raise TypeError(_untraceable(name))
            values.append(value)
        if any(value is None for value in values):
            raise TypeError(f"The pulse {name} returned None. Return a number from every branch.")
        return np.array(values)


def _untraceable(name: str) -> str:
    return (
        f"JAX cannot trace the pulse {name}, as it must under grad, jit or vmap. Write jax.numpy.sin for math.sin "
        "or numpy.sin, and jax.numpy.where(t < a, x, y) or pulses.Step for a Python `if`."
    )


def as_pulse(value: PulseLike, name: str = "pulse") -> Pulse:
    """A pulse for whatever may stand for one: a function of t, or a number for a step at t = 0."""
    if isinstance(value, Pulse):
        return value
    if callable(value):
        return _Function(value)
    if isinstance(value, list | tuple) or getattr(value, "shape", ()) != ():
        raise ValueError(
            f"{name} must be one number, a pulse or a function of t, got several values. For values in time, give "
            "jaxbdg.pulses.Sampled(times, values). For a sweep, use jax.vmap over a prepared solver, or iv_curve."
        )
    return Step(_parameter(name, value, real=False))


def describe(value: Any) -> str:
    """A line for the record of a result. It is read by people, never parsed."""
    if isinstance(value, _Pair):
        return f"({describe(value.first)} {'+' if isinstance(value, _Sum) else '*'} {describe(value.second)})"
    if isinstance(value, _Function):
        return describe(value.function)
    if isinstance(value, eqx.Module):
        parameters = (f"{field.name}={describe(getattr(value, field.name))}" for field in dataclasses.fields(value))
        return f"{type(value).__name__}({', '.join(parameters)})"
    if is_traced(value):
        return "traced"
    if callable(value):
        return f"function {getattr(value, '__name__', type(value).__name__)}"
    return str(value.tolist() if hasattr(value, "tolist") else value)


def map_operands(pulse: Pulse, change: Callable[[Pulse], Pulse]) -> Pulse:
    """The same sums and products, with each term and factor changed."""
    if isinstance(pulse, _Pair):
        return type(pulse)(map_operands(pulse.first, change), map_operands(pulse.second, change))
    return change(pulse)


def operands(pulse: Pulse) -> list[Pulse]:
    """The terms and factors of a pulse."""
    return [*operands(pulse.first), *operands(pulse.second)] if isinstance(pulse, _Pair) else [pulse]


def tones(pulse: Pulse, name: str, real: bool) -> list[tuple[Any, Any]] | None:
    """The frequencies and amplitudes of a pulse that is Σ amplitude · exp(-i frequency · t) from t = 0 on, or None."""
    if isinstance(pulse, _Pair):
        first, second = tones(pulse.first, name, real), tones(pulse.second, name, real)
        if first is None or second is None:
            return None
        return first + second if isinstance(pulse, _Sum) else [(f + g, a * b) for f, a in first for g, b in second]
    if type(pulse) is Step:
        start, stop = known_value(pulse.start), known_value(pulse.stop)
        if start is not None and start <= 0 and stop == math.inf:
            return [(0.0, checks.traceable(checks.numbers, name, pulse.amplitude, real=real))]
    if type(pulse) is Sine:
        half = 0.5j * checks.traceable(checks.numbers, name, pulse.amplitude, real=real)
        turn = namespace(pulse.phase).exp(-1j * pulse.phase)
        return [(pulse.frequency, half * turn), (-pulse.frequency, -half * turn.conj())]
    return None


def is_built_in(pulse: Pulse) -> bool:
    """Whether the pulse is free of users' code, so that its leaves are all that it depends on."""
    if isinstance(pulse, _Pair):
        return is_built_in(pulse.first) and is_built_in(pulse.second)
    return type(pulse) in (Step, Sine, Gaussian, Ramp, Sampled, Spline)


def has_unknown_knots(pulse: Pulse) -> bool:
    """Whether users' code is part of the pulse, so that its jumps and spikes have to be searched for."""
    if isinstance(pulse, _Pair):
        return has_unknown_knots(pulse.first) or has_unknown_knots(pulse.second)
    return type(pulse).knots is Pulse.knots and type(pulse) is not Sine
