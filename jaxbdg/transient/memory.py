"""The leads' memory as a carry of fixed size, advanced a block of steps at a time.

A self-energy constant + emit (E - poles)⁻¹ absorb is a set of damped modes h, with i h' = poles h + absorb b for the
amplitude b on the contact. They act back with the field y = constant b + emit h. Under the Cayley step, with
D = 1 / (1 + iδ poles) and p = 2D - 1, that is y^m = κ_0 b^m + emit D h^m and h^(m+1) = p h^m - 2iδ D absorb b^m.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxbdg._util.arrays import AnyArray
from jaxbdg.transient.linalg import Batch, apply_real, multiply


class Modes(NamedTuple):
    """One lead over one block of steps."""

    emit: Float[AnyArray, "steps*m 2 N 2"]
    absorb: Float[AnyArray, "N 2 steps*m 2"]
    decay: Float[AnyArray, "N 2 1"]


class Memory(NamedTuple):
    leads: tuple[Modes, ...]

    @property
    def size(self) -> int:
        return sum(len(lead.decay) for lead in self.leads)

    def recall(
        self, modes: tuple[Batch, ...], incoming: Float[Array, "steps M 2 rows"], apply: Callable = apply_real
    ) -> Array:
        """The history: the field in each step of a block that is due to the incoming wave and to earlier blocks."""
        steps, _, *shape = incoming.shape
        fields = [apply(lead.emit, own).reshape(steps, -1, *shape) for lead, own in zip(self.leads, modes)]
        return incoming + jnp.concatenate(fields, axis=1) if fields else incoming

    def advance(self, modes: tuple[Batch, ...], contacts: Float[Array, "steps M 2 rows"]) -> tuple[Batch, ...]:
        advanced = []
        for lead, own in zip(self.leads, modes):
            contact, contacts = jnp.split(contacts, [len(lead.emit) // len(contacts)], axis=1)
            absorbed = apply_real(lead.absorb, contact.reshape(-1, *own.shape[1:]))
            advanced.append(multiply(lead.decay, own) + absorbed)
        return tuple(advanced)
