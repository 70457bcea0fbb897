"""Means, harmonics, spectra and sweeps."""

from typing import Any

import numpy as np
from jaxtyping import Complex, Float, Inexact

from jaxbdg._util import checks
from jaxbdg._util.arrays import AnyArray, known_value, lagrange_weights, namespace, to_host
from jaxbdg.api.iv import iv_curve
from jaxbdg.api.phases import current_phase
from jaxbdg.results.curve import IVCurve
from jaxbdg.results.result import Result
from jaxbdg.system.observables import Observed

__all__ = ["IVCurve", "current_phase", "harmonics", "iv_curve", "mean_current", "spectrum"]
_ROUNDING = 1e-9  # so that times which span a whole number of periods count as doing so
_PER_CYCLE = 2.5  # output times in a cycle of the highest harmonic: a little more than Nyquist's 2
_FEWEST, _PADDING = 8, 32  # times in a spectrum, and the factor of zeros that places a peak to 0.1% of its height


def harmonics(
    result: Result, lead: str, bias: Any, *, count: int = 3, periods: int | None = None
) -> Complex[AnyArray, " harmonics"]:
    """The Josephson harmonics of a current under a constant bias. It works under `grad` and `vmap`.

    Args:
        result: of one run.
        lead: whose current is meant.
        bias: the constant bias U across the junction, whose period is π / U.
        count: the highest harmonic.
        periods: how many whole periods at the end of the run to use. None takes those that fit into its second half.

    Returns:
        c_0 to c_count in current(t) = c_0 + Σ 2 Re(c_k exp(2ikUt)).

    Example:
        >>> import numpy as np
        >>> import jaxbdg as jb
        >>> result = jb.simulate(jb.models.dot(), np.linspace(0, 20, 201), bias={"L": 1.0})
        >>> jb.analysis.harmonics(result, "L", bias=1.0, count=2).shape
        (3,)
    """
    if not isinstance(result.current, Observed):  # which tells by itself why a lead is missing
        checks.lead_name("lead", lead, tuple(result.current))
    count = checks.count("count", count, at_least=0)
    times, current, bias = to_host(result.times), to_host(result.current[lead]), to_host(bias)
    if current.ndim != 1 or bias.ndim:
        raise ValueError("result and bias must be those of one run. For a sweep, call this inside jax.vmap.")
    xp, span = namespace(times, current, bias), times[-1] - times[0]
    known = known_value(bias)
    if known is not None and not checks.number("bias", known):
        raise ValueError("bias must not be 0: there is no Josephson period. Take the mean over your own window.")
    period = np.pi / abs(bias)
    whole = (
        xp.maximum(xp.floor(span / 2 / period + _ROUNDING), 1) if periods is None else checks.count("periods", periods)
    )
    start = times[-1] - whole * period
    spacing = xp.where(times[1:] > start, xp.diff(times), 0).max(initial=0)
    too_short, too_coarse = (
        start < times[0] - _ROUNDING * span,
        spacing * max(4, _PER_CYCLE * count) > period * (1 + _ROUNDING),
    )
    if known_value(too_short) or len(times) < 4:
        raise ValueError("result: its times do not span the periods of π / bias. Run longer, or ask for fewer periods.")
    if known_value(too_coarse):
        raise ValueError(
            f"result: its times are too coarse. Give {max(4, _PER_CYCLE * count):g} or more a period of π / bias."
        )
    points = 4 * len(times)
    samples = start + whole * period * (np.arange(points) + 0.5) / points
    values = xp.exp(-2j * bias * np.arange(count + 1)[:, None] * samples[None]) @ _cubic(times, current, samples)
    return xp.where(too_short | too_coarse, np.nan, values / points)  # under jit an error cannot be raised


def mean_current(result: Result, lead: str, bias: Any, *, periods: int | None = None) -> Float[AnyArray, ""]:
    """The dc current under a constant bias.

    Args:
        result: of one run.
        lead: whose current is meant.
        bias: the constant bias U across the junction, whose period is π / U.
        periods: how many whole periods at the end of the run to use. None takes those that fit into its second half.

    Returns:
        The mean of the current over those periods.

    Example:
        >>> import numpy as np
        >>> import jaxbdg as jb
        >>> result = jb.simulate(jb.models.dot(), np.linspace(0, 20, 201), bias={"L": 1.0})
        >>> round(float(jb.analysis.mean_current(result, "L", bias=1.0)), 1)
        0.2
    """
    return harmonics(result, lead, bias, count=0, periods=periods)[0].real


def _cubic(
    times: Float[AnyArray, " times"], values: Inexact[AnyArray, " times"], points: Float[AnyArray, " points"]
) -> Inexact[AnyArray, " points"]:
    """Interpolates a curve to these points, each from the four nearest times."""
    xp = namespace(times, values, points)
    stencil = xp.clip(xp.searchsorted(times, points) - 2, 0, len(times) - 4)[:, None] + np.arange(4)[None]
    return (lagrange_weights(xp.asarray(times)[stencil], points) * xp.asarray(values)[stencil]).sum(axis=-1)


def spectrum(times: Any, values: Any, *, start: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """The spectrum of a real curve, without its mean. A Hann window is used.

    Args:
        times: ascending, at any spacing.
        values: of the curve at those times.
        start: the time from which on it is used.

    Returns:
        The angular frequencies and the amplitudes, scaled so that a · cos(ωt) makes a peak of height a.

    Example:
        >>> import numpy as np
        >>> import jaxbdg as jb
        >>> times = np.linspace(0, 100, 1001)
        >>> frequencies, amplitudes = jb.analysis.spectrum(times, 0.3 * np.cos(2 * times))
        >>> round(float(frequencies[amplitudes.argmax()]), 2), round(float(amplitudes.max()), 2)
        (2.0, 0.3)
    """
    times, values = checks.output_times(times), checks.numbers("values", values, real=True)
    if values.shape != times.shape:
        raise ValueError(f"values must have the shape of times, {times.shape}, got {values.shape}.")
    times, first = np.unique(times, return_index=True)
    late = times >= checks.number("start", start)
    if late.sum() < _FEWEST:
        raise ValueError(f"start leaves fewer than {_FEWEST} times. Make it earlier, or ask for more times.")
    even = np.linspace(times[late][0], times[-1], late.sum())
    samples, window = _cubic(times, values[first], even), np.hanning(len(even))
    padded = _PADDING * len(even)
    amplitudes = np.fft.rfft(window * (samples - np.average(samples, weights=window)), padded)
    return 2 * np.pi * np.fft.rfftfreq(padded, even[1] - even[0]), 2 * np.abs(amplitudes) / window.sum()
