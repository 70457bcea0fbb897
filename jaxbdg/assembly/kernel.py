"""The leads' poles under one time step: the matrices of `dynamics.memory`, and the first terms of its kernel κ."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex

from jaxbdg.dynamics.memory import Memory, Modes
from jaxbdg.dynamics.packed import pack, real_form
from jaxbdg.stationary.poles import Poles


class Kernel(NamedTuple):
    memory: Memory
    instant: Complex[np.ndarray, "M M"]
    echo: Complex[np.ndarray, "steps M M"]


def discretise(fits: Sequence[Poles], half_step: float, steps: int) -> Kernel:
    """For blocks of so many steps."""
    ports = sum(len(fit.constant) for fit in fits)
    leads, kernel, own = [], np.zeros((steps + 1, ports, ports), complex), slice(0)
    for fit in fits:
        damping = 1 / (1 + 1j * half_step * fit.poles)
        powers = (2 * damping - 1) ** np.arange(steps + 1)[:, None]
        intake = -2j * half_step * damping[:, None] * fit.absorb
        emit = fit.emit * damping * powers[:-1, None]
        absorb = powers[-2::-1, :, None] * intake
        leads.append(Modes(real_form(np.vstack(emit)), real_form(np.hstack(absorb)), pack(powers[-1][:, None])))
        own = slice(own.stop, own.stop + len(fit.constant))
        kernel[0, own, own], kernel[1:, own, own] = fit.constant + fit.emit @ intake / 2, emit @ intake
    return Kernel(Memory(tuple(leads)), kernel[0], kernel[1:])
