"""Every discrete level: in the gaps, outside the bands, and dark inside the continuum.

A bound state is a solution of (E - H - Σ(E)) ψ = 0 at a real energy. Its norm is ψ† (1 - dΣ/dE) ψ, in which the second
term is its weight in the leads. There are three searches, each for the lower level of each particle-hole pair.

1. Levels of the closed center that touch no contact are bound wherever they lie.
2. In a gap Σ is Hermitian, and each eigenvalue of E - H - Σ(E) rises with E. So counting signs at the two edges tells
   how many levels there are, degenerate ones too, and a root finder does the rest.
3. In a continuum Friedel's sum rule counts the levels between any two energies, and bisection closes in on them.
"""

import functools
from dataclasses import dataclass

import numpy as np
import scipy
from jaxtyping import Complex, Float

from jaxbdg._util.arrays import dagger, distinct
from jaxbdg.leads.end_states import unreached
from jaxbdg.stationary.contact import IdealContact
from jaxbdg.stationary.counting import close_in_on_levels
from jaxbdg.stationary.degenerate import local_levels
from jaxbdg.stationary.open_system import OpenSystem, States, join, off_middle
from jaxbdg.system.nambu import conjugate

_CLUSTER = 1e-7  # levels closer than this, relative to the distance to an edge, are diagonalised together
_NEAR_EDGE = 1e-6  # of the largest energy: within this of a band edge, dark states are looked for from the edge
_UNTOUCHED = 1e-10  # a smaller amplitude on a contact is rounding
_LARGEST_METRIC = 1e3  # of a dark state: beside an edge, the slope of Σ would otherwise let any vector pass
_DARK = 100  # in units of the resolution: a narrower resonance is a bound state, and a smaller energy is zero
_FAINT = 1e5  # times that width: a level of the center that the leads broaden by less may be bound
_SHARED = 0.1  # of its amplitude on the contacts: with more on the dark ones, a level counts among them
_SPARE, _ITERATIONS = 8, 3  # vectors beyond the wanted ones in an inverse iteration, and its rounds
_FOLDING_PAYS = 4  # if the center has so many times the levels that lie near a gap
_SMALL = 48  # orbitals, which are not worth that iteration
_INSETS = np.array([0, 1e2, 1e4, 1e6])  # in margins: the distances from an edge at which signs are counted
_EXACT, _RELATIVE, _MOST_ITERATIONS = 1e-16, 1e-15, 300  # of the root finder, which goes on until rounding stops it
_SLOPE_STEP = 1e-4  # of the distance to an edge, at which truncation and rounding both leave about 1e-8 or less
_AS_SLOW = 10  # times the least decay rate: combinations that decay faster are no candidates for a dark state
_SIZEABLE = 0.1  # of a level's largest amplitude
_KNOWN = 0.99  # a state with more of its weight on known ones is one of them


@dataclass(frozen=True)
class Bound:
    """The bound states of a junction.

    Attributes:
        states: the lower level of each particle-hole pair, ascending.
        share: 1 for each of them, or 1/2 for a lone Majorana mode, which comes last and is its own partner.
        mirrored: all levels, of both signs and ascending.
    """

    states: States
    share: Float[np.ndarray, " lower"]
    mirrored: States


def find_bound(system: OpenSystem, thorough: bool = True) -> Bound:
    """All bound states up to the system's `max_energy`.

    Unless `thorough`, it may miss a dark one that is due to fine tuning or lies on a band edge.
    """
    if system.nambu.is_point_contact:  # the levels of a point contact lie wholly in its leads
        energies = IdealContact(system.nambu).levels
        states = States(energies, *(np.zeros((len(energies), size), complex) for size in system.contacts.T.shape))
        return Bound(states[:1], np.ones(len(states[:1])), states)
    known = _untouched(system)
    for low, high in system.intervals(in_continuum=False):
        known = join([known, *(_without(system, cluster, known) for cluster in _in_gap(system, low, high))])
    for edge in system.edges[(-system.max_energy <= system.edges) & (system.edges <= 0)] if thorough else ():
        known = _with_dark(system, known, edge, _NEAR_EDGE * system.fastest)
    known = _in_continuum(system, known, thorough).up_to(system.max_energy)
    states, share = local_levels(system, known, _DARK * system.resolution)
    states = _with_fixed_phases(states, share, system.center)
    return Bound(states, share, _mirror(system, states, share))


