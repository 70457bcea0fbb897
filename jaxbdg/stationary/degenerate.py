"""The basis of degenerate levels, and the pairing of zero modes into levels.

Degenerate levels are told apart by the connected part of the junction on which they lie, then by the current that they
draw from the first lead, and last by their mean position. So a level stays on one chain, a Kramers pair splits as a
phase would split it, and a flat band has local states. Upper levels ascend with their part and their position.

A *mixture* is a matrix whose orthonormal rows are combinations of some degenerate states.
"""

import numpy as np
import scipy
from jaxtyping import Complex, Float, Int

from jaxbdg._util.arrays import dagger
from jaxbdg.stationary.open_system import OpenSystem, States, join
from jaxbdg.system.nambu import charges

_BY_CHARGE, _BY_CHANCE = 1e-3, 1e-6  # the weights of the second and the last way to tell zero modes apart
_SAME_CURRENT = 1e-7  # of the energy scale: currents that differ by less do so by rounding


def local_levels(system: OpenSystem, states: States, floor: float) -> tuple[States, Float[np.ndarray, " lower"]]:
    """One state of each particle-hole pair in that basis, ascending, where energies within the `floor` are equal.

    Also returns the share of each, which is 1, or 1/2 for a lone Majorana mode. That is its own partner and comes last.
    """
    states = states[np.argsort(states.energies, kind="stable")]
    lower, zero = states[states.energies < -floor], states[np.abs(states.energies) <= floor]
    clusters = np.split(np.arange(len(lower)), np.flatnonzero(np.diff(lower.energies) > floor) + 1)
    levels = [lower[own] if len(own) < 2 else _localised(system, lower[own]) for own in clusters]
    if len(zero):
        levels.append(_mixed(zero, _paired_zero_modes(system, zero), 0.0))
    share = np.ones(sum(map(len, levels)))
    share[len(lower) + len(zero) // 2 :] = 0.5
    return join(levels), share


def _mixed(states: States, mixture: Complex[np.ndarray, "new old"], energy: float) -> States:
    """These combinations of the states, all with one energy."""
    return States(np.full(len(mixture), energy), mixture @ states.amplitudes, mixture @ states.fields)


def _localised(system: OpenSystem, states: States) -> States:
    """Degenerate levels of a negative energy in the basis above."""
    orbitals = np.arange(system.size)
    places = np.sqrt(1 + np.where(orbitals < system.center, orbitals % system.nambu.sites, orbitals))  # no two sums tie
    position, current, mixtures = (
        (states.amplitudes.conj() * places) @ states.amplitudes.T,
        _current(system, states),
        [],
    )
    for part in _by_part(states, _parts(system, joins_partners=False)):
        currents, basis = _diagonalised(-current, part)
        for alike in np.split(basis, np.flatnonzero(np.diff(currents) > _SAME_CURRENT) + 1):
            mixtures.append(_diagonalised(-position, alike)[1])
    return _mixed(states, np.vstack(mixtures), states.energies.mean())


def _paired_zero_modes(system: OpenSystem, zero: States) -> Complex[np.ndarray, "lower zero"]:
    """The lower levels among the zero modes. Modes pair within their part, and those that are left with each other.

    Partners have opposite eigenvalues of an operator that is odd under particle-hole conjugation, and a mode that is
    left has 0. The lower one has the larger current from the first lead or, failing that, the larger charge.
    """
    center = zero.amplitudes[:, : system.center]
    odd = _current(system, zero) + _BY_CHARGE * (center.conj() * charges(system.center)) @ center.T
    fields = system.full_fields(zero) / system.nambu.unit
    # Fields change their sign under conjugation.
    halves = [np.split(center, 2, axis=1), *(np.split(fields[:, ports], 2, axis=1) for ports in system.ports)]
    u, v = np.hstack([u for u, _ in halves]), np.hstack([halves[0][1], *(-v for _, v in halves[1:])])

    def ordered(mixture: np.ndarray) -> np.ndarray:
        """From the lower levels to their partners. What nothing else decides, it decides alike in equal parts."""
        weights = (np.abs(mixture @ u) ** 2 + np.abs(mixture @ v) ** 2).sum(axis=0)
        is_reached = weights > _BY_CHANCE * weights.max()
        generic = np.random.default_rng(0).normal(size=(2, is_reached.sum(), is_reached.sum()))
        mixer, own_u, own_v = _BY_CHANCE * (generic[0] + 1j * generic[1]), u[:, is_reached], v[:, is_reached]
        return _diagonalised(-odd - own_u.conj() @ mixer @ own_u.T + own_v.conj() @ mixer.conj() @ own_v.T, mixture)[1]

    by_part = [ordered(part) for part in _by_part(zero, _parts(system, joins_partners=True))]
    lower = [own[: len(own) // 2] for own in by_part]
    if left := [own[len(own) // 2] for own in by_part if len(own) % 2]:
        lower.append(ordered(np.array(left))[: (len(left) + 1) // 2])
    return np.vstack(lower)


def _current(system: OpenSystem, states: States) -> Complex[np.ndarray, "rows rows"]:
    """A matrix whose Hermitian part is the current from the first lead, in the energy scale."""
    first = system.ports[0] if system.ports else slice(0)
    touch, fields = states.amplitudes @ system.contacts[first].T, system.full_fields(states)[:, first]
    return -1j * (touch.conj() * charges(touch.shape[1])) @ fields.T / system.nambu.unit


def _diagonalised(
    operator: Complex[np.ndarray, "old old"], mixture: Complex[np.ndarray, "new old"]
) -> tuple[Float[np.ndarray, " new"], Complex[np.ndarray, "new old"]]:
    """The ascending eigenvalues of an operator's Hermitian part within a mixture, and the mixture that has them."""
    within = mixture.conj() @ operator @ mixture.T
    values, vectors = np.linalg.eigh((within + dagger(within)) / 2)
    return values, vectors.T @ mixture


def _parts(system: OpenSystem, joins_partners: bool) -> Int[np.ndarray, " size"]:
    """For each orbital, the number of its connected part. Electrons and their holes may count as joined."""
    joined = scipy.sparse.lil_array(system.pattern, dtype=float)
    if joins_partners:
        sites = np.arange(system.nambu.sites)
        joined[sites, sites + len(sites)] = 1
        for ends in system.ends:  # those of one lead mix under conjugation
            joined[ends, ends] = 1
    return scipy.sparse.csgraph.connected_components(joined, directed=False)[1]


def _by_part(states: States, parts: Int[np.ndarray, " size"]) -> list[Complex[np.ndarray, "own rows"]]:
    """The mixture of degenerate states that lies on each of the parts, from the last part to the first."""
    basis, triangle = np.linalg.qr(states.amplitudes.T)
    numbers, vectors = np.linalg.eigh(dagger(basis) * parts @ basis)
    numbers, combinations = np.rint(numbers), np.linalg.solve(triangle, vectors)
    return [np.linalg.qr(combinations[:, numbers == number])[0].T for number in np.unique(numbers)[::-1]]
