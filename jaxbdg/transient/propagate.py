"""Takes a leg of time steps in three calls: `build` once, `advance` for each tile of rows, and `read` their sum.

A block of a few Cayley steps is a linear map from its inputs to outputs of the same shape:

    x = (the center before the block, the history in each step),
    M x = (the center after the block, the amplitudes on the contacts in each step).

The history is the field that the leads would put on the contacts if the block sent nothing into them: see `memory`.

1. `build` finds M for all blocks of the leg at once, by stepping the identity. On the way it finds the matrices Z_j,
   with which the amplitudes in the middle of step j are z = Z_j x. None of this depends on the rows.
2. `advance` scans over the blocks with matrix products alone. Its carry is the center and the leads' modes. For each
   block it returns the Gram matrix X = Σ weight · x x† over the rows, which adds up over tiles and devices.
3. `read` forms the moments Z_j X Z_j† of each step, and from those the observables.

M is not built if it is too large, if the rows are too few to be worth it, or if it depends on the state through
`feedback`. `build` then returns `SingleSteps`, and `advance` reads the observables as it goes. So it does for
the reduced method, which has an engine of its own and no center, and takes the leg as it is.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from jaxbdg._util.arrays import AnyArray
from jaxbdg.drive.entries import Factors
from jaxbdg.drive.moments import View
from jaxbdg.leads.poles import Poles
from jaxbdg.transient.engine import Engine, Leg, Stepping
from jaxbdg.transient.feedback import FeedbackState
from jaxbdg.transient.linalg import Batch, Vectors, apply, real_form, unpack
from jaxbdg.transient.platforms import map_needed, short_scan
from jaxbdg.transient.step import Cayley, Midpoint

ROWS = "rows"  # names the axis of devices over which rows are sharded
KEPT = "kept"  # names the values that reverse mode keeps, so that it need not run the memory again
_WORTH_SKIPPING = 100  # inputs of a block. With fewer, one product for all its steps beats reading only those wanted.

_full_precision = jax.default_matmul_precision("highest")  # or GPUs round single precision to 10 bits

# (the center with the history below it, the feedback, the step's own data) -> (midpoint, the new feedback, a report)
TakeStep: TypeAlias = Callable[[Vectors, Any, Any], tuple[Midpoint, Any, Any]]


class Products(eqx.Module):
    """A leg as the matrices M of its blocks."""

    matrices: Float[AnyArray, "blocks inputs 2 inputs 2"]
    wanted: Bool[AnyArray, " blocks"]  # whether any of its steps will be read
    steps: int = eqx.field(static=True)  # in a block
    tracked: int | None = eqx.field(static=True)  # how many leading rows are read one by one. None is all of them.


class SingleSteps(eqx.Module):
    """A leg as single steps, which are factorised already unless they depend on feedback."""

    engine: Engine
    leg: Leg
    factorised: Cayley | None
    tracked: int | None = eqx.field(static=True)  # as in `Products`


class Sums(NamedTuple):
    """All that observables need to know of the inputs x of a block. The sums of several tiles add up."""

    gram: Float[AnyArray, "inputs inputs"]  # Re X + Im X, which holds all of the Hermitian X = Σ weight · x x†
    tracked: Batch  # the x of the leading rows, among which are the bound states
    first: Float[AnyArray, ""]  # 1 if the run's first row is among these, else 0

    def view(self) -> View:
        """How amplitudes that were found on the basis of the inputs relate to the rows."""
        gram, tracked = jax.lax.complex(self.gram + self.gram.T, self.gram - self.gram.T) / 2, unpack(self.tracked)
        return View(lambda on_basis: apply(on_basis, gram), lambda on_basis: apply(on_basis, tracked), self.first)


class Carry(Protocol):
    """What a method passes from block to block. It is a named tuple of arrays, with the rows along their last axis."""

    @property
    def feedback(self) -> FeedbackState | None:
        """The mean fields of an interaction and the state of the circuits, which all rows share."""

    def advance(self, built: Any, stepping: Stepping, tile: Any, is_sharded: bool) -> tuple["Carry", Sums | Array]:
        """The carry after the leg that was `built`, and the `Sums` of its blocks or the observables of its steps."""


class Seeds(Protocol):
    """A tile of rows at t = 0, in the form that takes the least room."""

    def start(self, fits: Sequence[Poles], feedback: FeedbackState | None) -> tuple[Any, Carry]:
        """What stays the same of this tile throughout the run, and its first carry."""


@_full_precision
def build(
    engine: Engine, stepping: Stepping, leg: Leg
) -> tuple[Products | SingleSteps | Leg, Complex[Array, "blocks steps amplitudes inputs"] | None]:
    """All that is independent of the rows: what `advance` needs, and the Z_j that `read` needs."""
    if not isinstance(engine, Engine):
        return leg, None
    tracked = stepping.filling.shape[-1] if engine.recorded is None else None
    if engine.feedback is not None:
        return SingleSteps(engine, leg, None, tracked), None
    if not engine.is_dense:

        def factorised(block: Stepping, table: AnyArray) -> Cayley:
            return _over_steps(lambda factors: engine.stepper.cayley(factors, block.half_step, block.instant), table)

        return SingleSteps(engine, leg, jax.vmap(factorised)(stepping, leg.table), tracked), None
    matrices, amplitudes = jax.vmap(functools.partial(_block_matrix, engine))(stepping, leg.table)
    return Products(real_form(matrices), jnp.any(leg.wanted, axis=1), leg.table.shape[1], tracked), amplitudes


@_full_precision
def advance(
    built: Products | SingleSteps, stepping: Stepping, tile: Any, carry: Carry, is_sharded: bool = False
) -> tuple[Carry, Sums | Array]:
    """The carry after the leg, and sums over this tile. If it `is_sharded`, other devices hold more of the tile."""
    return carry.advance(built, stepping, tile, is_sharded)


@_full_precision
def read(
    engine: Engine,
    stepping: Stepping,
    leg: Leg,
    amplitudes: Complex[Array, "blocks steps amplitudes inputs"] | None,
    sums: Sums | Array,
) -> Array:
    """The observables of each step as (steps, 2, observables), or recorded amplitudes as (steps, recorded, rows)."""

    def read_block(block: tuple[Stepping, Leg, Array, Sums]) -> Array:
        stepping, (table, wanted), amplitudes, sums = block
        of_step = functools.partial(read_step, engine, stepping, sums.view())
        steps = Factors(table), amplitudes, stepping.offset
        if amplitudes.shape[-1] < _WORTH_SKIPPING:
            return jax.vmap(of_step)(*steps)
        return map_needed(lambda step: of_step(*step), wanted, steps)

    if isinstance(sums, Sums):
        sums = map_needed(read_block, jnp.any(leg.wanted, axis=1), (stepping.without_fits(), leg, amplitudes, sums))
    return sums.reshape(-1, *sums.shape[2:])


def read_step(
    engine: Engine,
    stepping: Stepping,
    view: View,
    factors: Factors,
    amplitudes: Complex[Array, "amplitudes columns"],
    offset: Complex[AnyArray, "2 pairs"],
) -> Array:
    """What the rows in view add to the total and the bound observables of one step, or their recorded amplitudes."""
    if engine.recorded is not None:
        return jnp.asarray(view.track(amplitudes[engine.recorded]))
    readout, amplitudes = engine.readout, engine.center.gauge_probes(factors, amplitudes)
    moments = jnp.stack([readout.total(amplitudes, view), readout.bound(amplitudes, view, stepping.filling)])
    return jnp.asarray(readout.observables(moments + view.first * offset, factors))


def step_through(
    stepping: Stepping,
    take_step: TakeStep,
    inputs: Vectors,
    feedback: Any,
    steps: Any,
    scan: Callable[..., Any] = jax.lax.scan,
    product: Callable[[Any, Vectors], Vectors] = apply,
) -> tuple[Vectors, Any, Any]:
    """One block on any columns of inputs. Returns its outputs, the feedback after it, and the report of each step.

    `steps` holds the data of each step along a first axis. A step with the midpoint x and the contact amplitudes b
    sets ψ to 2x - ψ, and adds κ_j b to the history of the step that comes j later, with this `product`.
    """
    count, ports, _ = stepping.echo.shape
    size, echo = len(inputs) - count * ports, stepping.echo.reshape(count * ports, ports)

    def step(carry: tuple[Vectors, Any], data: Any) -> tuple[Any, Any]:
        inputs, feedback = carry
        midpoint, feedback, report = take_step(inputs[: size + ports], feedback, data)
        # The history moves up by one step, so that its first entry is always the one that is due.
        later = jnp.concatenate([inputs[size + ports :], jnp.zeros_like(midpoint.contact)])
        inputs = jnp.concatenate([2 * midpoint.state - inputs[:size], later + product(echo, midpoint.contact)])
        return (inputs, feedback), (midpoint.contact, report)

    (inputs, feedback), (contacts, reports) = scan(step, (inputs, feedback), steps)
    return jnp.concatenate([inputs[:size], contacts.reshape(count * ports, *inputs.shape[1:])]), feedback, reports


def _block_matrix(
    engine: Engine, stepping: Stepping, table: Complex[AnyArray, "steps columns"]
) -> tuple[Complex[AnyArray, "inputs inputs"], Complex[Array, "steps amplitudes inputs"]]:
    """M and the Z_j of one block, whose drive has the factors in `table`."""
    center, ports, first = engine.center, engine.center.ports, Factors(jax.lax.stop_gradient(table[0]))

    def step_matrix(factors: Factors) -> Array:
        cayley = center.cayley(factors, stepping.half_step, stepping.instant, like=first)
        return center.on_basis(cayley, stepping.half_step, stepping.instant).amplitudes

    def take_step(inputs: Vectors, _: None, matrix: Array) -> tuple[Midpoint, None, Vectors]:
        amplitudes = apply(matrix, inputs)
        return Midpoint(*jnp.split(amplitudes, [len(inputs) - ports, len(inputs)])), None, amplitudes

    basis, steps = jnp.eye(center.inputs(len(table)), dtype=table.dtype), _over_steps(step_matrix, table)
    matrix, _, amplitudes = step_through(stepping, take_step, basis, None, steps, short_scan)
    return matrix, amplitudes


def _over_steps(function: Callable[[Factors], Any], table: Complex[AnyArray, "steps columns"]) -> Any:
    """A function of one step's factors, for all steps of a block in one batch."""
    return jax.vmap(lambda drive: function(Factors(drive)))(table)
