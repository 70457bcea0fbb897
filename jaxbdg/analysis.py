"""Means, harmonics, spectra and sweeps."""

from typing import Any

import numpy as np
from jaxtyping import Complex, Float

from jaxbdg._util import checks
from jaxbdg._util.arrays import AnyArray, known_value, namespace, to_host
from jaxbdg._util.progress import Progress
from jaxbdg.api.arguments import check_passed_on
from jaxbdg.api.equilibrium import equilibrium
from jaxbdg.api.iv import iv_curve
from jaxbdg.drive.controls import parse_drive
from jaxbdg.results.result import Result
from jaxbdg.results.steady import IVCurve
from jaxbdg.stationary.supercurrent import supercurrents
from jaxbdg.system.junction import Junction, check_junction, with_phase

__all__ = ["IVCurve", "current_phase", "harmonics", "iv_curve", "mean_current", "spectrum"]


def harmonics(
    result: Result, lead: str, bias: Any, *, count: int = 3, periods: int | None = None
) -> Complex[AnyArray, " count+1"]:
    """c_0 to c_count in current(t) = c_0 + Σ 2 Re(c_k exp(2ik · bias · t)), over the last whole Josephson periods.

    By default these are the periods that fit into the second half of the times. It works under `grad` and `vmap`.
    """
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
    whole = xp.maximum(xp.floor(span / 2 / period + 1e-9), 1) if periods is None else checks.count("periods", periods)
    start = times[-1] - whole * period
    spacing = xp.where(times[1:] > start, xp.diff(times), 0).max(initial=0)
    too_short, too_coarse = start < times[0] - 1e-9 * span, spacing * max(4, 2.5 * count) > period * (1 + 1e-9)
    if known_value(too_short) or len(times) < 4:
        raise ValueError("result: its times do not span the periods of π / bias. Run longer, or ask for fewer periods.")
    if known_value(too_coarse):
        raise ValueError(
            f"result: its times are too coarse. Give {max(4, 2.5 * count):g} or more a period of π / bias."
        )
    points = 4 * len(times)
    samples = start + whole * period * (np.arange(points) + 0.5) / points
    values = xp.exp(-2j * bias * np.arange(count + 1)[:, None] * samples[None]) @ _cubic(times, current, samples)
    return xp.where(too_short | too_coarse, np.nan, values / points)  # under jit an error cannot be raised


def mean_current(result: Result, lead: str, bias: Any, *, periods: int | None = None) -> Float[AnyArray, ""]:
    """The dc current under a constant bias: the mean over whole Josephson periods, as in `harmonics`."""
    return harmonics(result, lead, bias, count=0, periods=periods)[0].real


def _cubic(times: AnyArray, values: AnyArray, points: AnyArray) -> AnyArray:
    xp = namespace(times, values, points)
    stencil = xp.clip(xp.searchsorted(times, points) - 2, 0, len(times) - 4)[:, None] + np.arange(4)[None]
    nodes, others = xp.asarray(times)[stencil], ~np.eye(4, dtype=bool)[None]
    spacing = xp.where(others, nodes[:, :, None] - nodes[:, None], 1)
    weights = xp.where(others, (points[:, None] - nodes)[:, None] / spacing, 1).prod(axis=-1)
    return (weights * xp.asarray(values)[stencil]).sum(axis=-1)


def spectrum(times: Any, values: Any, *, start: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """Angular frequencies and amplitudes of a real curve from `start` on, without its mean.

    A Hann window is used, and scaled so that a · cos(ωt) makes a peak of height a.
    """
    times, values = checks.output_times(times), checks.numbers("values", values, real=True)
    if values.shape != times.shape:
        raise ValueError(f"values must have the shape of times, {times.shape}, got {values.shape}.")
    times, first = np.unique(times, return_index=True)
    late = times >= checks.number("start", start)
    if late.sum() < 8:
        raise ValueError("start leaves fewer than 8 times. Make it earlier, or ask for more times.")
    even = np.linspace(times[late][0], times[-1], late.sum())
    samples, window = _cubic(times, values[first], even), np.hanning(len(even))
    padded = 32 * len(even)
    amplitudes = np.fft.rfft(window * (samples - np.average(samples, weights=window)), padded)
    return 2 * np.pi * np.fft.rfftfreq(padded, even[1] - even[0]), 2 * np.abs(amplitudes) / window.sum()


def current_phase(junction: Junction, phases: Any, *, lead: str = "L", **options: Any) -> Float[np.ndarray, " phases"]:
    """The equilibrium current from `lead`, with each of `phases` added to its gap. `options` go to `equilibrium`."""
    checks.lead_name("lead", lead, tuple(check_junction(junction).leads))
    check_passed_on(options, current_phase, equilibrium)
    phases = checks.numbers("phases", phases, real=True)
    parse_drive(junction, phase={lead: 0.0})  # turning a lead at rest needs the same checks as turning it in time
    currents = np.full(phases.size, np.nan)
    if set(options) <= {"tolerance"}:
        currents = supercurrents(
            junction, lead, phases.ravel(), checks.tolerance(options.get("tolerance", 1e-6), 1e-12)
        )
    left = np.flatnonzero(np.isnan(currents))
    with Progress(None, len(left), "phases") as progress:
        for k in left:
            currents[k] = equilibrium(with_phase(junction, lead, phases.flat[k]), **options).current[lead]
            progress.advance(1)
    return currents.reshape(phases.shape)
