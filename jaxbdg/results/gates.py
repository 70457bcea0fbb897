"""From the one-body propagator among some levels to the gate on their many-body states, and its fidelity.

Each upper level k stands for quasiparticles γ: those of both spins in the singlet form, and one in the general form. In
terms of them, the operator that fills a level is

    d†(upper k) = γ†_k↑,   d†(lower k) = γ_k↓      or      d†(upper k) = γ†_k,   d†(lower k) = γ_k.

A unitary propagator W is the gate G with G d†_m G† = Σ_n W_nm d†_n. That gives the operators G γ† G†, whose vacuum is
G |ground>, and with which the other states are filled.

A propagator that leaks is U = W P, with a unitary W and a positive P. It makes a mixture, which `fidelity` describes.
The gate is then that of W times |det U|^(1/2), which shortens it by what its states lose on average. In the general
form each quasiparticle is counted twice, and the power is 1/4.
"""

import functools
import itertools
from typing import Any

import numpy as np
from jaxtyping import Complex, Float

from jaxbdg._util.arrays import AnyArray, dagger, host_or_jit, namespace, repeat

MOST_MODES = 8  # quasiparticles, whose gate has 256 states
_ROUNDS = 16  # of the search for W. Each multiplies a small singular value by 3/2, so they reach down to 0.02.
_TIE = 1e-6  # of entries whose squares differ by a smaller fraction, the first counts as the largest
_LEAST = 1e-150  # keeps the roots, and their slopes, finite when all has leaked


def fock_states(modes: int) -> list[tuple[int, ...]]:
    """The filled modes of each state: the even states before the odd ones, and fewer quasiparticles before more."""
    counts = [*range(0, modes + 1, 2), *range(1, modes + 1, 2)]
    return [state for count in counts for state in itertools.combinations(range(modes), count)]


@functools.cache
def _creators(modes: int) -> Float[np.ndarray, "modes states states"]:
    """The matrix of each γ†. A state is the product of its γ† in ascending order, applied to the ground state."""
    places = {state: place for place, state in enumerate(fock_states(modes))}
    creators = np.zeros((modes, len(places), len(places)))
    for (state, place), mode in itertools.product(places.items(), range(modes)):
        if mode not in state:
            creators[mode, places[tuple(sorted((*state, mode)))], place] = (-1) ** sum(other < mode for other in state)
    return creators


def fillers(pairs: int, is_singlet: bool) -> Float[np.ndarray, "levels states states"]:
    """The matrix of each d†, for so many upper levels followed by their partners."""
    creators = _creators(pairs * (1 + is_singlet))
    up, down = (creators[::2], creators[1::2]) if is_singlet else (creators, creators)
    return np.concatenate([up, dagger(down)])


def many_body_gate(
    propagator: Complex[AnyArray, "*batch levels levels"], is_singlet: bool
) -> Complex[AnyArray, "*batch states states"]:
    """G, from U among some upper levels followed by their partners in the same order.

    Its global phase makes the largest entry of the first column real and positive.
    """
    return (_of_singlet if is_singlet else _of_general)(propagator)


def _gate(
    propagator: Complex[AnyArray, "*batch levels levels"], is_singlet: bool
) -> Complex[AnyArray, "*batch states states"]:
    """The same, in NumPy or in JAX. `turned` holds G γ† G† for each mode, where the two spins alternate."""
    xp, pairs = namespace(propagator), propagator.shape[-1] // 2
    moved = xp.einsum("...nm,nab->m...ab", _unitary_part(propagator), fillers(pairs, is_singlet))
    turned = list(moved[:pairs])
    if is_singlet:
        turned = [creator for both in zip(turned, dagger(moved[pairs:])) for creator in both]

    onto_vacuum = functools.reduce(xp.matmul, (dagger(creator) @ creator for creator in turned))
    weights = xp.einsum("...aa->...a", onto_vacuum).real
    is_large = weights >= (1 - _TIE) * weights.max(axis=-1, keepdims=True)
    is_largest = is_large & (xp.cumsum(1.0 * is_large, axis=-1) == 1)
    norm = xp.sqrt((weights * is_largest).sum(axis=-1, keepdims=True) + _LEAST)
    vacuum = onto_vacuum @ (is_largest / norm)[..., None]
    columns: dict[tuple[int, ...], AnyArray] = {(): vacuum}
    for state in sorted(fock_states(len(turned)), key=len)[1:]:
        columns[state] = turned[state[0]] @ columns[state[1:]]
    survival = (_squared_volume(propagator) + _LEAST) ** (1 / 4 if is_singlet else 1 / 8)
    return survival[..., None, None] * xp.concatenate([columns[state] for state in fock_states(len(turned))], axis=-1)


_of_singlet, _of_general = (host_or_jit(functools.partial(_gate, is_singlet=form)) for form in (True, False))


def _unitary_part(propagator: Complex[AnyArray, "*batch levels levels"]) -> Complex[AnyArray, "*batch levels levels"]:
    """W, by the iteration of Newton and Schulz. A singular value decomposition has no derivative at equal values."""

    def improved(matrix: AnyArray) -> tuple[AnyArray, float]:
        # As sums, since on a GPU each product of such small matrices would be a launch of its own.
        square = (matrix.conj()[..., None] * matrix[..., None, :]).sum(axis=-3)
        return (3 * matrix - (matrix[..., None] * square[..., None, :, :]).sum(axis=-2)) / 2, 0.0

    return repeat(improved, propagator, _ROUNDS, namespace(propagator))[0]


def _squared_volume(propagator: Complex[AnyArray, "*batch levels levels"]) -> Float[AnyArray, "*batch"]:
    """|det U|², as the product of the squared heights of each column over those before it (Gram and Schmidt).

    The library's determinant of a large stack could hang, as `_util/dense.py` explains.
    """
    volume: Any = 1.0
    rest = propagator
    for _ in range(propagator.shape[-1]):
        overlaps = (rest[..., :1].conj() * rest).sum(axis=-2, keepdims=True)
        square = overlaps[..., :1].real
        rest = rest[..., 1:] - rest[..., :1] * overlaps[..., 1:] / (square + (square == 0))
        volume = volume * square[..., 0, 0]
    return volume


def mean_fidelity(
    gate: Complex[AnyArray, "*batch states states"], target: Complex[AnyArray, "states states"]
) -> Float[AnyArray, "*batch"]:
    """The mean of |<ψ| T† G |ψ>|² over all pure states: (tr M†M + |tr M|²) / d(d + 1) with M = T† G."""
    states, trace = len(target), (target.conj() * gate).sum(axis=(-2, -1))
    return ((gate * gate.conj()).sum(axis=(-2, -1)) + trace * trace.conj()).real / (states * (states + 1))