def _with_fixed_phases(lower: States, share: Float[np.ndarray, " lower"], center: int) -> States:
    """The levels with their first sizeable amplitude real and positive, where the holes come before the electrons.

    So like junctions have like phases, and a gate means the same on all of them. A lone Majorana mode keeps its own.
    """
    amplitudes = np.hstack([np.roll(lower.amplitudes[:, :center], center // 2, axis=1), lower.amplitudes[:, center:]])
    sizes = np.abs(amplitudes)
    first = (sizes >= _SIZEABLE * sizes.max(axis=1, keepdims=True)).argmax(axis=1)
    turns = np.exp(-1j * np.angle(amplitudes[np.arange(len(lower)), first]) * (share == 1))[:, None]
    return States(lower.energies, turns * lower.amplitudes, turns * lower.fields)


def _mirror(system: OpenSystem, lower: States, share: Float[np.ndarray, " lower"]) -> States:
    """The states with their particle-hole partners."""
    paired = lower[share == 1][::-1]
    sign, center = system.nambu.sign, system.center
    amplitudes, fields = np.zeros_like(paired.amplitudes), np.zeros_like(paired.fields)
    amplitudes[:, :center] = conjugate(paired.amplitudes[:, :center], sign)
    for lead, ports, ends in zip(system.reservoirs, system.ports, system.ends):
        fields[:, ports] = -conjugate(paired.fields[:, ports], sign)
        energies, couplings, radii = lead.ends
        for energy in set(energies):  # the end states at E map to those at -E
            here, there = (np.abs(energies - e) <= radii for e in (energy, -energy))
            field = -conjugate(paired.amplitudes[:, ends][:, here] @ couplings[:, here].T, sign)
            amplitudes[:, ends.start + np.flatnonzero(there)] = field @ np.linalg.pinv(couplings[:, there]).T
    return join([lower, States(0.0 - paired.energies, amplitudes, fields)])


def _untouched(system: OpenSystem) -> States:
    """The center's levels up to 0 that have no weight on any contact. They are bound wherever they lie."""
    energies, vectors = system.closed_levels
    floor = _DARK * system.resolution
    clusters = [system.no_states()]
    for cluster in np.split(np.arange(len(energies)), np.flatnonzero(np.diff(energies) > floor) + 1):
        if len(cluster) and -system.max_energy <= energies[cluster[0]] <= floor:
            _, weights, mixtures = np.linalg.svd(system.on_contacts[:, cluster])
            dark = mixtures[np.sum(weights > _UNTOUCHED) :].conj()
            fields = np.zeros((len(dark), len(system.contacts)), complex)
            clusters.append(States(np.abs(dark) ** 2 @ energies[cluster], dark @ vectors[:, cluster].T, fields))
    return join(clusters)


def _in_gap(system: OpenSystem, low: float, high: float) -> list[States]:
    """The levels between two band edges, in clusters of nearly equal energies.

    Each eigenvalue of E - H - Σ(E) that changes sign across the gap has one root there.
    """
    unit, margin = system.nambu.unit, 4 * system.resolution
    beside = min(unit, system.max_energy / 2)
    is_near = (low - beside < system.closed_levels[0]) & (system.closed_levels[0] < high + beside)
    is_folded = system.is_large and _FOLDING_PAYS * is_near.sum() < system.size
    levels = functools.cache(functools.partial(system.folded_levels, is_near=is_near) if is_folded else system.levels)
    if np.isfinite(low):
        low += margin
    else:
        low = min(2 * high, -system.norm) - unit
        while np.sum(levels(low) >= 0) > is_folded * len(system.contacts):
            low *= 2
    around_zero = high == 0 and not (np.abs(system.edges) <= margin).any()
    high = min(_CLUSTER * unit, -low) if around_zero else high - margin
    if high <= low:
        return []
    roots: list[float] = []
    # Σ can diverge at an edge, and its rounding then spoils the small eigenvalues. So look from further away as well.
    insets = np.minimum(margin * _INSETS, (high - low) / 4)
    lows, highs = low + insets, high - insets * (not around_zero)
    below, above = np.array([levels(e) < 0 for e in lows]), np.array([levels(e) >= 0 for e in highs])
    for k in np.flatnonzero(below.any(axis=0) & above.any(axis=0))[::-1]:
        start, stop = lows[below[:, k]][-1], highs[above[:, k]][-1]
        start = max([start, *roots[-1:]])
        if levels(start)[k] >= 0:
            roots.append(start)
        else:
            roots.append(
                scipy.optimize.brentq(
                    lambda e, k=k: levels(e)[k],
                    start,
                    stop,
                    xtol=_EXACT * unit,
                    rtol=_RELATIVE,
                    maxiter=_MOST_ITERATIONS,
                )
            )
    energies = np.array(roots)
    apart = [b - a > _CLUSTER * clearance(system, a) + system.resolution for a, b in zip(roots[:-1], roots[1:])]
    clusters = np.split(energies, np.flatnonzero(apart) + 1) if roots else []
    return [_levels_near(system, cluster.mean(), count=len(cluster))[0] for cluster in clusters]


def clearance(system: OpenSystem, energy: float) -> float:
    """The distance over which the self-energy is smooth. A level on an edge does not feel that edge."""
    distances = np.abs(system.edges - energy)
    return float(distances[distances > system.resolution].min(initial=system.nambu.unit + abs(energy)))


def slope(system: OpenSystem, energy: float) -> Complex[np.ndarray, "M M"]:
    """dΣ/dE at a real energy, by a difference of second order from above the real axis."""
    step = _SLOPE_STEP * clearance(system, energy)
    sigma, near, far = system.self_energy(_off_edge(system, energy) + 1j * step * np.arange(3))
    return (4 * near - far - 3 * sigma) / (2j * step)


def _off_edge(system: OpenSystem, energy: float) -> complex:
    """The energy, or a point just above it if it lies on a band edge, where Σ may diverge."""
    return energy + 1j * system.resolution * bool((np.abs(system.edges - energy) <= system.resolution).any())


def _levels_near(system: OpenSystem, energy: float, count: int = 0, width: float = 0.0) -> tuple[States, np.ndarray]:
    """Solutions of E - H - Σ(E) = 0, linearised about `energy`, and their decay rates.

    They are orthonormal in the metric 1 - dΣ/dE, which counts the weight in the leads. Give their `count`, or the
    `width` within which to take all.
    """
    z = _off_edge(system, energy)
    sigma, rise = system.self_energy(np.array([z]))[0], slope(system, energy)
    if count:
        basis = _least_stretched(system, z.real, (sigma + dagger(sigma)) / 2, count)[1][:, :count]
    else:
        limit, wanted = width * min(1 + np.abs(rise).max(), _LARGEST_METRIC), 1
        while True:
            values, basis = _least_stretched(system, z, sigma, wanted)
            if values[wanted - 1] >= limit or len(values) == system.size:
                break
            wanted = len(values)
        basis = basis[:, values < limit]
    touch = system.contacts @ basis
    metric = np.eye(basis.shape[1]) - dagger(touch) @ (rise + dagger(rise)) @ touch / 2
    if not count and basis.size:  # set aside the combinations that decay
        rates, vectors = np.linalg.eigh(1j * dagger(touch) @ (sigma - dagger(sigma)) @ touch)
        slow = vectors[:, rates <= max(rates[0] * _AS_SLOW, _DARK * system.resolution)]
        basis, metric = basis @ slow, dagger(slow) @ metric @ slow
    if not basis.size or np.linalg.eigvalsh(metric)[0] <= 0:
        return States(np.zeros(0), basis.T[:0], touch.T[:0]), np.zeros(0)
    reduced = dagger(basis) @ system.apply_inverse_green(z, sigma, basis)
    shifts, vectors = scipy.linalg.eigh(-(reduced + dagger(reduced)) / 2, metric)
    amplitudes = (basis @ vectors).T
    touch = amplitudes @ system.contacts.T
    fields = touch @ sigma.T + shifts[:, None] * touch @ rise.T
    return States(energy + shifts, amplitudes, fields), np.abs(np.diag(dagger(vectors) @ reduced @ vectors).imag)


def _least_stretched(
    system: OpenSystem, z: complex, sigma: Complex[np.ndarray, "M M"], count: int
) -> tuple[np.ndarray, np.ndarray]:
    """At least `count` of the smallest singular values of z - H - Σ, ascending, and their vectors as columns.

    In a large center, inverse iteration finds the space in which they lie.
    """
    if system.size <= max(_SMALL, 2 * count + _SPARE):
        basis = np.eye(system.size)
    else:
        basis = np.random.default_rng(0).normal(size=(system.size, 2 * count + _SPARE))
        for _ in range(_ITERATIONS):
            basis = np.linalg.qr(system.apply_green(np.array([z + 1j * system.resolution]), sigma[None], basis)[0])[0]
    _, values, mixtures = np.linalg.svd(system.apply_inverse_green(z, sigma, basis), full_matrices=False)
    return values[::-1], basis @ dagger(mixtures[::-1])


def _in_continuum(system: OpenSystem, known: States, thorough: bool) -> States:
    """The known states, and the dark ones in the continuum."""

    def of_both_signs() -> np.ndarray:
        floor, energies = _DARK * system.resolution, known.energies
        return np.sort(np.append(energies[energies <= floor], -energies[energies < -floor]))

    def search(energy: float, width: float) -> np.ndarray:
        nonlocal known
        known = _with_dark(system, known, energy, max(2 * width, _CLUSTER * system.nambu.unit))
        return of_both_signs()

    intervals = [
        interval for interval in system.intervals(in_continuum=True) if thorough or _may_hold_level(system, *interval)
    ]
    close_in_on_levels(system, intervals, of_both_signs(), search)
    return known


def _may_hold_level(system: OpenSystem, low: float, high: float) -> bool:
    """Whether a level of the center barely touches the leads, or one lies on the contacts that radiate nothing."""
    energies, vectors = system.closed_levels
    touch, is_inside = np.linalg.norm(system.on_contacts, axis=0), (low < energies) & (energies < high)
    is_inside &= touch > _UNTOUCHED
    if (touch[is_inside] ** 2 * system.broadening < _FAINT * _DARK * system.resolution).any():
        return True
    low = low if np.isfinite(low) else 2 * high - system.reach
    inset = min(_NEAR_EDGE * system.fastest, (high - low) / 4)
    middle, ends = np.array([off_middle(low, high)]), np.array([low + inset, high - inset])
    touched = scipy.linalg.orth(dagger(system.contacts))
    dark = touched @ unreached(dagger(touched) @ system.apply_green(middle, system.self_energy(middle), touched)[0])
    if not dark.size:
        return False
    # The levels below E, less those of the closed center, are counted by the signs of [[g, 1], [1, Σ]].
    shares, ports, identity = dagger(dark) @ vectors, system.contacts @ dark, np.eye(dark.shape[1])
    closed = shares / (ends[:, None, None] - energies) @ dagger(shares)
    below, above = (
        np.sum(np.linalg.eigvalsh(np.block([[g * system.reach, identity], [identity, sigma / system.reach]])) < 0)
        for g, sigma in zip(closed, dagger(ports) @ system.self_energy(ends) @ ports)
    )
    is_dark = np.linalg.norm(shares, axis=0) > _SHARED * np.linalg.norm(dagger(touched) @ vectors, axis=0)
    return bool(np.sum(is_inside & is_dark) + above - below)


def _with_dark(system: OpenSystem, known: States, energy: float, width: float) -> States:
    """The known states with the levels that have no width near `energy`.

    On a band edge that rules out a wave that stands still, whose width is the root of its distance from the axis.
    """
    floor = _DARK * system.resolution
    for guess in distinct(_levels_near(system, energy, width=width)[0].energies, system.resolution):
        for _ in range(3):
            states, rates = _levels_near(system, guess, width=_CLUSTER * clearance(system, guess) + floor)
            guess = states.energies[np.abs(states.energies - guess).argmin()] if len(states) else guess
        states = states[(rates <= floor) & (states.energies <= floor)]
        known = join([known, _without(system, states, known)])
    return known


def _without(system: OpenSystem, states: States, known: States) -> States:
    """What is left of nearly degenerate states when the known ones are projected out."""
    if not len(states):
        return states
    near = known[np.abs(known.energies[:, None] - states.energies).min(axis=1) <= _DARK * system.resolution]
    if not len(near):
        return states
    rise = slope(system, states.energies.mean())
    bras = near.amplitudes.conj()
    overlaps = states.amplitudes @ (bras - bras @ dagger(system.contacts) @ rise @ system.contacts).T
    shared, mixtures = np.linalg.eigh(overlaps @ dagger(overlaps))
    new = dagger(mixtures[:, shared < _KNOWN] / np.sqrt(1 - shared[shared < _KNOWN]))
    energies = np.abs(dagger(mixtures[:, shared < _KNOWN])) ** 2 @ states.energies
    amplitudes, fields = states.amplitudes - overlaps @ near.amplitudes, states.fields - overlaps @ near.fields
    return States(energies, new @ amplitudes, new @ fields)
