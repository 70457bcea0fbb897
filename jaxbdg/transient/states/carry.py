"""The rows: how they start, what they carry, and the sums over them from which observables are read."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int

from jaxbdg._util.arrays import AnyArray, namespace
from jaxbdg.drive.moments import View
from jaxbdg.leads.poles import Poles
from jaxbdg.transient.linalg import Batch, apply, multiply, pack, unpack

ROWS = "rows"  # the name of the axis of devices over which rows are sharded


class Seeds(NamedTuple):
    """Stationary states at t = 0. They lack the leads' modes, which follow from them and take far more room."""

    position: Int[AnyArray, " rows"]  # among all rows of the run
    weights: Float[AnyArray, " rows"]
    energies: Float[AnyArray, " rows"]
    center: Complex[AnyArray, "size rows"]
    contacts: tuple[Complex[AnyArray, "m rows"], ...]  # for each lead
    fields: tuple[Complex[AnyArray, "m rows"], ...]
    ends: tuple[Complex[AnyArray, "ends rows"], ...]

    def start(self, fits: Sequence[Poles], fields: AnyArray | None) -> tuple["Rows", "Carry"]:
        """With the modes of these fits. On the host this runs in NumPy, which spares a compilation."""
        xp = namespace(self)
        modes, sources = [], [self.center[:0]]
        for fit, contact, field, ends in zip(fits, self.contacts, self.fields, self.ends):
            fitted = len(fit.poles) - len(ends)
            driven = fit.absorb[:fitted] @ contact / (self.energies[None] - fit.poles[:fitted, None])
            modes.append(xp.concatenate([driven, ends]))
            sources.append(field - fit.constant @ contact - fit.emit @ modes[-1])
        rows = Rows(self.position, self.weights, self.energies)
        return rows, Carry(pack(self.center), tuple(map(pack, modes)), pack(xp.concatenate(sources)), fields)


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
        gram, tracked = jax.lax.complex(self.gram + self.gram.T, self.gram - self.gram.T) / 2, unpack(self.tracked)
        return View(lambda one: apply(one, gram), lambda one: apply(one, tracked), self.first)


class Rows(NamedTuple):
    """What stays the same throughout a run."""

    position: Int[AnyArray, " rows"]
    weights: Float[AnyArray, " rows"]
    energies: Float[AnyArray, " rows"]

    def phases(
        self, half_steps: Float[Array, " blocks"], steps: int
    ) -> tuple[Float[Array, "blocks steps 2 rows"], Float[Array, "blocks 2 rows"]]:
        """What a stationary state is multiplied by, from the start of each block: to its midpoints, and to its end.

        With D = 1 / (1 + iδE) and λ = 2D - 1, those are D λ^j and λ^steps.
        """
        angles = half_steps[:, None] * self.energies[None]
        damping = jax.lax.complex(jnp.ones_like(angles), -angles) / (1 + angles**2)
        powers = [jnp.ones_like(damping)]
        for _ in range(steps):
            powers.append(powers[-1] * (2 * damping - 1))
        turn = powers.pop()
        return pack(damping[:, None] * jnp.stack(powers, axis=1)), pack(turn / jnp.abs(turn))  # rounding must not grow

    def view(self, tracked: int | None) -> View:
        """Of the rows' own amplitudes. It tracks so many leading rows of the run, or with None these very rows."""
        first = (self.position[0] == 0).astype(self.weights.dtype)
        return View(lambda one: one * self.weights[None], lambda one: self._track(one, tracked), first)

    def sums(self, inputs: Batch, tracked: int | None) -> Sums:
        # Re(x ((1 + i) x)†) holds both parts of a Hermitian matrix, at half the cost of the complex product.
        turned = multiply(jnp.stack([self.weights, self.weights])[None], inputs)
        gram = inputs.reshape(len(inputs), -1) @ turned.reshape(len(inputs), -1).T
        return Sums(gram, self._track(inputs, tracked), self.view(tracked).first)

    def _track(self, values: Array, tracked: int | None) -> Array:
        if tracked is None:
            return values
        places = jnp.arange(tracked) - self.position[0]
        return values.at[..., places].get(mode="fill", fill_value=0, wrap_negative_indices=False)
