"""The poles of the correlation under one time step: the rows of `dynamics.contour`.

With D = 1 / (1 + iδq) and λ = 2D - 1, a pole l r / (z - q) correlates the midpoints u of steps that lie j apart as

    C_j = l D² λ^(j-1) r  for j ≥ 1,      C_0 = l D r / 2 + h.c.

Here u is the center, its overlaps with the bound states that are probed, and the leads' fields.
"""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Complex

from jaxbdg.arrays import dagger
from jaxbdg.assembly.kernel import Kernel
from jaxbdg.assembly.layout import Layout
from jaxbdg.dynamics.contour import ComplexRows, Stationary
from jaxbdg.dynamics.engine import Stepping
from jaxbdg.dynamics.moments import View
from jaxbdg.dynamics.packed import pack, real_form
from jaxbdg.stationary.contour import Contour, Start
from jaxbdg.stationary.poles import Poles


class _Undriven(NamedTuple):
    """The junction at rest, in NumPy, because its blocks must be known while a program is traced."""

    hamiltonian: Complex[np.ndarray, "size size"]
    contacts: Complex[np.ndarray, "M size"]
    pushes: Complex[np.ndarray, "size M"]  # how the fields act: V†, followed by their push on the probes
    half_step: float
    kernel: Kernel

    def to_inputs(self) -> Complex[np.ndarray, "inputs steps*u"]:
        """From the midpoints of a stationary state to its inputs: the state before the block, and the history."""
        (ports, size), kernel, steps = self.contacts.shape, self.kernel, len(self.kernel.echo)
        center, fields = np.split(np.eye(size + ports), [size])
        state = center + 1j * self.half_step * (self.hamiltonian @ center + self.pushes @ fields)
        echoes = np.concatenate([[kernel.instant], kernel.echo[:-1]]) @ self.contacts @ center
        return np.vstack([np.kron(np.eye(1, steps), state), np.kron(np.eye(steps), fields) - _causal(echoes)])

    def block(self) -> tuple[Complex[np.ndarray, "inputs inputs"], Complex[np.ndarray, "steps amplitudes inputs"]]:
        """What `dynamics.blocks` finds for it."""
        contacts, (ports, size), (_, instant, echo) = self.contacts, self.contacts.shape, self.kernel
        state, history = np.split(np.eye(size + len(echo) * ports, dtype=complex), [size])
        history = history.reshape(len(echo), ports, state.shape[1])
        embedded = self.hamiltonian + self.pushes @ instant @ contacts
        inverse, outputs, amplitudes = np.linalg.inv(np.eye(size) + 1j * self.half_step * embedded), [], []
        for k in range(len(echo)):
            center = inverse @ (state - 1j * self.half_step * self.pushes @ history[k])
            state, contact = 2 * center - state, contacts @ center
            history[k + 1 :] += echo[: len(echo) - k - 1] @ contact
            outputs.append(contact)
            amplitudes.append(np.vstack([center, contact, history[k] + instant @ contact]))
        return np.vstack([state, *outputs]), np.array(amplitudes)


def assemble(
    layout: Layout, contour: Contour, half_step: float, kernel: Kernel, count: int
) -> tuple[ComplexRows, Stepping, Complex[np.ndarray, "2 pairs"]]:
    """So many rows, filled up with empty ones. Also returns the total and the bound moments at rest."""
    undriven, bound = _undriven(layout, half_step, kernel), contour.bound
    ports, size = undriven.contacts.shape
    to_u = np.eye(size + ports)
    if layout.pieces is None:  # then the continuum has no overlaps
        to_u = np.delete(to_u, np.s_[layout.size : size], axis=1)
    poles = _after_bound_states(layout, contour, to_u, half_step).padded(count)
    turn, gather, states, gram = _between_blocks(poles, half_step, len(kernel.echo), undriven.to_inputs())

    matrix, amplitudes = undriven.block()
    fade = np.concatenate([np.zeros((size, 2, 1)), *(lead.decay for lead in kernel.memory.leads)]).T * [[1], [-1]]
    stationary = [Stationary(pack(inputs), pack(matrix @ inputs)) for inputs in (states, gram)]
    rows = ComplexRows(pack(turn[None]), fade, stationary[0], stationary[1], real_form(gather), real_form(matrix))

    # The readout adds what the fit and the midpoints miss of the equilibrium, which therefore stays exact.
    at_rest = layout.thermal_moments(bound, contour.at_rest)
    total, plain_sum = layout.engine.readout.total, layout.engine.readout.plain_sum
    seen = [[total(one, _view(gram)), plain_sum(one @ states[:, : bound.rows], bound.filling)] for one in amplitudes]
    stepping = layout.stepping(bound, half_step, kernel, at_rest, at_rest - seen)
    if contour.start is None:
        return rows, stepping, at_rest
    first = _first_gram(contour.start, kernel)
    return rows._replace(first=pack(first)), stepping, at_rest + layout.excess_moments(contour.start.excess)


