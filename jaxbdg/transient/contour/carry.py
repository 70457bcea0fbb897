"""The scan of the contour method, in which a few rows and one Gram matrix stand for all states.

Write each state as its stationary self plus a deviation X, which starts at 0. X lives on the center and the leads'
modes, in the basis that diagonalises them together at rest. The `kernel` finds the forces of a block as f = Φ ξ. With
g the stationary part of ξ,

    ξ = P X + g,      X' = p X + G Φ ξ,

where p is diagonal. Observables need <ξ ξ†>, where <...> sums over the occupied states. That takes K = <X X†> and
<X g†>. The second seems to need every state. But g is correlated between blocks j apart as a sum of a few exponentials,
L λ^(j-1) R, so that

    <X g†> = Y L†,      Y' = p Y conj(λ) + G Φ (P Y conj(λ) + R†).

This is the equation of X itself. Each column of Y is the deviation of one state at a complex energy, which has the
stationary part R† and is seen from the frame that turns with it. These are the rows of this method. With them

    <ξ X†> = P K + L Y†,      <ξ ξ†> = <ξ X†> P† + P Y L† + <g g†>,
    K' = p K p† + E + E†,      E = G Φ (<ξ X†> p† + <ξ ξ†> Φ† G† / 2).

No product has the size of X on all three sides, so a step costs the square of that size.

In the general form, particle-hole symmetry makes P, G and Φ real in a basis of Majorana amplitudes, and observables
need only the imaginary parts of K and <ξ ξ†>. The same equations then hold for real matrices, at a third of the cost.
A pair of eigenstates, or a row, has two real *parts*, which p or λ rotates. The adjoint of K, Y or E gains a sign.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Complex, Float, Inexact

from jaxbdg._util.arrays import AnyArray, dagger, namespace
from jaxbdg.transient.engine import Leg, Stepping
from jaxbdg.transient.feedback import FeedbackState
from jaxbdg.transient.linalg import pack, product
from jaxbdg.transient.platforms import sliced_in_graph
from jaxbdg.transient.propagate import KEPT, MajoranaSums, Products, SingleSteps, Sums
from jaxbdg.transient.stepwise import forces_with_feedback

_NARROWER = 0.8  # of the basis: with fewer forces than that, it pays to find them before they act on X


class Correlation(NamedTuple):
    """The deviations and the stationary states as one block sees them, which depends on the size of its steps."""

    decay: Complex[AnyArray, "..."]  # p: its diagonal, or all of it if the junction has no good basis of eigenstates
    turn: Complex[AnyArray, " rows"]  # conj(λ)
    of_carry: Inexact[AnyArray, "basis size"]  # P
    of_states: Inexact[AnyArray, "basis columns"]  # L
    push: Inexact[AnyArray, "size forces"]  # G
    states: Inexact[AnyArray, "basis columns"]  # R†
    gram: Inexact[AnyArray, "basis basis"]  # <g g†>
    undriven: Complex[AnyArray, "basis basis"] | None = None  # the outputs at rest. Plain steps give those plus Φ.

    def in_parts(self) -> "Correlation":
        """The same with real matrices, if ξ and the forces are Majorana amplitudes."""
        matrices = self.of_carry.conj(), 1j * self.of_states, self.push.T, self.states
        of_carry, of_states, push, states = map(_in_parts, matrices)
        return Correlation(self.decay, self.turn, of_carry, of_states, push.T, states, self.gram.imag)

    def under(self, forces: Complex[AnyArray, "forces basis"]) -> tuple["Correlation", AnyArray | None]:
        """Itself and Φ as the products take it. Unless Φ has clearly fewer rows than columns, it goes into G."""
        forces = forces if self.undriven is None else forces - self.undriven
        forces = forces if jnp.iscomplexobj(self.push) else forces.real - forces.imag
        if len(forces) < _NARROWER * len(self.gram):
            return self, forces
        return self._replace(push=product(self.push, forces), undriven=None), None


class _Entry(NamedTuple):
    """What enters a block."""

    crossed: Inexact[AnyArray, "basis size"]  # <ξ X†> p†
    rows: Inexact[AnyArray, "basis columns"]  # P Y conj(λ) + R†, which is ξ of the rows
    gram: Inexact[AnyArray, "basis basis"]  # <ξ ξ†>


class Deviations(NamedTuple):
    """The carry. It does not depend on the size of the steps, which may therefore change from block to block.

    Real arrays have an axis of 2 after each of their two axes, for the parts of an eigenstate or a row.
    """

    gram: Inexact[AnyArray, "..."]  # K
    rows: Inexact[AnyArray, "..."]  # Y, with the bound states first
    feedback: FeedbackState | None = None

    def start(self, _: object, feedback: FeedbackState | None) -> tuple[tuple[()], "Deviations"]:
        """The carry is its own seed. It has no tile, because all that stays the same is part of the stepping."""
        return (), self._replace(feedback=feedback)

    def advance(
        self, built: Products | SingleSteps, stepping: Stepping, *unused: object
    ) -> tuple["Deviations", Sums | Array]:
        """The carry after one leg, and the `Sums` of each block or, with feedback, the observables of its steps."""

        def seen(entry: _Entry) -> Array:
            """All that is read of a block, as one array: <ξ ξ†>, and beside it the ξ of the leading rows."""
            return jnp.hstack([entry.gram, entry.rows[:, : (built.tracked or 0) * self.rows.ndim // 2]])

        def known_block(carry: Deviations, given: tuple[Correlation, Array | None]) -> tuple[Deviations, Array]:
            correlation, forces = sliced_in_graph(given)
            entry = carry._enter(correlation)
            return carry._leave(entry, correlation, forces), sliced_in_graph(seen(entry))

        def fed_block(carry: Deviations, given: tuple[Leg, Stepping]) -> tuple[Deviations, Array]:
            """What enters a block does not depend on its forces, and so can tell the feedback what those are."""
            leg, own = sliced_in_graph(given)
            assert isinstance(built, SingleSteps)
            entry = carry._enter(own.correlation)
            view = _sums(seen(entry)).view()
            forces, feedback, values = forces_with_feedback(built.engine, own, view, carry.feedback, leg)
            return carry._leave(entry, *own.correlation.under(forces))._replace(feedback=feedback), values

        # The reverse pass reads each block's constants where they are, and stores no copies of them.
        policy = jax.checkpoint_policies.save_only_these_names(KEPT)
        if isinstance(built, SingleSteps):
            return jax.lax.scan(
                jax.checkpoint(fed_block, prevent_cse=False, policy=policy),
                self,
                (built.leg, stepping),
            )
        block = jax.checkpoint(known_block, prevent_cse=False, policy=policy)
        carry, of_blocks = jax.lax.scan(block, self, jax.vmap(Correlation.under)(stepping.correlation, built.matrices))
        return carry, jax.tree.map(lambda array: checkpoint_name(array, KEPT), jax.vmap(_sums)(of_blocks))

    def _enter(self, correlation: Correlation) -> _Entry:
        """The products of the carry with P and L."""
        decay, turn, of_carry, of_states, push, states, stationary, _ = correlation
        gram, rows = self.gram.reshape(len(push), -1), self.rows.reshape(len(push), -1)
        crossed, rows = product(of_carry, gram) + product(of_states, _adjoint(rows)), product(of_carry, rows)
        gram = product(jnp.hstack([crossed, rows]), dagger(jnp.hstack([of_carry, of_states]))) + stationary
        entry = _Entry(_turned(crossed, decay, is_adjoint=True), _turned(rows, turn) + states, gram)
        return jax.tree.map(lambda array: checkpoint_name(array, KEPT), entry)

    def _leave(self, entry: _Entry, correlation: Correlation, forces: AnyArray | None) -> "Deviations":
        """K' and Y' after the block with this Φ."""
        (decay, turn, *_), push, (crossed, rows, gram) = correlation, correlation.push, entry
        if forces is not None:
            crossed, rows, gram = (product(forces, matrix) for matrix in entry)
            gram = product(gram, dagger(forces))
        gain = product(push, crossed + product(gram, dagger(push) / 2))  # E
        return Deviations(
            _decayed(decay, _turned(self.gram, decay, is_adjoint=True))
            + (gain + _adjoint(gain)).reshape(self.gram.shape),
            _decayed(decay, _turned(self.rows, turn)) + product(push, rows).reshape(self.rows.shape),
        )


def _sums(seen: Inexact[Array, "basis columns"]) -> Sums:
    """The `Sums` of a block from its <ξ ξ†>, which has the ξ of the leading rows beside it."""
    gram, tracked = jnp.split(seen, [len(seen)], axis=1)
    if jnp.iscomplexobj(seen):
        return Sums(gram.real + gram.imag, pack(tracked), jnp.ones((), gram.real.dtype))
    return MajoranaSums(gram, tracked.reshape(len(seen), -1, 2).swapaxes(1, 2), jnp.ones((), gram.dtype))


def _adjoint(sums: Inexact[AnyArray, "m n"]) -> Inexact[AnyArray, "n m"]:
    """That of complex sums over the states, or of their imaginary parts."""
    return dagger(sums) if jnp.iscomplexobj(sums) else -sums.T


def _in_parts(matrix: Complex[AnyArray, "m n"]) -> Float[AnyArray, "m 2*n"]:
    """Each column as its real part, followed by its imaginary part."""
    return namespace(matrix).stack([matrix.real, matrix.imag], axis=2).reshape(len(matrix), -1)


def _turned(columns: Inexact[AnyArray, "..."], factors: Complex[AnyArray, "..."], is_adjoint: bool = False) -> AnyArray:
    """The columns times these factors, or with `is_adjoint` the columns <... X†> when X is multiplied by them."""
    if not jnp.iscomplexobj(columns):
        return _rotated(factors, columns if columns.ndim > 2 else columns.reshape(len(columns), -1, 2), -2).reshape(
            columns.shape
        )
    factors = factors.conj() if is_adjoint else factors
    return columns * factors[None] if factors.ndim == 1 else product(columns, factors.T)


def _decayed(decay: Complex[AnyArray, "..."], columns: Inexact[AnyArray, "..."]) -> AnyArray:
    """p times the columns."""
    if not jnp.iscomplexobj(columns):
        return _rotated(decay, columns, 0)
    return decay[:, None] * columns if decay.ndim == 1 else product(decay, columns)


def _rotated(factors: Complex[AnyArray, " n"], parts: Float[AnyArray, "..."], axis: int) -> AnyArray:
    """The complex numbers along this axis, whose parts lie along the next, times these factors."""
    others, signs = np.delete(range(parts.ndim), [axis, axis + 1]).tolist(), np.array([[-1, 1]], parts.dtype)
    cosines, sines = (jnp.expand_dims(own, others) for own in (factors.real[:, None], signs * factors.imag[:, None]))
    return cosines * parts + sines * jnp.flip(parts, axis + 1)
