"""A block that is taken step by step, because its matrices are too large or depend on its own observables."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex

from jaxbdg._util.arrays import AnyArray, dagger
from jaxbdg.drive.entries import Factors
from jaxbdg.drive.moments import View
from jaxbdg.transient.engine import Engine, Leg, Stepping
from jaxbdg.transient.feedback import FeedbackState, Observe
from jaxbdg.transient.linalg import Vectors, apply, as_complex
from jaxbdg.transient.platforms import when, zeros_like_result
from jaxbdg.transient.propagate import ROWS, read_step, step_through
from jaxbdg.transient.step import Cayley, Midpoint


def take_steps(
    engine: Engine,
    stepping: Stepping,
    view: View,
    inputs: Vectors,
    state: FeedbackState | None,
    steps: tuple[Leg, Cayley | None],
    is_sharded: bool = False,
) -> tuple[Vectors, FeedbackState | None, Complex[Array, "steps a b"]]:
    """The outputs of one block for these columns of `inputs`, the feedback after it, and what is read in each step.

    `view` tells how the columns relate to the rows, and `steps` holds the block's drive, with its matrices if those do
    not depend on feedback. If it `is_sharded`, other devices hold more rows.
    """
    take_step = functools.partial(_with_feedback, is_sharded) if engine.feedback else _as_factorised
    take_step = functools.partial(take_step, engine, stepping, view)
    return step_through(stepping, take_step, inputs, state, (*steps, stepping.offset))


def block_matrix(
    engine: Engine, stepping: Stepping, view: View, state: FeedbackState | None, leg: Leg, is_sharded: bool = False
) -> tuple[Vectors, FeedbackState | None, Complex[Array, "steps a b"]]:
    """`take_steps` on the basis of the inputs, whose outputs are the block's matrix M."""
    basis = jnp.eye(engine.center.inputs(len(stepping.echo)), dtype=leg.table.dtype)
    return take_steps(engine, stepping, view, basis, state, (leg, None), is_sharded)


def _as_factorised(
    engine: Engine, stepping: Stepping, view: View, inputs: Vectors, _: None, step: tuple[Leg, Cayley, AnyArray]
) -> tuple[Midpoint, None, Array]:
    """One step whose matrices are known: its midpoint, and its observables if they are wanted."""
    (drive, is_wanted), cayley, offset = step
    midpoint = engine.center.midpoint(cayley, stepping.half_step, stepping.instant, inputs)
    read = functools.partial(read_step, engine, stepping, view, Factors(drive), midpoint.amplitudes, offset)
    return midpoint, None, when(is_wanted, read, zeros_like_result(read))


def _with_feedback(
    is_sharded: bool,
    engine: Engine,
    stepping: Stepping,
    view: View,
    inputs: Vectors,
    state: FeedbackState,
    step: tuple[Leg, None, AnyArray],
) -> tuple[Midpoint, FeedbackState, Array]:
    """One step that agrees with its own feedback: its midpoint, the feedback after it, and its observables."""
    ((drive, _), _, offset), feedback, half_step = step, engine.feedback, stepping.half_step
    assert feedback is not None
    observe = _trials(engine, stepping, view, inputs, offset[0], is_sharded)
    solution = feedback.solve(observe, state, drive, half_step, stepping.at_rest)

    factors = feedback.factors(state, solution, drive)
    cayley = engine.center.cayley(factors, half_step, stepping.instant)
    midpoint = engine.center.midpoint(cayley, half_step, stepping.instant, inputs)
    values = read_step(engine, stepping, view, factors, midpoint.amplitudes, offset)
    if engine.recorded is not None:  # Green's functions take no circuit
        return midpoint, state._replace(mean_fields=solution.mean_fields), values
    change = _of_all_rows(values[0], is_sharded) - stepping.at_rest
    state, of_circuits = feedback.advanced(state, solution, drive, half_step, change)
    return midpoint, state, values.at[0].add(view.first * of_circuits)


def _trials(
    engine: Engine,
    stepping: Stepping,
    view: View,
    inputs: Vectors,
    offset: Complex[AnyArray, " pairs"],
    is_sharded: bool,
) -> Observe:
    """The total observables of one step, as a function of its factors.

    A dense center tries the step on its own few inputs as a basis, and needs of the rest only their Gram matrix.
    """
    center, constants = engine.center, (stepping.half_step, stepping.instant)
    if engine.is_dense:
        gram = apply(view.weigh(as_complex(inputs)), dagger(as_complex(inputs)))
        view = view._replace(weigh=lambda on_basis: apply(on_basis, gram))

    def observe(factors: Factors) -> Complex[Array, " observables"]:
        cayley = center.cayley(factors, *constants)
        midpoint = (
            center.on_basis(cayley, *constants) if engine.is_dense else center.midpoint(cayley, *constants, inputs)
        )
        moments = engine.readout.total(midpoint.amplitudes, view) + view.first * offset
        return _of_all_rows(engine.readout.observables(moments[None], factors)[0], is_sharded)

    return observe


def _of_all_rows(values: Complex[AnyArray, " observables"], is_sharded: bool) -> Any:
    """The sum over the devices that share the rows."""
    return jax.lax.psum(values, ROWS) if is_sharded else values
