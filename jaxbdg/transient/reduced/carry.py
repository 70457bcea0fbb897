"""The step of the reduced method, which is made of matrix products alone.

At fixed angles and the usual potentials, the model is solved exactly: K becomes E K E† + F, with

    E = exp(-iAh),      F = ∫_0^h ds exp(-iAs) S exp(iA†s).

Both are interpolated to the mean angles of the step. What the potentials have beyond their usual values acts in two
*kicks* K -> U K U†, with U = exp(-i Σ impulse_c A_c), one before that and one after it. The second is merged with the
next step's first. If an angle jumps, the state stays as it is and the reference moves, so K takes up the difference.

All arrays are real, which CPUs and GPUs multiply several times faster. A Hermitian matrix is *folded* into Re + Im,
from which its transpose gives Re - Im. The trace of a product of two is then the sum of the products of their entries.
Any other matrix is the pair (Re, Im).
"""

from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from jaxbdg._util.arrays import AnyArray
from jaxbdg.transient.engine import Leg
from jaxbdg.transient.platforms import short_scan, when
from jaxbdg.transient.reduced.circle import Arcs

Pair: TypeAlias = Any  # the real and the imaginary part of an m x m matrix, as a tuple or along a first axis

GLIMPSE = 1e-5  # of a step: the angles at its ends are their means over so short a time
_NO_KICK = 1e-10  # a smaller impulse is the rounding of a constant potential


class ReducedEngine(eqx.Module):
    """What the shared programs need to know. All arrays depend on the model, and so come with the `Exponentials`."""

    observables: int = eqx.field(static=True)
    first_feedback = None

    def report(self, tile: int) -> tuple[int, int]:
        """The shape of what is read in one step."""
        return 1, self.observables


class Exponentials(eqx.Module):
    """A `Model` for one size of the step.

    Without an angle, E is diagonal. `skips_kicks` spares a CPU those that are 0, which would lose their derivatives.
    """

    half_step: Float[AnyArray, ""]
    propagators: Float[AnyArray, "points 2 m m"]  # E or, if it is diagonal, the factors E_i conj(E_j) on K
    sources: Float[AnyArray, "points sources m m"]  # F
    followed: Float[AnyArray, "points m m"] | None
    usual: Float[AnyArray, " potentials"]
    generators: Float[AnyArray, "potentials 2 m m"]  # -i A_c
    observables: Float[AnyArray, "points kinds observables m m"]  # and then their slopes by the impulses of a kick
    references: Float[AnyArray, "points observables"]
    arcs: Arcs
    skips_kicks: bool = eqx.field(static=True)

    def without_fits(self) -> None:
        """What `propagate.build` and `propagate.read` take of it."""


class Deviation(NamedTuple):
    """The carry. It also serves as its own seeds."""

    matrix: Float[AnyArray, "m m"]  # K, before the kick that is due
    due: Float[AnyArray, " potentials"]  # the impulses of that kick
    turns: Complex[AnyArray, " angles"]  # exp(iθ) at the end of the last step

    @property
    def feedback(self) -> None:
        return None

    def start(self, fits: Any, feedback: Any) -> tuple[tuple[()], "Deviation"]:
        return (), self

    def advance(
        self, leg: Leg, stepping: Exponentials, tile: tuple[()], is_sharded: bool
    ) -> tuple["Deviation", Complex[Array, "blocks steps 1 observables"]]:
        """The carry after a leg, and the observables at the end of each step.

        A row of the table holds exp(iθ) at the start of its step, in the mean and at the end, and then the potentials.
        """
        if len(leg.table) == 1:  # a loop would copy the tables
            carry, values = _take_block(self, jax.tree.map(lambda leaf: leaf[0], (stepping, leg)))
            return carry, values[None]
        return jax.lax.scan(_take_block, self, (stepping, leg))


