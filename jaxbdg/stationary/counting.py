"""The number of levels between two energies of a continuum, from Friedel's sum rule.

The matrix E - H - Σ(E) has its eigenvalues in the upper half plane. So their phases, each between 0 and π, give

    N(E) = Σ (1 - phase / π)

from that energy alone. N rises by 1 across a resonance of any width, and jumps by 1 at a bound state. The scattering
matrix S = 1 - i Γ^½ G Γ^½, with Γ = i (Σ - Σ†), has det S = exp(2πi N), but does not feel a bound state. So between the
energies a and b,

    N(b) - N(a) - Σ (the eigenphases of S(a)† S(b)) / 2π

is a whole number: the bound states, and the resonances that are too narrow for those phases to follow. Halving the
interval resolves every resonance, and leaves the bound states. A phase that ran back by more than π would hide one.
But phases run back only as fast as Σ changes, which is by a radian for each factor e in the distance to a band edge.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Complex, Float, Int

from jaxbdg._util.arrays import dagger
from jaxbdg.stationary.open_system import OpenSystem, off_middle

_GRADING = 16  # from one distance to a band edge to the next. It is below exp(π), as the count needs.
_INSET = 1e3  # resolutions from a band edge, within which rounding spoils Σ
_NARROW = 1e-6  # of the distance to an edge or of the energy scale: over so little, Σ is a straight line


class _Samples(NamedTuple):
    """N and S at k energies. The leads touch m combinations of orbitals."""

    energies: Float[np.ndarray, " k"]
    counts: Float[np.ndarray, " k"]
    scattering: Complex[np.ndarray, "k m m"]

    def at(self, places: Any) -> "_Samples":
        return _Samples(*(field[places] for field in self))

    def joined(self, other: "_Samples") -> "_Samples":
        return _Samples(*map(np.concatenate, zip(self, other)))


def close_in_on_levels(
    system: OpenSystem,
    intervals: list[tuple[float, float]],
    known: Float[np.ndarray, " levels"],
    search: Callable[[float, float], Float[np.ndarray, " more"]],
) -> None:
    """Calls `search(energy, width)` wherever these intervals of the continuum hold more levels than are `known`.

    That returns the energies of all levels that are known from then on, of both signs.
    """
    if not intervals:
        return
    touched = scipy.linalg.orth(dagger(system.contacts))
    ports, levels = system.contacts @ touched, dagger(touched) @ system.closed_levels[1]
    cuts = [_first_cuts(system, *interval) for interval in intervals]
    samples = _sampled(system, ports, levels, np.concatenate(cuts))
    firsts = np.delete(np.arange(len(samples.energies)), np.cumsum(list(map(len, cuts))) - 1)
    lows, highs = samples.at(firsts), samples.at(firsts + 1)
    while True:
        counts, widths = _unresolved(lows, highs), highs.energies - lows.energies
        middles = off_middle(lows.energies, highs.energies)
        smooth = np.abs(middles[:, None] - system.edges).min(axis=1, initial=system.nambu.unit)
        for k in np.flatnonzero((counts > 0) & (widths < np.maximum(_NARROW * smooth, _INSET * system.resolution))):
            if counts[k] > _between(known, lows.at(k), highs.at(k)):
                known = search(middles[k], widths[k])
        is_open = (counts != _between(known, lows, highs)) & (widths > system.resolution)
        if not is_open.any():
            return
        inner = _sampled(system, ports, levels, middles[is_open])
        lows, highs = lows.at(is_open).joined(inner), inner.joined(highs.at(is_open))


def _first_cuts(system: OpenSystem, low: float, high: float) -> Float[np.ndarray, " cuts"]:
    """Ascending energies that crowd toward both ends of an interval. One that ends at E = 0 reaches just beyond."""
    low = low if np.isfinite(low) else 2 * (high - system.reach)
    half = off_middle(0.0, high - low)
    inset = min(_INSET * system.resolution, half / _GRADING)
    shares = np.geomspace(inset / half, 1, 2 + int(np.log(half / inset) / np.log(_GRADING)))
    from_low, from_high = low + half * shares, high - (high - low - half) * shares[-2::-1]
    if (np.abs(system.edges - high) > system.resolution).all():
        from_high = from_high[-1:] + 2 * inset
    return np.append(from_low, from_high)


def _sampled(
    system: OpenSystem,
    ports: Complex[np.ndarray, "M m"],
    levels: Complex[np.ndarray, "m closed"],
    energies: Float[np.ndarray, " k"],
) -> _Samples:
    """N and S, from the amplitudes that the `ports` and the closed `levels` have on the touched orbitals.

    With the closed center's Green's function g on those, det(E - H - Σ) = det(E - H) det g / det G.
    """
    closed_energies, identity = system.closed_levels[0], np.eye(len(levels))
    sigma = dagger(ports) @ system.self_energy(energies) @ ports
    closed = np.array([levels / (energy - closed_energies) @ dagger(levels) for energy in energies])
    green = np.linalg.solve(identity - closed @ sigma, closed)
    counts = np.searchsorted(closed_energies, energies) + (np.linalg.eigvalsh(closed) < 0).sum(axis=1)
    counts = counts - np.abs(np.angle(np.linalg.eigvals(green))).sum(axis=1) / np.pi
    rates, channels = np.linalg.eigh(1j * (sigma - dagger(sigma)))
    root = channels * np.sqrt(np.maximum(rates, 0))[:, None] @ dagger(channels)
    return _Samples(energies, counts, identity - 1j * root @ green @ root)


def _unresolved(lows: _Samples, highs: _Samples) -> Int[np.ndarray, " k"]:
    """The whole number above, for each interval."""
    phases = np.angle(np.linalg.eigvals(dagger(lows.scattering) @ highs.scattering))
    return np.rint(highs.counts - lows.counts - phases.sum(axis=1) / (2 * np.pi)).astype(int)


def _between(levels: Float[np.ndarray, " levels"], lows: _Samples, highs: _Samples) -> Int[np.ndarray, "..."]:
    """How many of these ascending energies lie in each interval."""
    return np.searchsorted(levels, highs.energies) - np.searchsorted(levels, lows.energies)
