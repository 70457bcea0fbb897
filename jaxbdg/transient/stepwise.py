"""A block that is taken step by step: by banded solves on the rows, or because it depends on its own observables."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex

from jaxbdg._util.arrays import AnyArray, dagger
from jaxbdg.drive.entries import Factors
from jaxbdg.drive.moments import View
from jaxbdg.transient.engine import Engine, Leg, Stepping
from jaxbdg.transient.feedback import FeedbackState
from jaxbdg.transient.kernel import on_basis, with_step
from jaxbdg.transient.linalg import Vectors, apply
from jaxbdg.transient.platforms import when, zeros_like_result
from jaxbdg.transient.propagate import ROWS, read_step, step_through
from jaxbdg.transient.step import Cayley, Midpoint

T = TypeVar("T")


def take_steps(
    engine: Engine,
    stepping: Stepping,
    view: View,
    inputs: Vectors,
    state: FeedbackState | None,
    steps: tuple[Leg, Cayley | None],
    is_sharded: bool = False,
) -> tuple[Vectors, FeedbackState | None, Complex[Array, "steps a b"]]:
    """The outputs of one block for rows with these `inputs`, the feedback after it, and what is read in each step.

    `steps` holds the block's drive, with its matrices if those do not depend on feedback. If it `is_sharded`, other
    devices hold more rows.
    """
    center, constants = engine.center, (stepping.half_step, stepping.instant)

    def as_factorised(inputs: Vectors, _: None, step: tuple[Leg, Cayley, AnyArray]) -> tuple[Midpoint, None, Array]:
        (drive, is_wanted), cayley, offset = step
        midpoint = center.midpoint(cayley, *constants, inputs)
        read = functools.partial(read_step, engine, stepping, view, Factors(drive), midpoint.amplitudes, offset)
        return midpoint, None, when(is_wanted, read, zeros_like_result(read))

    def with_feedback(inputs: Vectors, state: FeedbackState, step: Any) -> tuple[Midpoint, FeedbackState, Array]:
        def solve(factors: Factors) -> tuple[Midpoint, Array]:
            midpoint = center.midpoint(center.cayley(factors, *constants), *constants, inputs)
            return midpoint, midpoint.amplitudes

        def moments(factors: Factors) -> AnyArray:
            return engine.readout.total(solve(factors)[1], view)

        (drive, _), _, offset = step
        return _agreeing(engine, stepping, view, is_sharded, solve, moments, state, drive, offset)

    take_step = with_feedback if engine.feedback else as_factorised
    return step_through(stepping, take_step, inputs, state, (*steps, stepping.offset))


def forces_with_feedback(
    engine: Engine, stepping: Stepping, view: View, state: FeedbackState | None, leg: Leg, is_sharded: bool = False
) -> tuple[Complex[AnyArray, "_ basis"], FeedbackState | None, Complex[Array, "steps a b"]]:
    """The kernel's Φ for one block or else its outputs, the feedback after it, and what is read in each step.

    `view` tells how the basis relates to the rows. A trial needs only the Gram matrix of the amplitudes z and a that
    its step would have without a force of its own, since z then gains Γ₀ T a.
    """
    block, coupling = stepping.free, engine.coupling
    if coupling is None:
        basis = jnp.eye(engine.center.inputs(len(stepping.echo)), dtype=leg.table.dtype)
        return take_steps(engine, stepping, view, basis, state, (leg, None), is_sharded)
    assert block is not None and state is not None
    count, touched = block.amplitudes.shape[1], block.touched.shape[1]
    answer = block.amplitudes[0, :, block.basis : block.basis + touched]  # Γ₀

    def step(carry: tuple[Array, FeedbackState], given: tuple[AnyArray, ...]) -> tuple[Any, Array]:
        (forces, state), (number, matrix, drive, offset) = carry, given
        free = jnp.asarray(on_basis(matrix, forces))
        gram = apply(view.weigh(free), dagger(free))

        def solve(factors: Factors) -> tuple[AnyArray, Array]:
            own = apply(coupling.t_matrix(block, factors), free[count:])
            return own, free[:count] + apply(answer, own)

        def moments(factors: Factors) -> AnyArray:
            gained = coupling.gain(block, factors)
            weighed = gram[:count] + apply(gained, gram[count:])
            amplitudes = jnp.hstack([jnp.eye(count, dtype=gram.dtype), gained])
            return engine.readout.total(amplitudes, view._replace(weigh=lambda _: weighed))

        own, state, values = _agreeing(engine, stepping, view, is_sharded, solve, moments, state, drive, offset)
        return (with_step(forces, jnp.asarray(number), own), state), values

    matrices = jnp.concatenate([block.amplitudes, block.touched], axis=1)
    steps = jnp.arange(len(matrices)), matrices, leg.table, stepping.offset
    (forces, state), values = jax.lax.scan(step, (block.no_forces(), state), steps)
    return forces, state, values


def _agreeing(
    engine: Engine,
    stepping: Stepping,
    view: View,
    is_sharded: bool,
    solve: Callable[[Factors], tuple[T, Array]],
    moments: Callable[[Factors], AnyArray],
    state: FeedbackState,
    drive: Complex[AnyArray, " columns"],
    offset: Complex[AnyArray, "2 pairs"],
) -> tuple[T, FeedbackState, Array]:
    """One step that agrees with its own feedback: its solution, the feedback after it, and its observables.

    For any factors of the step, `solve` gives a solution with its amplitudes, and `moments` their total moments alone.
    """
    feedback, half_step = engine.feedback, stepping.half_step
    assert feedback is not None

    def of_all_rows(values: AnyArray) -> Array:
        return jax.lax.psum(values, ROWS) if is_sharded else jnp.asarray(values)

    def observe(factors: Factors) -> Array:
        return of_all_rows(engine.readout.observables(moments(factors)[None], factors, view.first * offset[:1])[0])

    trial = feedback.solve(observe, state, drive, half_step, stepping.at_rest)
    factors = feedback.factors(state, trial, drive)
    solution, amplitudes = solve(factors)
    values = read_step(engine, stepping, view, factors, amplitudes, offset)
    if engine.recorded is not None:  # Green's functions take no circuit
        return solution, state._replace(mean_fields=trial.mean_fields), values
    state, of_circuits = feedback.advanced(state, trial, drive, half_step, of_all_rows(values[0]) - stepping.at_rest)
    return solution, state, values.at[0].add(view.first * of_circuits)
