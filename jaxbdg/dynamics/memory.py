"""The leads' memory as a carry of fixed size, advanced a block of steps at a time.

A self-energy constant + emit (E - poles)⁻¹ absorb is a set of damped modes h, with i h' = poles h + absorb b for the
amplitude b on the contact. They act back with the field y = constant b + emit h. Under the Cayley step, with
D = 1 / (1 + iδ poles) and p = 2D - 1, that is y^m = κ_0 b^m + emit D h^m and h^(m+1) = p h^m - 2iδ D absorb b^m.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Complex, Float

from jaxbdg.arrays import AnyArray
from jaxbdg.dynamics.packed import Batch, apply_real, multiply, pack, real_form
from jaxbdg.stationary.poles import Poles


class Modes(NamedTuple):
    """One lead over one block of steps."""

    readout: Float[AnyArray, "steps*m 2 N 2"]
    deposit: Float[AnyArray, "N 2 steps*m 2"]
    decay: Float[AnyArray, "N 2 1"]

    def recall(self, modes: Batch) -> Batch:
        """The field in each step of the block that is due to all earlier blocks."""
        return apply_real(self.readout, modes)

    def advance(self, modes: Batch, contact: Batch) -> Batch:
        return multiply(self.decay, modes) + apply_real(self.deposit, contact)


class Memory(NamedTuple):
    leads: tuple[Modes, ...]
    instant: Complex[AnyArray, "M M"]  # κ_0
    echo: Float[AnyArray, "steps steps*M 2 M 2"]  # what the contacts in one step add to the later fields of its block


def discretise(fits: Sequence[Poles], half_step: float, steps: int) -> Memory:
    leads, kernels = [], [np.zeros((steps, 0, 0), complex)]
    for fit in fits:
        damping = 1 / (1 + 1j * half_step * fit.poles)
        powers = (2 * damping - 1) ** np.arange(steps + 1)[:, None]
        intake = -2j * half_step * damping[:, None] * fit.absorb
        readout = fit.emit * damping * powers[:-1, None]
        deposit = powers[-2::-1, :, None] * intake
        leads.append(Modes(real_form(np.vstack(readout)), real_form(np.hstack(deposit)), pack(powers[-1][:, None])))
        kernels.append(np.concatenate([[fit.constant + fit.emit @ intake / 2], readout[:-1] @ intake]))
    kernel = np.array([scipy.linalg.block_diag(*parts) for parts in zip(*kernels)])
    lags = np.arange(steps) - np.arange(steps)[:, None]
    echo = np.where((lags > 0)[..., None, None], kernel[lags], 0)
    return Memory(tuple(leads), kernel[0], np.stack([real_form(np.vstack(one)) for one in echo]))
