"""Takes a leg of time steps in three calls: `build` once, `advance` for each tile of rows, and `read` their sum.

A block of a few Cayley steps is linear in what enters it. For real rows those are its *inputs*: the center before the
block, and the history in each step. The history is the field that the leads would put on the contacts if the block sent
nothing into them: see `memory`. Its *outputs* are the center after it, and the amplitudes on the contacts in each step.

1. `build` has the `kernel` find the forces f = Φ ξ of all blocks of the leg at once, on a basis ξ of what enters them.
   None of this depends on the rows.
2. `advance` scans over the blocks with matrix products alone. Its carry is the center and the leads' modes. For each
   block it returns the Gram matrix X = Σ weight · ξ ξ† over the rows, which adds up over tiles and devices.
3. `read` has the amplitudes in the middle of step j as z = Z_j ξ. It forms their moments Z_j X Z_j†, and from those the
   observables.

A drive on most orbitals has no low rank. `build` then takes plain steps on the inputs, which gives Z and the outputs.
Φ cannot be found beforehand if it depends on the state through `feedback`. Single states are fewer than a basis, and
take the kernel one step at a time. A long center takes banded solves on its real rows. In these cases `build` returns
`SingleSteps`, and `advance` reads as it goes. So it does for the reduced method, which has an engine of its own.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Inexact

from jaxbdg._util.arrays import AnyArray
from jaxbdg.drive.entries import Factors
from jaxbdg.drive.moments import View
from jaxbdg.leads.poles import Poles
from jaxbdg.transient.engine import Engine, Leg, Stepping
from jaxbdg.transient.feedback import FeedbackState
from jaxbdg.transient.kernel import on_basis
from jaxbdg.transient.linalg import Batch, Vectors, apply, pack, product, real_form, unpack
from jaxbdg.transient.platforms import map_needed, short_scan
from jaxbdg.transient.step import Cayley, Midpoint

ROWS = "rows"  # names the axis of devices over which rows are sharded
KEPT = "kept"  # names the values that reverse mode keeps, so that it need not run the memory again
# Multiplications to read one step, beyond which it pays to skip the blocks that nobody wants, and then single steps.
_BLOCK_BY_BLOCK, _STEP_BY_STEP = 3e4, 2e5

_full_precision = jax.default_matmul_precision("highest")  # or GPUs round single precision to 10 bits

# (the center with the history below it, the feedback, the step's own data) -> (midpoint, the new feedback, a report)
TakeStep: TypeAlias = Callable[[Vectors, Any, Any], tuple[Midpoint, Any, Any]]


class Products(eqx.Module):
    """A leg as one matrix for each block: that from its inputs to its outputs, which may be in real form, or its Φ."""

    matrices: Inexact[AnyArray, "blocks ..."]
    wanted: Bool[AnyArray, " blocks"]  # whether any of its steps will be read
    tracked: int | None = eqx.field(static=True)  # how many leading rows are read one by one. None is all of them.


class SingleSteps(eqx.Module):
    """A leg as single steps, which are factorised already unless they depend on feedback."""

    engine: Engine
    leg: Leg
    factorised: Any  # for each step its `Cayley`, or the kernel's gain if that takes one step at a time
    tracked: int | None = eqx.field(static=True)  # as in `Products`


class Sums(NamedTuple):
    """All that observables need to know of the basis ξ of a block. The sums of several tiles add up."""

    gram: Float[AnyArray, "basis basis"]  # Re X + Im X, which holds all of the Hermitian X = Σ weight · ξ ξ†
    tracked: Batch  # the ξ of the leading rows, among which are the bound states
    first: Float[AnyArray, ""]  # 1 if the run's first row is among these, else 0

    def view(self) -> View:
        """How amplitudes that were found on the basis relate to the rows."""
        gram, tracked = jax.lax.complex(self.gram + self.gram.T, self.gram - self.gram.T) / 2, unpack(self.tracked)
        return View(lambda matrix: apply(matrix, gram), lambda matrix: apply(matrix, tracked), self.first)


class MajoranaSums(Sums):
    """The sums on a basis of Majorana amplitudes, where observables need only Im X."""

    def view(self) -> View:
        def weigh(matrix: AnyArray) -> Array:
            return 1j * unpack(product(pack(matrix).reshape(-1, len(self.gram)), self.gram).reshape(len(matrix), 2, -1))

        return super().view()._replace(weigh=weigh)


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
) -> tuple[Products | SingleSteps | Leg, Complex[Array, "blocks *of_block basis"] | None]:
    """All that is independent of the rows: what `advance` needs, and for `read` Φ, or else Z of each plain step."""
    if not isinstance(engine, Engine):
        return leg, None
    tracked = stepping.filling.shape[-1] if engine.recorded is None else None
    if engine.feedback is not None:
        return SingleSteps(engine, leg, None, tracked), None
    wanted = jnp.any(leg.wanted, axis=1)
    if engine.has_basis and engine.coupling is not None and stepping.free is not None:
        forces = jax.vmap(engine.coupling.forces)(stepping.free, leg.table)
        if stepping.free.outputs is None:
            return Products(forces, wanted, tracked), forces
        return Products(real_form(jax.vmap(on_basis)(stepping.free.outputs, forces)), wanted, tracked), forces

    def of_step(block: Stepping, drive: AnyArray) -> Any:
        if engine.coupling is not None and block.free is not None:
            return engine.coupling.gain(block.free, Factors(drive))
        return engine.center.cayley(Factors(drive), block.half_step, block.instant)

    def plain_block(block: Stepping, factorised: Cayley) -> tuple[Vectors, None, Array]:
        def take_step(inputs: Vectors, _: None, cayley: Cayley) -> tuple[Midpoint, None, Array]:
            midpoint = engine.center.midpoint(cayley, block.half_step, block.instant, inputs)
            return midpoint, None, midpoint.amplitudes

        basis = jnp.eye(engine.center.inputs(len(block.echo)), dtype=leg.table.dtype)
        return step_through(block, take_step, basis, None, factorised, short_scan)

    factorised = jax.vmap(jax.vmap(of_step, (None, 0)))(stepping, leg.table)
    if not engine.has_basis:
        return SingleSteps(engine, leg, factorised, tracked), None
    outputs, _, amplitudes = jax.vmap(plain_block)(stepping, factorised)
    return Products(outputs, wanted, tracked), amplitudes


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
    forces: Complex[Array, "blocks *of_block basis"] | None,
    sums: Sums | Array,
) -> Array:
    """The observables of each step as (steps, 2, observables), or recorded amplitudes as (steps, recorded, rows)."""

    def read_block(block: tuple[Stepping, Leg, Array, Sums]) -> Array:
        stepping, (table, wanted), forces, sums = block
        view = sums.view()
        steps = table, forces if stepping.free is None else stepping.free.amplitudes, stepping.offset

        def of_step(step: tuple[AnyArray, ...]) -> Array:
            drive, amplitudes, offset = step
            amplitudes = jnp.asarray(amplitudes) if stepping.free is None else on_basis(amplitudes, forces)
            return read_step(engine, stepping, view, Factors(drive), amplitudes, offset)

        return map_needed(of_step, wanted, steps) if work > _STEP_BY_STEP else jax.vmap(of_step)(steps)

    if isinstance(sums, Sums):
        assert forces is not None
        work = (forces if stepping.free is None else stepping.free.amplitudes)[0, 0].size * sums.gram.shape[-1]
        blocks = stepping.without_fits(), leg, forces, sums
        if work > _BLOCK_BY_BLOCK:
            sums = map_needed(read_block, jnp.any(leg.wanted, axis=1), blocks)
        else:
            whole_leg = jax.tree.map(lambda array: array[None], blocks)
            (sums,) = map_needed(jax.vmap(read_block), jnp.any(leg.wanted)[None], whole_leg)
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
    return jnp.asarray(readout.observables(moments, factors, view.first * offset))


def step_through(
    stepping: Stepping,
    take_step: TakeStep,
    inputs: Vectors,
    feedback: Any,
    steps: Any,
    scan: Callable[..., Any] = jax.lax.scan,
    multiply: Callable[[Any, Vectors], Vectors] = apply,
) -> tuple[Vectors, Any, Any]:
    """One block on any columns of inputs. Returns its outputs, the feedback after it, and the report of each step.

    `steps` holds the data of each step along a first axis. A step with the midpoint x and the contact amplitudes b
    sets ψ to 2x - ψ, and adds κ_j b to the history of the step that comes j later, with `multiply`.
    """
    count, ports, _ = stepping.echo.shape
    size, echo = len(inputs) - count * ports, stepping.echo.reshape(count * ports, ports)

    def step(carry: tuple[Vectors, Any], data: Any) -> tuple[Any, Any]:
        inputs, feedback = carry
        midpoint, feedback, report = take_step(inputs[: size + ports], feedback, data)
        # The history moves up by one step, so that its first entry is always the one that is due.
        later = jnp.concatenate([inputs[size + ports :], jnp.zeros_like(midpoint.contact)])
        inputs = jnp.concatenate([2 * midpoint.state - inputs[:size], later + multiply(echo, midpoint.contact)])
        return (inputs, feedback), (midpoint.contact, report)

    (inputs, feedback), (contacts, reports) = scan(step, (inputs, feedback), steps)
    return jnp.concatenate([inputs[:size], contacts.reshape(count * ports, *inputs.shape[1:])]), feedback, reports