def _take_block(carry: Deviation, block: tuple[Exponentials, Leg]) -> tuple[Deviation, Array]:
    """The steps of one block. One product interpolates all of them, and one reads them."""
    model, (table, _) = block
    arcs, half_step = model.arcs, model.half_step
    *turns, potentials = jnp.split(table, [len(arcs.nodes) * k for k in (1, 2, 3)], axis=1)
    first, mean, last = (each / abs(each) for each in turns)
    rates, ones = jnp.angle(last * first.conj()) / (2 * half_step * (1 - GLIMPSE)), jnp.ones((len(table), 1))
    impulses, weights = half_step * (potentials.real - model.usual[None]), arcs.weights(mean)
    strengths = weights[:, :, None] * jnp.hstack([ones, rates, potentials.real])[:, None]
    sources, turning = jnp.tensordot(strengths, model.sources, 2), None
    if model.followed is not None:
        jumps = arcs.weights(jnp.vstack([carry.turns[None], last[:-1]])) - arcs.weights(first)
        turning = jnp.tensordot(weights, model.propagators, 1), jnp.tensordot(jumps, model.followed, 1)

    def step(before: tuple[Array, Array], given: Any) -> tuple[tuple[Array, Array], Array]:
        (matrix, due), (source, impulse, turning) = before, given
        if turning is None:
            matrix, (real, imaginary) = _kicked(model, matrix, due + impulse), model.propagators[0]
            matrix = real * matrix + imaginary * matrix.T + source
        else:
            propagator, jump = turning
            if due.size:  # the jump comes after the kick that is due, so that is undone to first order
                real, imaginary = _product(_generator(model, -due), (jump, -jump.T))
                jump = jump + real - imaginary.T
            matrix = _sandwich(propagator, _kicked(model, matrix + jump, due + impulse)) + source
        return (matrix, impulse), matrix

    first_carry = jnp.asarray(carry.matrix), jnp.asarray(carry.due)
    (matrix, due), matrices = short_scan(step, first_carry, (sources, impulses, turning))
    traces = jnp.tensordot(matrices, model.observables, ((1, 2), (3, 4)))  # (steps, points, kinds, observables)
    at_points = model.references[None] + (traces * jnp.hstack([ones, impulses])[:, None, :, None]).sum(axis=2)
    values = (arcs.weights(last)[:, :, None] * at_points).sum(axis=1)
    return Deviation(matrix, due, last[-1]), values[:, None] + 0j


def _product(left: Pair, right: Pair) -> Pair:
    """A complex product, from three real ones."""
    real, imaginary = left[0] @ right[0], left[1] @ right[1]
    return real - imaginary, (left[0] + left[1]) @ (right[0] + right[1]) - real - imaginary


def _sandwich(outer: Pair, folded: Float[Array, "m m"]) -> Float[Array, "m m"]:
    """U K U† for a folded K. Since (1 - i) K is the pair (folded, -foldedᵀ), it is the real part of U (1 - i) K U†."""
    real, imaginary = _product(outer, (folded, -folded.T))
    return real @ outer[0].T + imaginary @ outer[1].T


def _generator(model: Exponentials, impulses: Float[Array, " potentials"]) -> Float[Array, "2 m m"]:
    """-i Σ impulse_c A_c."""
    return (impulses[:, None, None, None] * model.generators).sum(axis=0)


def _kicked(model: Exponentials, matrix: Float[Array, "m m"], impulses: Float[Array, " potentials"]) -> Array:
    """U K U†, with U from its series up to the fourth order."""

    def kicked() -> Array:
        generator, identity = _generator(model, impulses), jnp.eye(len(matrix))[None] * jnp.array([1, 0])[:, None, None]
        square = jnp.stack(_product(generator, generator))
        rest = jnp.stack(_product(square, identity / 2 + generator / 6 + square / 24))
        return _sandwich(identity + generator + rest, matrix)

    if not impulses.size:
        return matrix
    return when(abs(impulses).max() > _NO_KICK, kicked, matrix) if model.skips_kicks else kicked()
