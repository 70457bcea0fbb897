"""Part one: the matrices of blocks of steps, which know nothing of the rows.

A block maps its inputs, the center and the history in each of its steps, to outputs of the same shape: the center
after it, and the contact amplitudes in each step. All rows see the same linear map, so it is found on a basis.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex

from jaxbdg.dynamics.cayley import Cayley, Midpoint
from jaxbdg.dynamics.engine import Engine, Stepping
from jaxbdg.dynamics.entries import Factors
from jaxbdg.dynamics.packed import Batch, apply_real, pack, unpack

# From the center, the history, the self-consistent fields and a step's own data to the midpoint, new fields and a report.
TakeStep = Callable[[Batch, Batch, Any, Any], tuple[Midpoint, Any, Any]]


def factorise_steps(engine: Engine, stepping: Stepping, table: Complex[Array, "blocks steps columns"]) -> Cayley:
    """Those of all steps in one batch."""

    def factorise(drive: Array) -> Cayley:
        return engine.center.cayley(Factors(drive), stepping.half_step, stepping.instant)

    stack = jax.vmap(factorise)(table.reshape(-1, table.shape[-1]))
    return jax.tree.map(lambda one: one.reshape(*table.shape[:2], *one.shape[1:]), stack)


def block_matrix(engine: Engine, stepping: Stepping, steps: Cayley) -> tuple[Complex[Array, "inputs inputs"], Midpoint]:
    """The map of one block, and its midpoints on the basis."""

    def take_step(center: Batch, history: Batch, _: None, cayley: Cayley) -> tuple[Midpoint, None, Midpoint]:
        midpoint = engine.center.midpoint(cayley, stepping.half_step, stepping.instant, center, history)
        return midpoint, None, midpoint

    outputs, _, midpoints = step_through(stepping, take_step, basis(engine, stepping), None, steps)
    return unpack(outputs), midpoints


def basis(engine: Engine, stepping: Stepping) -> Batch:
    return pack(jnp.eye(engine.center.inputs(len(stepping.echo)), dtype=stepping.instant.dtype))


def step_through(
    stepping: Stepping, take_step: TakeStep, inputs: Batch, fields: Any, steps: Any
) -> tuple[Batch, Any, Any]:
    """One block on any batch: its outputs, the last fields, and the report of each step."""
    count, ports, shape = len(stepping.echo), len(stepping.instant), inputs.shape[1:]
    center, history = jnp.split(inputs, [len(inputs) - count * ports])

    def step(carry: tuple[Batch, Array, Any], now: tuple[Array, Array, Any]) -> tuple[Any, Any]:
        (center, history, fields), (k, echo, own) = carry, now
        midpoint, fields, report = take_step(center, history[k], fields, own)
        history += apply_real(echo, midpoint.contact).reshape(history.shape)
        return (2 * midpoint.state - center, history, fields), (midpoint.contact, report)

    first = center, history.reshape(count, ports, *shape), fields
    (center, _, fields), (contacts, reports) = jax.lax.scan(step, first, (jnp.arange(count), stepping.echo, steps))
    return jnp.concatenate([center, contacts.reshape(count * ports, *shape)]), fields, reports
