"""The poles of the correlation under one time step: the rows that `carry` propagates, and their `Correlation`.

With D = 1 / (1 + iδq) and λ = 2D - 1 for each step, a pole l r / (z - q) correlates the midpoints u of steps n > m as

    C_nm = l D_n λ_n-1 ⋯ λ_m+1 D_m r,      C_nn = l D_n r / 2 + h.c.

Here u is the center, its overlaps with the levels that are followed, and the leads' fields. Each step brings its own
factor, so blocks with steps of different sizes join as equal ones do. The basis ξ of a block is linear in the u that
its steps would have without the drive, which gives P, L, R and <g g†>.
"""

import functools
from typing import NamedTuple

import jax
import numpy as np
import scipy
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxbdg._util.arrays import AnyArray, dagger, namespace
from jaxbdg._util.machine import COMPLEX
from jaxbdg.drive.moments import View
from jaxbdg.leads.poles import Poles
from jaxbdg.system.nambu import majorana_basis
from jaxbdg.transient.contour.carry import Correlation, Deviations
from jaxbdg.transient.contour.eigenbasis import Eigenbasis, side_by_side
from jaxbdg.transient.contour.fit import Contour
from jaxbdg.transient.engine import Stepping
from jaxbdg.transient.grids.size import contour_columns
from jaxbdg.transient.kernel import FreeBlock
from jaxbdg.transient.layout import Layout
from jaxbdg.transient.memory import MemoryKernel, cayley_factors, memory_kernel
from jaxbdg.transient.rest import AtRest
from jaxbdg.transient.run.work import EngineRows

_KEPT_SIZES = 32  # of the step, whose matrices are kept. A jump that moves brings new ones in every call.
_KEPT_BYTES = 2**28  # for all of those
_BLOCKS = (1, 2, 4, 8)  # steps, which must divide those of a cell
_PASS, _LAUNCH = 15, 5e4  # in multiplications: the passes over one entry of the carry, and the calls of one block


