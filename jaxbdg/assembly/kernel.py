"""The leads' poles under one time step: the matrices of `dynamics.memory`, and the first terms of its kernel κ."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy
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
    leads, kernels = [], [np.zeros((steps + 1, 0, 0), complex)]
    for fit in fits:
        damping = 1 / (1 + 1j * half_step * fit.poles)
        powers = (2 * damping - 1) ** np.arange(steps + 1)[:, None]
        intake = -2j * half_step * damping[:, None] * fit.absorb
        emit = fit.emit * damping * powers[:-1, None]
        absorb = powers[-2::-1, :, None] * intake
        leads.append(Modes(real_form(np.vstack(emit)), real_form(np.hstack(absorb)), pack(powers[-1][:, None])))
        kernels.append(np.concatenate([[fit.constant + fit.emit @ intake / 2], emit @ intake]))
    kernel = np.array([scipy.linalg.block_diag(*parts) for parts in zip(*kernels)])
    return Kernel(Memory(tuple(leads)), kernel[0], kernel[1:])
