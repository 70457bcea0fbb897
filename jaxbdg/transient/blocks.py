"""Part one: the matrices of blocks of steps, which know nothing of the rows.

A block maps its inputs, the center and the history in each of its steps, to outputs of the same shape: the center
after it, and the contact amplitudes in each step. All rows see the same linear map, so it is found on a basis.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex

from jaxbdg.drive.entries import Factors
from jaxbdg.transient.engine import Engine, Stepping
from jaxbdg.transient.linalg import Vectors, apply
from jaxbdg.transient.platforms import short_scan
from jaxbdg.transient.step import Center, Midpoint

# From the center with the history below it, the self-consistent fields and a step's own data to the midpoint, the new
# fields and a report.
TakeStep = Callable[[Vectors, Any, Any], tuple[Midpoint, Any, Any]]


def over_steps(function: Callable[[Factors], Any], table: Complex[Array, "steps columns"]) -> Any:
    """For all steps of a block in one batch."""
    return jax.vmap(lambda drive: function(Factors(drive)))(table)


def block_matrix(
    engine: Engine, stepping: Stepping, table: Complex[Array, "steps columns"]
) -> tuple[Complex[Array, "inputs inputs"], Complex[Array, "steps amplitudes inputs"]]:
    """The map of one block, and the amplitudes of its midpoints on the basis."""
    center, ports, first = engine.center, engine.center.ports, Factors(jax.lax.stop_gradient(table[0]))

    def step_matrix(factors: Factors) -> Array:
        cayley = center.cayley(factors, stepping.half_step, stepping.instant, like=first)
        return center.on_basis(cayley, stepping.half_step, stepping.instant).amplitudes

    def take_step(inputs: Array, _: None, matrix: Array) -> tuple[Midpoint, None, Array]:
        amplitudes = apply(matrix, inputs)
        return Midpoint(*jnp.split(amplitudes, [len(inputs) - ports, len(inputs)])), None, amplitudes

    columns, steps = basis(center, len(table), table), over_steps(step_matrix, table)
    matrix, _, amplitudes = step_through(stepping, take_step, columns, None, steps, short_scan)
    return matrix, amplitudes


def basis(center: Center, steps: int, like: Array) -> Complex[Array, "inputs inputs"]:
    return jnp.eye(center.inputs(steps), dtype=like.dtype)


def step_through(
    stepping: Stepping,
    take_step: TakeStep,
    inputs: Vectors,
    fields: Any,
    steps: Any,
    scan: Callable[..., Any] = jax.lax.scan,
) -> tuple[Vectors, Any, Any]:
    """One block on any vectors: its outputs, the last fields, and the report of each step."""
    count, ports, _ = stepping.echo.shape
    size, echo = len(inputs) - count * ports, stepping.echo.reshape(count * ports, ports)

    def step(carry: tuple[Vectors, Any], own: Any) -> tuple[Any, Any]:
        """The history moves up by one step, so that its first entry is always the one that is due."""
        inputs, fields = carry
        midpoint, fields, report = take_step(inputs[: size + ports], fields, own)
        later = jnp.concatenate([inputs[size + ports :], jnp.zeros_like(midpoint.contact)])
        inputs = jnp.concatenate([2 * midpoint.state - inputs[:size], later + apply(echo, midpoint.contact)])
        return (inputs, fields), (midpoint.contact, report)

    (inputs, fields), (contacts, reports) = scan(step, (inputs, fields), steps)
    return jnp.concatenate([inputs[:size], contacts.reshape(count * ports, *inputs.shape[1:])]), fields, reports
