"""Resonances that are too narrow to be integrated, as discrete levels.

A bound state that needs many reflections to escape can live for 1e20 periods. Its occupation is the mean of those of
the waves that feed it, weighted with their rates. However small these are, a banded solve keeps their leading digits.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Complex

from jaxbdg._util.arrays import dagger
from jaxbdg.periodic.comb import Comb, Integrand

_BLOCK, _ITERATIONS = 6, 3  # vectors of an inverse iteration, which bounds the degeneracy, and its rounds
_NEAR = 10  # widths of the range, within which a pole counts
_ROUNDING, _SLOPE_STEP = 1e-13, 1e-8  # of the largest energy
_UNDAMPED = 1e-28  # of the largest energy: a rate that rounding may have given a dark state


class Level(NamedTuple):
    integral: Integrand  # over the range
    undecided: float | None  # if nothing damps it, the most that its unknown occupation adds to an observable


def narrow_levels(comb: Comb, low: float, high: float) -> list[Level]:
    """Those in or near this range, which must be so short that nothing else in it counts."""
    z, rng = (low + high) / 2 + 1j * (high - low), np.random.default_rng(0)
    basis = rng.normal(size=(math.prod(comb.shape), _BLOCK))
    for _ in range(_ITERATIONS):
        basis = np.linalg.qr(_green(comb, z, basis))[0]
    triangle, mixtures = scipy.linalg.schur(dagger(basis) @ _green(comb, z, basis), output="complex")
    found = []
    for response, vector in zip(np.diag(triangle), (basis @ mixtures).T):
        if abs(response) * _norm(comb, z.real, vector) * _NEAR * (high - low) > 1:
            found.append(_level(comb, *_polished(comb, z, vector), low, high))
    return found


def _green(comb: Comb, z: complex, vectors: np.ndarray, adjoint: bool = False) -> np.ndarray:
    energy = np.array([z])
    sources = vectors.reshape(1, *comb.shape, -1)
    return comb.sidebands.solve(energy, comb.sidebands.self_energies(energy), sources, adjoint).reshape(vectors.shape)


def _on_contacts(comb: Comb, vector: np.ndarray) -> list[Complex[np.ndarray, "1 points m 1"]]:
    return comb.sidebands.on_contacts(vector.reshape(1, *comb.shape, 1))


def _norm(comb: Comb, energy: float, vector: np.ndarray) -> float:
    """The weight on the center and in the leads, x† (1 - dΣ/dE) x."""
    step = _SLOPE_STEP * comb.frame.nambu.unit
    sigmas = comb.sidebands.self_energies(energy + 1j * step * np.arange(2))
    slopes = [np.diff(sigma, axis=0) / (1j * step) for sigma in sigmas]
    in_leads = sum(np.vdot(one, slope @ one).real for one, slope in zip(_on_contacts(comb, vector), slopes))
    return float(comb.frame.nambu.inertia * np.vdot(vector, vector).real - in_leads)


def _polished(comb: Comb, z: complex, vector: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
    """The energy by Newton's method, and the normalised right and left vectors."""
    for _ in range(_ITERATIONS):
        image = _green(comb, z, vector)
        pole = z - 1 / (np.vdot(vector, image) * _norm(comb, z.real, vector))
        z, vector = pole.real + 1j * _ROUNDING * comb.frame.system.reach, image / np.linalg.norm(image)
    left = _green(comb, z, _green(comb, z, vector, adjoint=True), adjoint=True)
    right, left = (one / np.sqrt(abs(_norm(comb, z.real, one))) for one in (vector, left))
    return z.real, right, left


def _level(comb: Comb, energy: float, right: np.ndarray, left: np.ndarray, low: float, high: float) -> Level:
    energies, reach = np.array([energy]), comb.frame.system.reach
    sigmas, contacts = comb.sidebands.self_energies(energies), _on_contacts(comb, right)
    width = taken = filled = 0.0
    for contact, sigma, inward, waves in zip(
        comb.sidebands.contacts, sigmas, _on_contacts(comb, left), comb.incoming(energies, sigmas)
    ):
        channels = contact.bath.channels(energies[:, None] + contact.energies, sigma)
        width += np.pi * np.sum(np.abs(dagger(channels) @ inward) ** 2)
        rates = np.pi * np.abs(np.einsum("cm,mc->c", inward[0, waves.places, :, 0].conj(), waves.fields[0])) ** 2
        taken, filled = taken + rates.sum(), filled + rates @ waves.weights[0]

    fields = [sigma @ contact for sigma, contact in zip(sigmas, contacts)]
    whole = comb.read(energies, right.reshape(1, *comb.shape, 1), contacts, fields, np.ones((1, 1)))
    if width <= _UNDAMPED * reach:
        return Level(Integrand(*(0 * one[0] for one in whole)), float(comb.question.size(whole.harmonics[0])))
    ends = np.array([low, high]) - energy
    share = np.ptp(np.arctan2(np.where(np.abs(ends) < _ROUNDING * reach, 0, ends), width)) / np.pi
    integral = Integrand(*(share * taken / width * one[0] for one in whole))
    return Level(integral._replace(harmonics=share * filled / width * whole.harmonics[0]), None)
