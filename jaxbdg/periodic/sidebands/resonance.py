"""Resonances that are too narrow to be integrated, as discrete levels.

A bound state that needs many reflections to escape can live for 1e20 periods. Its occupation is the mean of those of
the waves that feed it, weighted with their rates. However small these are, a banded solve keeps their leading digits.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Complex

from jaxbdg._util.arrays import AnyArray, constant, dagger, is_traced, namespace, repeat
from jaxbdg.periodic.sidebands.comb import Comb, Integrand

_BLOCK, _ITERATIONS = 6, 3  # vectors of an inverse iteration, which bounds the degeneracy, and its rounds
_NEAR = 10  # widths of the range, within which a pole counts
_ROUNDING, _SLOPE_STEP = 1e-13, 1e-8  # of the largest energy
_FOR_DERIVATIVES = (
    1e-9  # the same for the height of the iteration above the axis, whose inverse their rounding grows with
)
_UNDAMPED = 1e-28  # of the largest energy: a rate that rounding may have given a dark state


class Level(NamedTuple):
    """A narrow resonance, as far as it lies in a short range of energies."""

    energy: Any
    vector: Complex[AnyArray, " unknowns"]  # on the window and the orbitals
    ends: Any  # the two ends of the range, from its energy


def narrow_levels(comb: Comb, low: float, high: float) -> list[Level]:
    """Those in or near this range, which must be so short that nothing else in it counts."""
    z, rng = (low + high) / 2 + 1j * (high - low), np.random.default_rng(0)
    basis = rng.normal(size=(math.prod(comb.shape), _BLOCK))
    for _ in range(_ITERATIONS):
        basis = np.linalg.qr(_green(comb, z, basis))[0]
    triangle, mixtures = scipy.linalg.schur(dagger(basis) @ _green(comb, z, basis), output="complex")
    levels, rounding = [], _ROUNDING * comb.frame.system.reach
    for response, vector in zip(np.diag(triangle), (basis @ mixtures).T):
        if abs(response) * _norm(comb, z.real, vector) * _NEAR * (high - low) > 1:
            pole, vector = _polished(comb, z, vector, rounding)
            ends = np.array([low, high]) - pole.real
            levels.append(Level(pole.real, vector, np.where(np.abs(ends) < rounding, 0, ends)))
    return levels


def integral_of(comb: Comb, level: Level) -> tuple[Integrand, Any]:
    """What a level adds to the integral over its range. If nothing damps it, that is 0, and its filling is not known.

    Also returns the most that such an unknown filling adds to an observable, which is -1 if there is none.
    """
    xp, reach, (energy, vector, ends) = namespace(level), comb.frame.system.reach, level
    z = energy + 1j * reach * (_FOR_DERIVATIVES if is_traced(level) else _ROUNDING)
    if is_traced(level):  # it has converged, but its derivatives have not
        z, vector = _polished(comb, z, vector, _FOR_DERIVATIVES * reach)
    left = repeat(lambda own: (_normalised(_green(comb, z, own, adjoint=True)), 0.0), vector, 2, xp)[0]
    right, left = (own / xp.sqrt(abs(_norm(comb, z.real, own))) for own in (vector, left))

    energies = z.real * xp.ones(1)
    sigmas, contacts = comb.sidebands.self_energies(energies), _on_contacts(comb, right)
    width = taken = filled = (
        0.0  # the rates of all waves, of those that the comb takes, and the same with their weights
    )
    for contact, sigma, inward, waves in zip(
        comb.sidebands.contacts, sigmas, _on_contacts(comb, left), comb.incoming(energies, sigmas)
    ):
        channels = contact.bath.channels(energies[:, None] + contact.energies, sigma)
        width += _rates(dagger(channels) @ inward).sum()
        rates = _rates(xp.einsum("cm,mc->c", inward[0, waves.places, :, 0].conj(), waves.fields[0]))
        taken, filled = taken + rates.sum(), filled + rates @ waves.weights[0]

    fields = [sigma @ contact for sigma, contact in zip(sigmas, contacts)]
    whole = comb.read(energies, right.reshape(1, *comb.shape, 1), contacts, fields, np.ones((1, 1)))
    is_damped = width > _UNDAMPED * reach
    width = xp.where(is_damped, width, reach)
    share = is_damped * xp.diff(xp.arctan2(ends, width))[0] / (np.pi * width)
    integral = Integrand(
        share * filled * whole.harmonics[0], *(constant(share * taken) * part[0] for part in whole[1:])
    )
    return integral, xp.where(is_damped, -1, comb.question.size(constant(whole.harmonics[0])))


def _rates(overlaps: Any) -> Any:
    """The half widths that these overlaps with incoming waves give a level."""
    return np.pi * (overlaps.real**2 + overlaps.imag**2)


def _normalised(vector: Any) -> Any:
    return vector / namespace(vector).linalg.norm(vector)


def _green(comb: Comb, z: Any, vectors: Any, adjoint: bool = False) -> Any:
    """G(z) @ vectors, or the same for G†."""
    energy, sources = z * np.ones(1), vectors.reshape(1, *comb.shape, -1)
    return comb.sidebands.solve(energy, comb.sidebands.self_energies(energy), sources, adjoint).reshape(vectors.shape)


def _on_contacts(comb: Comb, vector: Any) -> list[Complex[AnyArray, "1 points m 1"]]:
    return comb.sidebands.on_contacts(vector.reshape(1, *comb.shape, 1))


def _norm(comb: Comb, energy: Any, vector: Any) -> Any:
    """The weight on the center and in the leads, x† (1 - dΣ/dE) x."""
    xp, step = namespace(vector), _SLOPE_STEP * comb.frame.nambu.unit
    sigmas = comb.sidebands.self_energies(energy + 1j * step * np.arange(2))
    slopes = [xp.diff(sigma, axis=0) / (1j * step) for sigma in sigmas]
    in_leads = sum(xp.vdot(own, slope @ own).real for own, slope in zip(_on_contacts(comb, vector), slopes))
    return comb.frame.nambu.inertia * xp.vdot(vector, vector).real - in_leads


def _polished(comb: Comb, z: Any, vector: Any, height: float) -> tuple[Any, Any]:
    """The energy by Newton's method, at this `height` above the axis, and the vector by inverse iteration."""
    xp = namespace(z, vector)

    def step(state: tuple[Any, Any]) -> tuple[tuple[Any, Any], Any]:
        z, vector = state
        image = _green(comb, z, vector)
        pole = z - 1 / (xp.vdot(vector, image) * _norm(comb, z.real, vector))
        return (pole.real + 1j * height, _normalised(image)), 0.0

    return repeat(step, (z, vector), _ITERATIONS, xp)[0]
