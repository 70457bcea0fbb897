"""The poles of the correlation under one time step: the rows that `carry` propagates, and their `Correlation`.

With D = 1 / (1 + iδq) and λ = 2D - 1 for each step, a pole l r / (z - q) correlates the midpoints u of steps n > m as

    C_nm = l D_n λ_n-1 ⋯ λ_m+1 D_m r,      C_nn = l D_n r / 2 + h.c.

Here u is the center, its overlaps with the levels that are followed, and the leads' fields. Each step brings its own
factor, so blocks with steps of different sizes join as equal ones do. The stationary inputs g of a block are linear in
the u of its steps, which gives L, R and <g g†>.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
import scipy
from jaxtyping import Array, Complex, Float

from jaxbdg._util import dense
from jaxbdg._util.arrays import AnyArray, dagger, namespace, repeat
from jaxbdg.drive.moments import View
from jaxbdg.leads.poles import Poles
from jaxbdg.transient.contour.carry import Correlation, Deviations, Stationary
from jaxbdg.transient.contour.fit import Contour, FirstDeviation
from jaxbdg.transient.engine import Stepping
from jaxbdg.transient.layout import Layout
from jaxbdg.transient.linalg import pack, real_form
from jaxbdg.transient.memory import Kernel, cayley_factors, memory_kernel
from jaxbdg.transient.run.work import EngineRows

_KEPT_SIZES = 32  # of the step, whose matrices are kept. A jump that moves brings new ones in every call.


class _Undriven(NamedTuple):
    """The junction at rest. Its blocks are found apart from the engine, so that they cost a program nothing."""

    hamiltonian: Complex[np.ndarray, "size size"]
    contacts: Complex[np.ndarray, "M size"]
    pushes: Complex[np.ndarray, "size M"]  # how the fields act: V†, followed by their push on the probes

    def to_inputs(self, half_step: Float[AnyArray, ""], kernel: Kernel) -> Complex[AnyArray, "inputs steps_u"]:
        """The matrix from the midpoints u of a stationary state in each step to its inputs g.

        The state before the block is (1 + iδH) x + iδ V† y, and the history is y_m - Σ_j κ_j V x_m-j.
        """
        xp, (ports, size), steps = namespace(half_step), self.contacts.shape, len(kernel.echo)
        center, fields = np.split(np.eye(size + ports), [size])
        state = center + 1j * half_step * (self.hamiltonian @ center + self.pushes @ fields)
        echoes = xp.concatenate([kernel.instant[None], kernel.echo[:-1]]) @ (self.contacts @ center)
        later = (steps - 1) * (size + ports)
        return xp.vstack([xp.pad(state, [(0, 0), (0, later)]), np.kron(np.eye(steps), fields) - _causal(echoes)])

    def block(
        self, half_step: Float[AnyArray, ""], kernel: Kernel
    ) -> tuple[Complex[AnyArray, "inputs inputs"], Complex[AnyArray, "steps amplitudes inputs"]]:
        """M₀ and its Z_j: what `propagate.build` would find for a block without a drive."""
        xp, contacts, (ports, size) = namespace(half_step), self.contacts, self.contacts.shape
        instant, echo = kernel.instant, kernel.echo
        state, history = np.split(np.eye(size + len(echo) * ports, dtype=complex), [size])
        embedded = self.hamiltonian + self.pushes @ instant @ contacts
        inverse = dense.inverse(np.eye(size) + 1j * half_step * embedded)

        def step(carry: tuple[AnyArray, AnyArray]) -> tuple[tuple[AnyArray, AnyArray], AnyArray]:
            state, history = carry  # whose first entry is always the one that is due
            center = inverse @ (state - 1j * half_step * (self.pushes @ history[0]))
            contact = contacts @ center
            later = xp.concatenate([history[1:], 0 * history[:1]]) + echo @ contact
            return (2 * center - state, later), xp.vstack([center, contact, history[0] + instant @ contact])

        first = state, history.reshape(len(echo), ports, state.shape[1])
        (state, _), amplitudes = repeat(step, first, len(echo), xp)
        return xp.vstack([state, amplitudes[:, size : size + ports].reshape(-1, state.shape[1])]), amplitudes


class ComplexRows(EngineRows):
    """The rows of one fit of the continuum, for blocks of so many `steps` of any size.

    There are `count` rows and the given numbers of `modes` in each lead, both filled up with ones that do nothing.
    """

    def __init__(self, layout: Layout, contour: Contour, steps: int, count: int, modes: Sequence[int]) -> None:
        self._layout, self._bound, self._steps, self._undriven = layout, contour.bound, steps, _undriven(layout)
        self._fits = [fit.padded(size) for fit, size in zip(contour.fits, modes)]
        ports, size = self._undriven.contacts.shape
        to_u = np.eye(size + ports)  # from the amplitudes of the fitted correlation to u
        if layout.reader.pieces is None:  # then the continuum has no overlaps
            to_u = np.delete(to_u, np.s_[layout.reader.size : size], axis=1)
        self._poles = _after_bound_states(layout, contour, to_u).padded(count)
        self._thermal = layout.reader.thermal_moments(contour.bound, contour.at_rest)

        carry, start = size + sum(modes), contour.start
        gram = np.zeros((carry, carry), complex) if start is None else _first_gram(start, modes)
        self._first = Deviations(np.zeros((carry, 2, count)), pack(gram))
        excess = 0 if start is None else layout.reader.excess_moments(start.excess)
        super().__init__(tiles=1, modes=sum(modes), at_rest=self._thermal + excess)
        self._known_stepping = functools.lru_cache(_KEPT_SIZES)(self._stepping)

    def steppings(self, half_steps: Float[np.ndarray, " sizes"]) -> list[Stepping]:
        return list(map(self._known_stepping, half_steps.tolist()))

    def traced_steppings(self, half_steps: Float[Array, " sizes"]) -> Stepping:
        return jax.vmap(self._stepping)(half_steps)

    def seeds(self, tile: int) -> Deviations:
        return self._first

    def _stepping(self, half_step: Float[AnyArray, ""]) -> Stepping:
        """The stepping for one size of the step, which may be traced, with the `Correlation` that its blocks see."""
        xp, bound, readout = namespace(half_step), self._bound, self._layout.engine.readout
        kernel = memory_kernel(self._fits, half_step, self._steps)
        to_inputs = self._undriven.to_inputs(half_step, kernel)
        turn, gather, states, gram = _between_blocks(self._poles, half_step, self._steps, to_inputs)
        matrix, amplitudes = self._undriven.block(half_step, kernel)
        decays = [np.zeros((len(self._undriven.hamiltonian), 2, 1)), *(lead.decay for lead in kernel.memory.leads)]
        fade = xp.concatenate(decays).T * np.array([[1], [-1]])
        of_states, of_gram = (Stationary(pack(inputs), pack(matrix @ inputs)) for inputs in (states, gram))
        correlation = Correlation(pack(turn[None]), fade, of_states, of_gram, real_form(gather), real_form(matrix))

        # The readout adds what the fit and the midpoints miss of the equilibrium, which therefore stays exact.
        def seen(on_inputs: AnyArray) -> AnyArray:
            of_bound = readout.plain_sum(on_inputs @ states[:, : bound.count], bound.filling)
            return xp.stack([readout.total(on_inputs, _view(gram)), of_bound])

        offset = self._thermal - (np.stack(list(map(seen, amplitudes))) if xp is np else jax.vmap(seen)(amplitudes))
        return self._layout.stepping(bound, half_step, kernel, self.at_rest, offset)._replace(correlation=correlation)


def _first_gram(start: FirstDeviation, sizes: Sequence[int]) -> Complex[np.ndarray, "carry carry"]:
    """K at t = 0, for leads whose modes have been padded to these sizes."""
    excess = start.excess
    modes = (
        np.pad(amplitudes, [(0, 0), (0, size - amplitudes.shape[1])]) for amplitudes, size in zip(start.modes, sizes)
    )
    deviations = np.hstack([excess.amplitudes, excess.overlaps, *modes]).T
    return deviations * excess.weights @ dagger(deviations)


def _undriven(layout: Layout) -> _Undriven:
    """The junction at rest as dense matrices, with the equations of the followed levels below the center's."""
    system, probes = layout.system, layout.engine.center.probes
    hamiltonian = scipy.linalg.block_diag(system.nambu.hamiltonian, np.diag([] if probes is None else probes.energies))
    contacts = np.pad(system.contacts[:, : system.center], [(0, 0), (0, layout.reader.probes)])
    pushes, center = dagger(contacts), slice(system.center)
    if (pieces := layout.reader.pieces) is not None:
        on_center = pieces.bras @ system.nambu.hamiltonian - pieces.energies[:, None] * pieces.bras
        hamiltonian[system.center :, center] = on_center + pieces.fields @ contacts[:, center]
        pushes[system.center :] = pieces.bras @ pushes[center] - pieces.contacts
    return _Undriven(hamiltonian, contacts, pushes)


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
    poles: Poles, half_step: Float[AnyArray, ""], steps: int, to_inputs: Complex[AnyArray, "inputs steps_u"]
) -> tuple[AnyArray, ...]:
    """For the inputs g of a block of so many steps: conj(λ), L and R† of their correlation, and <g g†>."""
    xp, size = namespace(half_step), len(poles.constant)
    damping, powers = cayley_factors(poles.poles, half_step, steps)
    emit, absorb = poles.emit * (damping * powers[:-1, None]), (damping * powers[-2::-1])[:, :, None] * poles.absorb
    equal = emit[0] @ poles.absorb / 2 + 1j * poles.constant / (2 * half_step)  # which is white noise
    half = to_inputs @ _causal(xp.concatenate([equal[None], emit[:-1] @ absorb[-1]])) @ dagger(to_inputs)
    gather, states = emit.reshape(steps * size, -1), dagger(absorb).reshape(steps * size, -1)
    return powers[-1].conj(), to_inputs @ gather, to_inputs @ states, half + dagger(half)


def _view(gram: Complex[AnyArray, "inputs inputs"]) -> View:
    """The view of amplitudes on the basis of the inputs, for states whose inputs have this Gram matrix."""
    return View(weigh=lambda amplitudes: amplitudes @ gram, track=lambda amplitudes: amplitudes, first=np.ones(()))


def _causal(terms: Complex[AnyArray, "steps m n"]) -> Complex[AnyArray, "steps*m steps*n"]:
    """The matrix with terms[j] on its j-th diagonal of blocks below the main one."""
    steps, height, width = terms.shape
    lag = np.subtract.outer(np.arange(steps), np.arange(steps))
    return (terms[lag] * (lag >= 0)[..., None, None]).swapaxes(1, 2).reshape(steps * height, steps * width)
