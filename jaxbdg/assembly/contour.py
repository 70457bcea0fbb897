"""The poles of the correlation under one time step: the rows of `dynamics.contour`.

With D = 1 / (1 + iδq) and λ = 2D - 1, a pole l r / (z - q) correlates the midpoints u of steps that lie j apart as

    C_j = l D² λ^(j-1) r  for j ≥ 1,      C_0 = l D r / 2 + h.c.
"""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Complex

from jaxbdg.arrays import dagger
from jaxbdg.assembly.kernel import Kernel
from jaxbdg.assembly.layout import Layout
from jaxbdg.dynamics.contour import ComplexRows
from jaxbdg.dynamics.engine import Stepping
from jaxbdg.dynamics.moments import View
from jaxbdg.dynamics.packed import pack, real_form
from jaxbdg.stationary.contour import Contour
from jaxbdg.stationary.poles import Poles


class _AtRest(NamedTuple):
    """A block of the undriven junction."""

    inputs: Complex[np.ndarray, "inputs steps*u"]  # from the midpoints of a stationary state
    matrix: Complex[np.ndarray, "inputs inputs"]
    amplitudes: Complex[np.ndarray, "steps amplitudes inputs"]


def assemble(
    layout: Layout, contour: Contour, half_step: float, kernel: Kernel, count: int
) -> tuple[ComplexRows, Stepping, np.ndarray]:
    """So many rows, filled up with empty ones. Also returns the total and the bound moments at rest."""
    system, readout, bound, steps = layout.system, layout.engine.readout, contour.bound, len(kernel.echo)
    size, ports = layout.size + layout.levels, len(system.contacts)
    contacts = np.pad(system.contacts[:, : system.center], [(0, 0), (0, layout.levels)])
    block = _at_rest(layout, contacts, half_step, kernel)
    # The continuum has no overlap with the bound states that are probed.
    placed = np.delete(np.eye(size + ports), np.s_[layout.size : size], axis=1)
    poles = _with_bound_states(layout, contour, placed, half_step).padded(count)

    damping = 1 / (1 + 1j * half_step * poles.poles)
    powers = (2 * damping - 1) ** np.arange(steps + 1)[:, None]
    emit, absorb = poles.emit * damping**2 * powers[:-1, None], powers[-2::-1, :, None] * poles.absorb
    equal = (poles.emit * damping) @ poles.absorb / 2 + 1j * poles.constant / (2 * half_step)
    later = emit @ poles.absorb
    gram = block.inputs @ _causal(np.concatenate([[equal], later[:-1]])) @ dagger(block.inputs)
    gram, inputs = gram + dagger(gram), block.inputs @ dagger(np.hstack(absorb))
    fade = np.concatenate([np.zeros((size, 2, 1)), *(lead.decay for lead in kernel.memory.leads)]).T * [[1], [-1]]
    gather = real_form(block.inputs @ np.vstack(emit))
    rows = ComplexRows(pack(powers[-1:].conj()), fade, pack(inputs), gather, pack(gram), real_form(block.matrix))

    # The readout adds what the fit and the midpoints miss of the equilibrium, which therefore stays exact.
    at_rest, amplitudes = layout.moments(bound)[0], np.vstack([placed[:size], contacts @ placed[:size], placed[size:]])
    at_rest[0] += readout.total(amplitudes, View(lambda one: one @ contour.at_rest, None, 1))
    view = View(lambda one: one @ gram, None, 1)
    seen = [[readout.total(one, view), readout.plain_sum(one @ inputs[:, : bound.rows], bound.filling)] for one in block.amplitudes]
    return rows, layout.stepping(bound, half_step, kernel, at_rest, at_rest - seen), at_rest


def _with_bound_states(layout: Layout, contour: Contour, placed: np.ndarray, half_step: float) -> Poles:
    """They come first, as poles on the real axis. Their residues are so split that each row is the state itself."""
    bound, fit, size = contour.bound, contour.correlation, layout.size + layout.levels
    states = np.delete(layout.amplitudes(bound, slice(None)), np.s_[size : size + len(layout.system.contacts)], axis=0)
    stretch = 1 + 1j * half_step * bound.states.energies
    levels = Poles(placed @ fit.constant @ placed.T, bound.states.energies, dagger(states / stretch), states * stretch.conj() * bound.weights)
    return levels.followed_by(fit.poles, fit.absorb @ placed.T, placed @ fit.emit)


def _at_rest(layout: Layout, contacts: np.ndarray, half_step: float, kernel: Kernel) -> _AtRest:
    """In NumPy, because it must be known while a program is traced."""
    probes, (steps, ports, _), size = layout.engine.center.probes, kernel.echo.shape, contacts.shape[1]
    hamiltonian = scipy.linalg.block_diag(layout.system.nambu.hamiltonian, np.diag([] if probes is None else probes.energies))
    on_center, on_fields = np.split(np.eye(size + ports), [size])
    first_state = on_center + 1j * half_step * (hamiltonian @ on_center + dagger(contacts) @ on_fields)
    echoes = _causal(np.concatenate([[kernel.instant], kernel.echo[:-1]]) @ contacts @ on_center)
    inputs = np.vstack([np.kron(np.eye(1, steps), first_state), np.kron(np.eye(steps), on_fields) - echoes])

    state, history = np.split(np.eye(size + steps * ports, dtype=complex), [size])
    history = history.reshape(steps, ports, size + steps * ports)
    inverse = np.linalg.inv(np.eye(size) + 1j * half_step * (hamiltonian + dagger(contacts) @ kernel.instant @ contacts))
    amplitudes = []
    for k in range(steps):
        center = inverse @ (state - 1j * half_step * dagger(contacts) @ history[k])
        state, contact = 2 * center - state, contacts @ center
        history[k + 1 :] += kernel.echo[: steps - k - 1] @ contact
        amplitudes.append(np.vstack([center, contact, history[k] + kernel.instant @ contact]))
    return _AtRest(inputs, np.vstack([state, *(one[size : size + ports] for one in amplitudes)]), np.array(amplitudes))


def _causal(terms: Complex[np.ndarray, "steps m n"]) -> Complex[np.ndarray, "steps*m steps*n"]:
    """The matrix with terms[j] on its j-th diagonal of blocks below the main one."""
    return sum(np.kron(np.eye(len(terms), k=-j), term) for j, term in enumerate(terms))
