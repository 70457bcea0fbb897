"""The rows: how they start, what they carry, and the sums over them from which observables are read."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int

from jaxbdg.arrays import AnyArray, namespace
from jaxbdg.dynamics.moments import View
from jaxbdg.dynamics.packed import Batch, apply, multiply, pack, unpack
from jaxbdg.stationary.poles import Poles

ROWS = "rows"  # the name of the axis of devices over which rows are sharded


class Seeds(NamedTuple):
    """Stationary states at t = 0. They lack the leads' modes, which follow from them and take far more room."""

    position: Int[AnyArray, " rows"]  # among all rows of the run
    weights: Float[AnyArray, " rows"]
    energies: Float[AnyArray, " rows"]
    angles: Float[AnyArray, " rows"]  # δE
    center: Complex[AnyArray, "size rows"]
    contacts: tuple[Complex[AnyArray, "m rows"], ...]  # for each lead
    fields: tuple[Complex[AnyArray, "m rows"], ...]
    ends: tuple[Complex[AnyArray, "ends rows"], ...]


class Carry(NamedTuple):
    center: Batch
    modes: tuple[Batch, ...]
    sources: Batch  # the incoming wave: the part of the leads' fields that only rotates
    fields: Complex[AnyArray, " fields"] | None  # self-consistent ones


class Sums(NamedTuple):
    """All that observables need to know of the inputs x of a block. The sums of several sets of rows add up."""

    gram: Float[Array, "inputs inputs"]  # the real plus the imaginary part of Σ weight · x x†
    tracked: Batch
    first: Float[Array, ""]

    def view(self) -> View:
        """Of amplitudes that were found on the basis of the inputs."""
        gram = jnp.stack([self.gram + self.gram.T, self.gram - self.gram.T], axis=1) / 2
        return View(lambda one: apply(unpack(one), gram), lambda one: apply(unpack(one), self.tracked), self.first)


class Rows(NamedTuple):
    """What stays the same throughout a run."""

    position: Int[AnyArray, " rows"]
    weights: Float[AnyArray, " rows"]
    phases: Float[AnyArray, "steps 2 rows"]  # of a stationary midpoint, from the start of its block
    turn: Float[AnyArray, "1 2 rows"]  # of a stationary state over one block

    def view(self, tracked: int | None) -> View:
        """Of the rows' own amplitudes. It tracks so many leading rows of the run, or with None these very rows."""
        count, dtype = len(self.position), self.weights.dtype

        def track(batch: Batch) -> Batch:
            if tracked is None:
                return batch
            places = jnp.arange(tracked) - self.position[0]
            return jnp.take(batch, places, axis=-1, mode="clip") * ((places >= 0) & (places < count))[None, None]

        return View(lambda batch: batch * self.weights[None, None], track, (self.position[0] == 0).astype(dtype))

    def sums(self, inputs: Batch, tracked: int | None) -> Sums:
        view = self.view(tracked)
        # Re(x ((1 + i) x)†) holds both parts of a Hermitian matrix, at half the cost of the complex product.
        turned = multiply(jnp.ones((1, 2, 1), inputs.dtype), inputs)
        gram = view.weigh(inputs).reshape(len(inputs), -1) @ turned.reshape(len(inputs), -1).T
        return Sums(gram, view.track(inputs), view.first)


def start(seeds: Seeds, fits: Sequence[Poles], steps: int, fields: AnyArray | None) -> tuple[Rows, Carry]:
    """For blocks of so many steps. On the host this runs in NumPy, which spares a compilation."""
    xp = namespace(seeds)
    modes, sources = [], [seeds.center[:0]]
    for fit, contact, field, ends in zip(fits, seeds.contacts, seeds.fields, seeds.ends):
        fitted = len(fit.poles) - len(ends)
        driven = fit.absorb[:fitted] @ contact / (seeds.energies[None] - fit.poles[:fitted, None])
        modes.append(xp.concatenate([driven, ends]))
        sources.append(field - fit.constant @ contact - fit.emit @ modes[-1])
    turns = xp.exp(-2j * xp.outer(xp.arange(steps + 1), xp.arctan(seeds.angles)))
    rows = Rows(seeds.position, seeds.weights, pack(turns[:-1] / (1 + 1j * seeds.angles[None])), pack(turns[-1:]))
    return rows, Carry(pack(seeds.center), tuple(map(pack, modes)), pack(xp.concatenate(sources)), fields)
