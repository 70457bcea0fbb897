"""The leads' memory as a carry of fixed size, advanced a block of steps at a time.

A self-energy Σ(z) = S + C (z - q)⁻¹ B is a set of damped modes h, which the amplitude b on the contact drives, and
which act back with the field y:

    i h' = q h + B b,      y = S b + C h.

Under the Cayley step of the size 2δ, with D = 1 / (1 + iδq), p = 2D - 1 and the midpoints b_m and y_m of step m,

    y_m = κ_0 b_m + C D h_m,      h_m+1 = p h_m - 2iδ D B b_m.

Within a block the modes are eliminated, which leaves y_m = Σ_j κ_j b_m-j + C D p^m h_0 with

    κ_0 = S - iδ C D B,      κ_j = -2iδ C D² p^(j-1) B.

So the modes are read once at the start of a block, and fed once at its end.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float

from jaxbdg._util.arrays import AnyArray, namespace
from jaxbdg.leads.poles import Poles
from jaxbdg.transient.linalg import Batch, apply, multiply, pack


class Modes(NamedTuple):
    """The N modes of one lead with m ports, over one block."""

    emit: Complex[AnyArray, "steps_m N"]  # C D p^j, for the steps j = 0, 1, ... of the block
    absorb: Complex[AnyArray, "N absorbed"]  # -2iδ p^(steps-1-j) D B
    decay: Complex[AnyArray, "N 1"]  # p^steps


class Memory(NamedTuple):
    """The modes of all leads, whose ports add up to M."""

    leads: tuple[Modes, ...]

    def recall(
        self, modes: Sequence[Batch], incoming: Float[AnyArray, "steps M 2 rows"]
    ) -> Float[AnyArray, "steps M 2 rows"]:
        """The history incoming_j + C D p^j h: the field in each step j that is not due to the block itself."""
        steps, _, *shape = incoming.shape
        fields = [apply(lead.emit, h).reshape(steps, -1, *shape) for lead, h in zip(self.leads, modes)]
        return incoming + jnp.concatenate(fields, axis=1) if fields else incoming

    def advance(self, modes: Sequence[Batch], contacts: Float[AnyArray, "steps M 2 rows"]) -> tuple[Batch, ...]:
        """Each lead's modes after a block with these amplitudes b_j: p^steps h - 2iδ Σ_j p^(steps-1-j) D B b_j."""
        advanced = []
        for lead, h in zip(self.leads, modes):
            contact, contacts = jnp.split(contacts, [len(lead.emit) // len(contacts)], axis=1)
            absorbed = apply(lead.absorb, contact.reshape(-1, *h.shape[1:]))
            advanced.append(multiply(pack(lead.decay), h) + absorbed)
        return tuple(advanced)


class MemoryKernel(NamedTuple):
    """The memory for one size of the step: between blocks, and within one."""

    leads: tuple[Modes, ...]
    instant: Complex[AnyArray, "M M"]  # κ_0
    echo: Complex[AnyArray, "steps M M"]  # κ_1, κ_2, ...


def cayley_factors(
    poles: Complex[np.ndarray, " N"], half_step: Float[AnyArray, ""], steps: int
) -> tuple[Complex[AnyArray, " N"], Complex[AnyArray, "powers N"]]:
    """D = 1 / (1 + iδq) for each pole q, and the powers from 0 to `steps` of its turn in one step, p = 2D - 1."""
    damping = 1 / (1 + 1j * half_step * poles)
    powers = [1 + 0 * damping]
    for _ in range(steps):
        powers.append(powers[-1] * (2 * damping - 1))
    return damping, namespace(half_step).stack(powers)


def memory_kernel(fits: Sequence[Poles], half_step: Float[AnyArray, ""], steps: int) -> MemoryKernel:
    """The matrices above for blocks of so many `steps`, from the fit of each lead. The half step δ may be traced."""
    xp, ports = namespace(half_step), sum(len(fit.constant) for fit in fits)
    leads, kernel, first = [], np.zeros((steps + 1, ports, ports), complex), 0
    for fit in fits:
        damping, powers = cayley_factors(fit.poles, half_step, steps)
        intake, size = -2j * half_step * damping[:, None] * fit.absorb, len(fit.constant)
        emit, absorb = fit.emit * damping * powers[:-1, None], powers[-2::-1, :, None] * intake
        emitting, absorbing = emit.reshape(steps * size, len(intake)), xp.hstack(list(absorb))
        leads.append(Modes(emitting, absorbing, powers[-1][:, None]))
        of_lead = xp.concatenate([(fit.constant + fit.emit @ intake / 2)[None], emit @ intake])
        kernel = kernel + xp.pad(of_lead, [(0, 0), *[(first, ports - first - size)] * 2])
        first += size
    return MemoryKernel(tuple(leads), kernel[0], kernel[1:])


def stationary_modes(
    fit: Poles,
    energies: Float[AnyArray, " rows"],
    contact: Complex[AnyArray, "m rows"],
    field: Complex[AnyArray, "m rows"],
    ends: Complex[AnyArray, "ends rows"],
) -> tuple[Complex[AnyArray, "N rows"], Complex[AnyArray, "m rows"]]:
    """The modes h = B b / (E - q) of stationary states in one lead, and their source s = y - S b - C h.

    That source makes a state exactly stationary, whatever error the fit has. The last poles are the lead's end states,
    whose amplitudes are given.
    """
    fitted = len(fit.poles) - len(ends)
    driven = fit.absorb[:fitted] @ contact / (energies[None] - fit.poles[:fitted, None])
    modes = namespace(driven, ends).concatenate([driven, ends])
    return modes, field - fit.constant @ contact - fit.emit @ modes
