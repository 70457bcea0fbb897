"""The scan of single states, in which the levels keep their phase under steps of any size.

A row carries the center with the overlaps a of the followed levels, and the modes h of each lead. The rows are few, so
the kernel's forces are found for them, one step at a time, and not on a basis.

A Cayley step of the size 2δ turns a state of energy E by 2 atan(δE), and not by 2δE. It falls behind by twice

    lag = δE - atan(δE) ≈ (δE)³ / 3,

which detunes every resonance, and adds up over the whole run. But the levels n are known. So each block of `memory` is
put between two *turns*

    ψ ← ψ + Σ_n (exp(-i steps lag_n) - 1) a_n |n>,

where |n> has amplitudes on the center, on the overlaps and on the modes. A level that is left alone then has its exact
phase. Under a drive the turns are a symmetric splitting of a term of the order δ², so the error is still even in δ, as
the extrapolation needs. They act only through a, and become a few more columns in the matrices of a block.
"""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Complex, Float

from jaxbdg._util.arrays import AnyArray, namespace
from jaxbdg.leads.poles import Poles
from jaxbdg.transient.engine import Engine, Stepping
from jaxbdg.transient.linalg import Vectors, small_product
from jaxbdg.transient.memory import Modes
from jaxbdg.transient.platforms import short_scan, sliced_in_graph
from jaxbdg.transient.propagate import KEPT, SingleSteps, step_through
from jaxbdg.transient.step import Midpoint


def lag(half_steps: Float[AnyArray, "..."], energies: Float[AnyArray, "..."]) -> Float[AnyArray, "..."]:
    """δE - atan(δE): half the phase that a state of this energy loses in one step."""
    angles = half_steps * energies
    return angles - namespace(angles).arctan(angles)


class TurnedBlock(NamedTuple):
    """The memory of one block with its two turns."""

    turn: Complex[AnyArray, "inputs probes"]  # what a turn adds to the center, the overlaps and the block's history
    leads: tuple[Modes, ...]  # they absorb the contacts, and then the overlaps before each of the two turns

    @classmethod
    def of(
        cls,
        leads: Sequence[Modes],
        steps: int,
        levels: "SingleCarry",
        change: Complex[AnyArray, "levels probes"],
    ) -> "TurnedBlock":
        """From the plain modes of a block of so many steps. A turn adds `levels @ change` times the overlaps."""
        xp, probes = namespace(change), change.shape[1]
        fields, turned = [xp.zeros((steps, 0, probes))], []
        for (emit, absorb, decay), kets in zip(leads, levels.modes):
            added = kets @ change  # to the modes. What the first turn adds is heard in this block, and decays over it.
            fields.append((emit @ added).reshape(steps, len(emit) // steps, probes))
            turned.append(Modes(emit, xp.hstack([absorb, decay * added, added]), decay))
        return cls(xp.vstack([levels.center @ change, *xp.concatenate(fields, axis=1)]), tuple(turned))


class SingleCarry(NamedTuple):
    """The rows. At t = 0 they are their own seeds."""

    center: Complex[AnyArray, "state rows"]  # ψ, followed by the overlaps
    modes: tuple[Complex[AnyArray, "_ rows"], ...]  # h of each lead

    @property
    def feedback(self) -> None:
        """Without a Fermi sea there is none."""
        return None

    def start(self, fits: Sequence[Poles], feedback: Any) -> tuple[Any, "SingleCarry"]:
        """Nothing of the tile stays the same, so it is empty."""
        return (), self

    def advance(
        self, built: SingleSteps, stepping: Stepping, tile: Any, is_sharded: bool
    ) -> tuple["SingleCarry", Complex[Array, "blocks steps state rows"]]:
        """The carry after one leg, and the center with the overlaps in the middle of each step.

        Reverse mode keeps the carry before each block, and nothing else. On a GPU each block is then one graph.
        """
        block = jax.checkpoint(functools.partial(_take_block, built.engine), prevent_cse=False)

        def kept(carry: SingleCarry, given: tuple[Stepping, Any]) -> tuple[SingleCarry, Array]:
            return block(jax.tree.map(lambda array: checkpoint_name(array, KEPT), carry), given)

        return jax.lax.scan(kept, self, (stepping, built.factorised))


def _take_block(
    engine: Engine, carry: SingleCarry, given: tuple[Stepping, Any]
) -> tuple[SingleCarry, Complex[Array, "steps state rows"]]:
    """One block between its two turns, from its stepping and the matrices of its steps. Returns the midpoints too."""
    stepping, factorised = sliced_in_graph(given)
    (turn, leads), steps, (state, rows) = stepping.turned, len(stepping.echo), carry.center.shape
    probes = slice(engine.center.size, state)

    def take_step(inputs: Vectors, _: None, cayley: Any) -> tuple[Midpoint, None, Vectors]:
        if (free := stepping.free) is None:
            midpoint = engine.center.midpoint(cayley, stepping.half_step, stepping.instant, inputs)
        else:
            midpoint = Midpoint(*jnp.split(free.stepped(cayley, inputs), [state, len(inputs)]))  # without a field
        return midpoint, None, midpoint.state

    fields = [small_product(lead.emit, h).reshape(steps, -1, rows) for lead, h in zip(leads, carry.modes)]
    history = jnp.concatenate(fields, axis=1).reshape(-1, rows) if fields else carry.center[:0]
    inputs = jnp.concatenate([carry.center, history]) + turn @ carry.center[probes]
    outputs, _, midpoints = step_through(stepping, take_step, inputs, None, factorised, short_scan, small_product)

    contacts, modes = outputs[state:].reshape(steps, engine.center.ports, rows), []
    for lead, h in zip(leads, carry.modes):
        own, contacts = jnp.split(contacts, [len(lead.emit) // steps], axis=1)
        absorbed = jnp.concatenate([own.reshape(-1, rows), carry.center[probes], outputs[probes]])
        modes.append(lead.decay * h + small_product(lead.absorb, absorbed))
    return SingleCarry(outputs[:state] + turn[:state] @ outputs[probes], tuple(modes)), midpoints
