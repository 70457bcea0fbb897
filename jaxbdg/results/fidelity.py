"""The mean fidelity of a qubit whose levels leak, from Wick's theorem.

The operators that empty some levels evolve as d(t) = U d + b. Here U is the propagator among those levels, and b is
what has come in from all other states, the *sea*. That starts in a Gaussian state, so it counts only through

    c_nm = <[b†_m, b_n]> / 2.

This is what the matrix <d†_m d_n> gains if the levels start half filled. It lies between ±(1 - U U†) / 2.

List all d and d† as Ψ_a, with Ψ(t) = X Ψ + b and Y_ab = <[b_a, b_b]> / 2. The antisymmetrised products B_S of their
subsets are a basis of all operators on the levels. With the sea traced out, they evolve into Λ(B_S) = Σ_R L_RS B_R, by

    Λ(Ψ_a ∧ B_S) = (X Ψ)_a ∧ Λ(B_S) + Σ_b ± Y_ab Λ(B_S without b).

For a target T on k states, whose projector is P, the mean over their pure states is

    F = [tr P Λ(P) + Σ_ij <j| Λ(T |j><i| T†) |i>] / k(k + 1).
"""

import functools
from typing import Any

import numpy as np
from jaxtyping import Complex, Float

from jaxbdg._util.arrays import AnyArray, dagger, host_or_jit, namespace
from jaxbdg.results.gates import fillers

MOST_LEAKING = 4  # quasiparticles, for which L has 256² entries


def sea_bound(
    propagator: Complex[AnyArray, "*batch levels levels"], error: Float[AnyArray, "*batch"], spins: int, states: int
) -> Float[AnyArray, "*batch"]:
    """The most that c can change in the fidelity on so many `states`, if the levels have these `spins` each.

    With the leakage ℓ of all quasiparticles together, as far as the propagator's `error` cannot explain it, that is
    ℓ / 2. For two states of one parity the first order drops out of the mean, and |c|² ≤ ℓ² / 16 is left.
    """
    levels = propagator.shape[-1]
    leakage = (levels * (1 - 2 * error) - (propagator * propagator.conj()).real.sum(axis=(-2, -1))) * spins / 2
    leakage = leakage * (leakage > 0)
    return leakage**2 / 16 if states == 2 and levels * spins == 4 else leakage / 2


def leaking_fidelity(
    propagator: Complex[AnyArray, "*batch levels levels"],
    sea: Complex[AnyArray, "*batch levels levels"] | None,
    target: Complex[AnyArray, "states states"],
    is_singlet: bool,
) -> Float[AnyArray, "*batch"]:
    """F, from U and c among some upper levels followed by their partners. T is 0 outside the states of the qubit."""
    xp, pairs = namespace(propagator, sea), propagator.shape[-1] // 2
    moving, pairing = propagator, None if sea is None else xp.roll(sea.mT, pairs, axis=-2)  # d†_m is d of m's partner
    if is_singlet:  # whose d† are further operators
        moving = xp.block([[propagator, 0 * propagator], [0 * propagator, propagator.conj()]])
        pairing = None if sea is None else xp.block([[0 * sea, -sea], [sea.mT, 0 * sea]])
    basis, projector = _basis(pairs, is_singlet), dagger(target) @ target
    images = (dagger(basis) * projector.T).sum(axis=(1, 2))[:, None, None] * projector
    images = (images + dagger(target) @ dagger(basis) @ target) / len(target)
    count = projector.trace().real
    weights = basis.reshape(len(basis), -1) @ images.mT.reshape(len(basis), -1).T / (count * (count + 1))
    return _summed(moving, pairing, weights)


@functools.cache
def _basis(pairs: int, is_singlet: bool) -> Float[np.ndarray, "subsets states states"]:
    """The B_S as matrices, each with the norm of the identity. S holds Ψ_a if its bit a is set, the highest first."""
    of_levels = dagger(fillers(pairs, is_singlet))
    basis, parities = np.eye(of_levels.shape[-1])[None], np.ones((1, 1, 1))
    for field in np.concatenate([of_levels, dagger(of_levels)]) if is_singlet else of_levels:
        basis = np.concatenate([basis, (field @ basis + parities * basis @ field) / np.sqrt(2)])
        parities = np.concatenate([parities, -parities])
    return basis


@functools.cache
def _wedges(fields: int) -> Float[np.ndarray, "fields subsets subsets"]:
    """The matrix of Ψ_a ∧ among the B_S. Its transpose takes Ψ_a out."""
    sign, joining = np.diag([1.0, -1.0]), np.eye(2, k=-1)
    factors = ([sign] * (fields - 1 - a) + [joining] + [np.eye(2)] * a for a in range(fields))
    return np.array([functools.reduce(np.kron, own) for own in factors])


@host_or_jit
def _summed(
    moving: Complex[AnyArray, "*batch fields fields"],
    pairing: Complex[AnyArray, "*batch fields fields"] | None,
    weights: Complex[AnyArray, "subsets subsets"],
) -> Float[AnyArray, "*batch"]:
    """Σ weights · L, for X and Y. Each Ψ_a doubles the columns of L. The norm of the B_S puts a factor 2 on Y."""
    xp, wedges = namespace(moving, pairing, weights), _wedges(moving.shape[-1])
    columns: Any = xp.broadcast_to(np.eye(len(weights), 1), (*moving.shape[:-2], len(weights), 1))
    for a in range(len(wedges)):
        new = xp.tensordot(moving[..., a, :], wedges, 1) @ columns
        if pairing is not None and a:
            new += 2 * columns @ xp.tensordot(pairing[..., a, :a], wedges[:a, : 2**a, : 2**a].mT, 1)
        columns = xp.concatenate([columns, new], axis=-1)
    return (columns * weights).real.sum(axis=(-2, -1))