def _first_gram(start: Start, kernel: Kernel) -> Complex[np.ndarray, "carry carry"]:
    excess, sizes = start.excess, (len(lead.decay) for lead in kernel.memory.leads)
    modes = (np.pad(own, [(0, 0), (0, size - own.shape[1])]) for own, size in zip(start.modes, sizes))
    deviations = np.hstack([excess.amplitudes, excess.overlaps, *modes]).T
    return deviations * excess.weights @ dagger(deviations)


def _undriven(layout: Layout, half_step: float, kernel: Kernel) -> _Undriven:
    system, probes = layout.system, layout.engine.center.probes
    hamiltonian = scipy.linalg.block_diag(system.nambu.hamiltonian, np.diag([] if probes is None else probes.energies))
    contacts = np.pad(system.contacts[:, : system.center], [(0, 0), (0, layout.levels)])
    pushes, center = dagger(contacts), slice(system.center)
    if (pieces := layout.pieces) is not None:
        on_center = pieces.bras @ system.nambu.hamiltonian - pieces.energies[:, None] * pieces.bras
        hamiltonian[system.center :, center] = on_center + pieces.fields @ contacts[:, center]
        pushes[system.center :] = pieces.bras @ pushes[center] - pieces.contacts
    return _Undriven(hamiltonian, contacts, pushes, half_step, kernel)


def _after_bound_states(layout: Layout, contour: Contour, to_u: np.ndarray, half_step: float) -> Poles:
    """They come first, as poles on the real axis. Their residues are so split that each row is the state itself."""
    bound, fit, size = contour.bound, contour.correlation, layout.size + layout.levels
    states = np.delete(layout.amplitudes(bound, slice(None)), np.s_[size : size + len(layout.system.contacts)], axis=0)
    damping = 1 / (1 + 1j * half_step * bound.states.energies)
    absorb, emit = dagger(states * damping), states * bound.weights / damping.conj()
    levels = Poles(to_u @ fit.constant @ to_u.T, bound.states.energies, absorb, emit)
    return levels.followed_by(fit.poles, fit.absorb @ to_u.T, to_u @ fit.emit)


def _between_blocks(poles: Poles, half_step: float, steps: int, to_inputs: np.ndarray) -> tuple[np.ndarray, ...]:
    """For the inputs g of blocks of so many steps: conj(λ), L and R† of their correlation, and <g g†>."""
    damping = 1 / (1 + 1j * half_step * poles.poles)
    powers = (2 * damping - 1) ** np.arange(steps + 1)[:, None]
    emit, absorb = poles.emit * damping**2 * powers[:-1, None], powers[-2::-1, :, None] * poles.absorb
    equal = (poles.emit * damping) @ poles.absorb / 2 + 1j * poles.constant / (2 * half_step)  # which is white noise
    half = to_inputs @ _causal(np.concatenate([[equal], emit[:-1] @ poles.absorb])) @ dagger(to_inputs)
    return powers[-1].conj(), to_inputs @ np.vstack(emit), to_inputs @ dagger(np.hstack(absorb)), half + dagger(half)


def _view(gram: np.ndarray) -> View:
    return View(weigh=lambda amplitudes: amplitudes @ gram, track=lambda amplitudes: amplitudes, first=np.ones(()))


def _causal(terms: Complex[np.ndarray, "steps m n"]) -> Complex[np.ndarray, "steps*m steps*n"]:
    """The matrix with terms[j] on its j-th diagonal of blocks below the main one."""
    steps, height, width = terms.shape
    lag = np.subtract.outer(np.arange(steps), np.arange(steps))
    return (terms[lag] * (lag >= 0)[..., None, None]).swapaxes(1, 2).reshape(steps * height, steps * width)