class Basis(NamedTuple):
    """What ξ is made of. A block holds one such set for each `stride` of its steps.

    With a stride of 1 these are the amplitudes u that the drive and the observables need. Where those are many, it is
    cheaper to take the inputs of a longer stretch: the center before it, and the history in each of its steps. The
    stride bears on what becomes of the fits' small errors, so it depends on the junction alone. The block does not.
    """

    stride: int
    block: int  # the steps in a block that suit a CPU
    used: Bool[np.ndarray, "stride u"]  # the amplitudes on which a set depends
    size: int  # of one set

    @property
    def of_block(self) -> int:
        """The size of ξ in a CPU's block."""
        return self.size * self.block // self.stride

    @classmethod
    def cheapest(cls, layout: Layout) -> "Basis":
        """The one with the fewest multiplications in a step, for fits of the usual size.

        A damped overlap feels the noise of the leads in every step, and so does not follow from earlier inputs.
        """
        rest = layout.rest
        (ports, state), touched = rest.contacts.shape, rest.driven.shape[1]
        from_u = np.insert(np.eye(state + ports, dtype=bool), [state] * ports, False, axis=0)
        from_u[state : state + ports, :state] = rest.contacts != 0
        needed = from_u[np.concatenate([rest.watched, rest.orbitals, state + ports + rest.ports])].any(axis=0)
        bases = [cls(1, steps, needed[None], int(needed.sum())) for steps in _BLOCKS]
        for steps in () if layout.engine.center.has_damped_probes else _BLOCKS[1:]:
            used = np.vstack([np.ones_like(needed), *[from_u[state:].any(axis=0)] * (steps - 1)])
            bases.append(cls(steps, steps, used, state + steps * ports))
        if layout.engine.coupling is None:  # plain steps start from the inputs of a whole block
            return bases[-1]
        columns = contour_columns(layout.system)

        def cost(basis: Basis) -> float:
            size, forces, carry = basis.of_block, touched * basis.block, columns / 2
            of_block = columns * ((size + min(size, forces)) * (carry + size) + (size / 2 + _PASS) * carry) + _LAUNCH
            return of_block / basis.block + size * (touched * forces + len(rest.watched) * (size + forces) / 2)

        return min(bases, key=cost)

    def majoranas(self, rest: AtRest, leads: list[slice]) -> tuple[np.ndarray, np.ndarray]:
        """The matrices that make one set and the forces of one step real, for a state that is its own partner."""
        partners, (ports, state) = rest.partners(leads), rest.contacts.shape
        u = np.delete(np.arange(len(partners)), np.s_[state : state + ports])
        pieces = [u[self.used[0]]] if self.stride == 1 else [u[:state], *[u[state:]] * self.stride]
        of_set = scipy.linalg.block_diag(*(partners[np.ix_(own, own)] for own in pieces))
        touched = np.append(rest.orbitals, state + ports + rest.ports)
        return majorana_basis(of_set), majorana_basis(-partners[np.ix_(touched, touched)])

    def matrices(
        self, rest: AtRest, half_step: Float[AnyArray, ""], kernel: MemoryKernel, block: FreeBlock, unitary: np.ndarray
    ) -> tuple[Complex[AnyArray, "basis used"], FreeBlock]:
        """The matrix from the `used` amplitudes of all steps to ξ, and the `block` of `rest` on that basis.

        Each set is multiplied by the `unitary`.
        """
        xp, sets = namespace(half_step), np.eye(len(kernel.echo) // self.stride)
        to_inputs = rest.to_inputs(half_step, kernel, self.stride)[:, self.used.ravel()]

        def rebased(matrices: AnyArray) -> AnyArray:
            first = matrices[: self.stride, :, : len(to_inputs)].reshape(-1, len(to_inputs))
            on_basis = xp.kron(sets, (first @ to_inputs if self.stride == 1 else first) @ dagger(unitary))
            on_basis = on_basis.reshape(*matrices.shape[:2], len(sets) * self.size)
            return xp.concatenate([on_basis, matrices[..., block.basis :]], axis=2)

        touched, amplitudes = rebased(block.touched), rebased(block.amplitudes[:, rest.watched])
        to_basis = xp.kron(sets, unitary if self.stride == 1 else unitary @ to_inputs)
        return to_basis, block._replace(touched=touched, amplitudes=amplitudes, outputs=None)


class ComplexRows(EngineRows):
    """The rows of one fit of the continuum, for blocks of so many `steps` of any size.

    There are `count` rows and so many `modes` of all leads, both filled up with ones that do nothing.
    """

    def __init__(
        self, layout: Layout, contour: Contour, eigenbasis: Eigenbasis, basis: Basis, steps: int, count: int, modes: int
    ) -> None:
        self._layout, self._bound, self._basis, self._steps = layout, contour.bound, basis, steps
        self._leads, rest = side_by_side(contour.fits), layout.rest
        ports, state = rest.contacts.shape
        self._eigenbasis = eigenbasis.padded(state + modes)
        to_u = np.eye(state + ports)  # from the amplitudes of the fitted correlation to u
        if layout.reader.pieces is None:  # then the continuum has no overlaps
            to_u = np.delete(to_u, np.s_[layout.reader.size : state], axis=1)
        self._poles = _after_bound_states(layout, contour, to_u).padded(count)
        self._thermal = layout.reader.thermal_moments(contour.bound, contour.at_rest)

        size, at_rest = len(self._eigenbasis.bras), self._thermal
        columns = size + count
        first = np.zeros((size, columns), complex) if eigenbasis.parts == 1 else np.zeros((size, 2, columns, 2))
        if contour.start is not None:
            excess = contour.start.excess
            deviations = self._eigenbasis.bras @ np.hstack([excess.amplitudes, excess.overlaps, *contour.start.modes]).T
            first[:, :size] = deviations * excess.weights @ dagger(deviations)
            at_rest = at_rest + layout.reader.excess_moments(excess)
        super().__init__(tiles=1, modes=modes, at_rest=at_rest)
        self._first = Deviations(first)
        each = COMPLEX * basis.size * (steps // basis.stride) * (3 * columns + 2 * steps * len(rest.watched))
        self._known_stepping = functools.lru_cache(min(_KEPT_SIZES, _KEPT_BYTES // each))(self._stepping)

    def steppings(self, half_steps: Float[np.ndarray, " sizes"]) -> list[Stepping]:
        return list(map(self._known_stepping, half_steps.tolist()))

    def traced_steppings(self, half_steps: Float[Array, " sizes"]) -> Stepping:
        return jax.vmap(self._stepping)(half_steps)

    def seeds(self, tile: int) -> Deviations:
        return self._first

    def _stepping(self, half_step: Float[AnyArray, ""]) -> Stepping:
        """The stepping for one size of the step, which may be traced, with the `Correlation` that its blocks see."""
        xp, rest, steps = namespace(half_step), self._layout.rest, self._steps
        energies, kets, bras, parts = self._eigenbasis
        kernel = memory_kernel([self._leads], half_step, steps)
        ((emit, absorb, fade),), (ports, state) = kernel.leads, rest.contacts.shape
        on_inputs = rest.block(half_step, kernel)
        assert on_inputs.outputs is not None
        of_inputs, of_forces = xp.split(on_inputs.outputs, [on_inputs.basis], axis=1)
        recall = xp.vstack([kets[:state], emit @ kets[state:]])  # from X to the inputs
        feed = xp.hstack([bras[:, :state], bras[:, state:] @ absorb])  # from the outputs to X
        if energies is None:
            decay = bras[:, state:] @ (fade * kets[state:]) + feed @ of_inputs @ recall
        else:
            decay = cayley_factors(energies, half_step, steps)[1][-1]

        of_set = np.eye(self._basis.size, dtype=complex)
        if parts > 1:
            of_set, of_step = self._basis.majoranas(rest, self._layout.system.ports)
            of_forces = of_forces @ np.kron(np.eye(steps), dagger(of_step))
        to_basis, block = self._basis.matrices(rest, half_step, kernel, on_inputs, of_set)
        step, amplitude = np.tile(self._basis.used, (steps // self._basis.stride, 1)).nonzero()
        used = on_inputs.amplitudes[step, amplitude + ports * (amplitude >= state), : on_inputs.basis]
        turn, gather, states, half = _between_blocks(self._poles, half_step, steps, step, amplitude)
        states, half = to_basis @ states, to_basis @ half @ dagger(to_basis)
        gather, gram = xp.hstack([to_basis @ used @ recall, to_basis @ gather]), half + dagger(half)
        correlation = Correlation(decay, turn, gather, feed @ of_forces, xp.hstack([states, gram]))

        # The readout adds what the fit and the midpoints miss of the equilibrium, which therefore stays exact.
        def seen(on_basis: AnyArray) -> AnyArray:
            of_bound = rest.readout.plain_sum(on_basis @ states[:, : self._bound.count], self._bound.filling)
            return xp.stack([rest.readout.total(on_basis, _view(gram)), of_bound])

        undriven = block.amplitudes[..., : block.basis]
        offset = self._thermal - (np.stack(list(map(seen, undriven))) if xp is np else jax.vmap(seen)(undriven))
        stepping = self._layout.stepping(self._bound, half_step, kernel, self.at_rest, offset)
        if self._layout.engine.coupling is None:  # then the forces are what the drive adds to the outputs
            return stepping._replace(correlation=correlation._replace(push=feed, undriven=of_inputs))
        return stepping._replace(free=block, correlation=correlation.in_parts() if parts > 1 else correlation)


def _after_bound_states(layout: Layout, contour: Contour, to_u: Float[np.ndarray, "u n"]) -> Poles:
    """The poles of the correlation on the amplitudes u, after the bound states as poles on the real axis.

    The residues of those are so split that each row is the state itself.
    """
    bound, fit, size = contour.bound, contour.correlation, layout.reader.size + layout.reader.probes
    contacts = np.s_[size : size + len(layout.system.contacts)]  # which are no part of u
    states = np.delete(layout.reader.amplitudes(bound, slice(None)), contacts, axis=0)
    levels = Poles(to_u @ fit.constant @ to_u.T, bound.states.energies, dagger(states), states * bound.weights)
    return levels.followed_by(fit.poles, fit.absorb @ to_u.T, to_u @ fit.emit)


def _between_blocks(
    poles: Poles,
    half_step: Float[AnyArray, ""],
    steps: int,
    step: Int[np.ndarray, " used"],
    amplitude: Int[np.ndarray, " used"],
) -> tuple[AnyArray, ...]:
    """conj(λ), L and R† for some amplitudes u in some steps of a block, and the C of their <u u†> = C + C†."""
    xp, lag = namespace(half_step), np.subtract.outer(step, step)
    damping, powers = cayley_factors(poles.poles, half_step, steps)
    distinct, place = np.unique(amplitude, return_inverse=True)
    emit, absorb = poles.emit[distinct] * (damping * powers[:-1, None]), poles.absorb[:, distinct]
    equal = emit[0] @ absorb / 2 + 1j * poles.constant[np.ix_(distinct, distinct)] / (2 * half_step)  # white noise
    by_lag = xp.concatenate([equal[None], emit[:-1] @ (damping[:, None] * absorb)])
    states = (damping * powers[steps - 1 - step] * absorb.T[place]).conj()
    return powers[-1].conj(), emit[step, place], states, by_lag[lag, place[:, None], place] * (lag >= 0)


def _view(gram: Complex[AnyArray, "basis basis"]) -> View:
    """The view of amplitudes on the basis, for states that have this Gram matrix on it."""
    return View(weigh=lambda amplitudes: amplitudes @ gram, track=lambda amplitudes: amplitudes, first=np.ones(()))
