"""The leads' poles under one time step: the matrices of `dynamics.memory`, and the first terms of its kernel κ."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex

from jaxbdg._util.arrays import AnyArray, namespace
from jaxbdg.leads.poles import Poles
from jaxbdg.transient.linalg import pack, real_form
from jaxbdg.transient.memory import Memory, Modes


class Kernel(NamedTuple):
    memory: Memory
    instant: Complex[AnyArray, "M M"]
    echo: Complex[AnyArray, "steps M M"]


def cayley_factors(
    poles: Complex[np.ndarray, " N"], half_step: AnyArray, steps: int
) -> tuple[Complex[AnyArray, " N"], Complex[AnyArray, "steps+1 N"]]:
    """D = 1 / (1 + iδq) for each pole q, and the powers from 0 to `steps` of its turn in one step, 2D - 1."""
    damping = 1 / (1 + 1j * half_step * poles)
    powers = [1 + 0 * damping]
    for _ in range(steps):
        powers.append(powers[-1] * (2 * damping - 1))
    return damping, namespace(half_step).stack(powers)


def discretise(fits: Sequence[Poles], half_step: AnyArray, steps: int) -> Kernel:
    """The leads' kernel κ for one block of so many Cayley steps, whose size may be traced.

    For Σ(z) = S + C (z - q)⁻¹ B, with D = 1 / (1 + iδq) and p = 2D - 1,

        κ_0 = S - iδ C D B,      κ_j = -2iδ C D² p^(j-1) B.
    """
    xp, ports = namespace(half_step), sum(len(fit.constant) for fit in fits)
    leads, kernel, first = [], np.zeros((steps + 1, ports, ports), complex), 0
    for fit in fits:
        damping, powers = cayley_factors(fit.poles, half_step, steps)
        intake, size = -2j * half_step * damping[:, None] * fit.absorb, len(fit.constant)
        emit, absorb = fit.emit * damping * powers[:-1, None], powers[-2::-1, :, None] * intake
        emitting, absorbing = emit.reshape(steps * size, -1), absorb.swapaxes(0, 1).reshape(-1, steps * size)
        leads.append(Modes(real_form(emitting), real_form(absorbing), pack(powers[-1][:, None])))
        own = xp.concatenate([(fit.constant + fit.emit @ intake / 2)[None], emit @ intake])
        kernel = kernel + xp.pad(own, [(0, 0), *[(first, ports - first - size)] * 2])
        first += size
    return Kernel(Memory(tuple(leads)), kernel[0], kernel[1:])
