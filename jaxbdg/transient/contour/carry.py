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
    gather: Inexact[AnyArray, "basis columns"]  # [P, L]
    push: Inexact[AnyArray, "size forces"]  # G
    stationary: Inexact[AnyArray, "basis rows_and_basis"]  # [R†, <g g†>]
    undriven: Complex[AnyArray, "basis basis"] | None = None  # the outputs at rest. Plain steps give those plus Φ.

    def in_parts(self) -> "Correlation":
        """The same with real matrices, if ξ and the forces are Majorana amplitudes."""
        xp, size, rows = namespace(self), len(self.push), len(self.turn)
        gather = _in_parts(xp.hstack([self.gather[:, :size].conj(), 1j * self.gather[:, size:]]))
        stationary = xp.hstack([_in_parts(self.stationary[:, :rows]), self.stationary[:, rows:].imag])
        return self._replace(gather=gather, push=_in_parts(self.push.T).T, stationary=stationary)

    def under(self, forces: Complex[AnyArray, "forces basis"]) -> tuple["Correlation", AnyArray | None]:
        """Itself and Φ as the products take it. Unless Φ has clearly fewer rows than columns, it goes into G."""
        forces = forces if self.undriven is None else forces - self.undriven
        forces = forces if jnp.iscomplexobj(self.push) else forces.real - forces.imag
        if len(forces) < _NARROWER * len(self.gather):
            return self, forces
        return self._replace(push=product(self.push, forces), undriven=None), None

    def turned(self, columns: Inexact[AnyArray, "..."]) -> Inexact[AnyArray, "..."]:
        """[A p†, B conj(λ)] for the columns [A, B]."""
        if not jnp.iscomplexobj(columns):
            parts = columns if columns.ndim > 2 else columns.reshape(len(columns), -1, 2)
            return _rotated(jnp.append(self.decay, self.turn), parts, -2).reshape(columns.shape)
        if self.decay.ndim == 1:
            return columns * jnp.append(self.decay.conj(), self.turn)[None]
        on_carry, on_rows = jnp.split(columns, [len(self.decay)], axis=1)
        return jnp.hstack([product(on_carry, dagger(self.decay)), on_rows * self.turn[None]])

    def decayed(self, columns: Inexact[AnyArray, "..."]) -> Inexact[AnyArray, "..."]:
        """p times the columns."""
        if not jnp.iscomplexobj(columns):
            return _rotated(self.decay, columns, 0)
        return self.decay[:, None] * columns if self.decay.ndim == 1 else product(self.decay, columns)


class _Entry(NamedTuple):
    """What enters a block."""

    columns: Inexact[AnyArray, "basis columns"]  # [<ξ X†> p†, P Y conj(λ) + R†], of which the second is ξ of the rows
    gram: Inexact[AnyArray, "basis basis"]  # <ξ ξ†>


class Deviations(NamedTuple):
    """The carry. It does not depend on the size of the steps, which may therefore change from block to block."""

    columns: Inexact[AnyArray, "..."]  # [K, Y], with the bound states first in Y. If real, parts follow each axis.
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
            parts = self.columns.ndim // 2
            rows = entry.columns[:, parts * len(self.columns) :]
            return jnp.hstack([entry.gram, rows[:, : parts * (built.tracked or 0)]])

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
            fed = jax.checkpoint(fed_block, prevent_cse=False, policy=policy)
            return jax.lax.scan(fed, self, (built.leg, stepping))
        block = jax.checkpoint(known_block, prevent_cse=False, policy=policy)
        carry, of_blocks = jax.lax.scan(block, self, jax.vmap(Correlation.under)(stepping.correlation, built.matrices))
        return carry, jax.tree.map(lambda array: checkpoint_name(array, KEPT), jax.vmap(_sums)(of_blocks))

    def _enter(self, correlation: Correlation) -> _Entry:
        """The products of the carry with P and L."""
        size, gather = len(correlation.push), correlation.gather
        columns, rows = self.columns.reshape(size, -1), gather.shape[1] - size
        of_carry, of_states = jnp.split(gather, [size], axis=1)
        states, stationary_gram = jnp.split(correlation.stationary, [rows], axis=1)
        crossed = product(of_states, _adjoint(columns[:, size:]))
        seen = product(of_carry, columns) + _widened(crossed, rows)  # [<ξ X†>, P Y]
        gram = product(seen, dagger(gather)) + stationary_gram
        columns = correlation.turned(seen) + jnp.pad(states, [(0, 0), (size, 0)])
        return _Entry(checkpoint_name(columns, KEPT), checkpoint_name(gram, KEPT))

    def _leave(self, entry: _Entry, correlation: Correlation, forces: AnyArray | None) -> "Deviations":
        """[K', Y'] after the block with this Φ."""
        push, (columns, gram), shape = correlation.push, entry, self.columns.shape
        if forces is not None:
            columns, gram = product(forces, columns), product(product(forces, gram), dagger(forces))
        half = _widened(product(gram / 2, dagger(push)), columns.shape[1] - len(push))
        gain = product(push, columns + half)  # [E, what Y gains]
        mirrored = _widened(_adjoint(gain[:, : len(gain)]).reshape(2 * shape[: len(shape) // 2]), len(correlation.turn))
        return Deviations(correlation.decayed(correlation.turned(self.columns)) + gain.reshape(shape) + mirrored)


def _widened(matrix: Inexact[AnyArray, "..."], rows: int) -> Inexact[Array, "..."]:
    """A term of the columns of K, with 0 for those of Y. Reverse mode makes a slice of that."""
    return jnp.pad(sliced_in_graph(matrix), [(0, rows * (axis == matrix.ndim // 2)) for axis in range(matrix.ndim)])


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


def _rotated(factors: Complex[AnyArray, " n"], parts: Float[AnyArray, "..."], axis: int) -> AnyArray:
    """The complex numbers along this axis, whose parts lie along the next, times these factors."""
    others, signs = np.delete(range(parts.ndim), [axis, axis + 1]).tolist(), np.array([[-1, 1]], parts.dtype)
    cosines, sines = (jnp.expand_dims(own, others) for own in (factors.real[:, None], signs * factors.imag[:, None]))
    return cosines * parts + sines * jnp.flip(parts, axis + 1)
