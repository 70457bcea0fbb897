"""A block of Cayley steps in Dyson's form: the junction at rest, and a drive that scatters a few of its amplitudes.

The drive changes the Hamiltonian of the center by δH and the contacts V by δV. That touches only r amplitudes,
a = (x, h): x on some orbitals in the middle of a step, and the history h on the ports of the driven leads, whose field
is y = h + κ_0 V x. It acts through the r *forces*

    f = δ a,      δ = | δH + V† κ_0 V - V₀† κ_0 V₀     δV† |
                      | δV                             0   |.

All else is the junction at rest, whose answer to a force is known. Stack the steps of a block. Then a = a₀ + Γ f, where
a₀ is what would be without the drive, and Γ is lower triangular. So

    f = T a₀,      T = δ (1 - Γ δ)⁻¹.

This is found once for all rows, on a *basis* ξ of what enters the block, as a matrix Φ with f = Φ ξ. Every amplitude
within the block, and all that leaves it, is then A ξ + B f with the matrices of a `FreeBlock`. What depends on the
drive has the size r, however large the center and the leads' memory are.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Int

from jaxbdg._util.arrays import AnyArray, add_at, dagger
from jaxbdg.drive.entries import Entries, Factors
from jaxbdg.transient.linalg import apply, small_product, small_solve
from jaxbdg.transient.platforms import short_scan


class FreeBlock(NamedTuple):
    """A block of the junction at rest. Its matrices [A, B] act on the basis ξ, followed by the forces of each step."""

    touched: Complex[AnyArray, "steps r columns"]  # a
    amplitudes: Complex[AnyArray, "steps amplitudes columns"]  # those that observables are made of
    outputs: Complex[AnyArray, "inputs columns"] | None  # of rows that carry the center and the modes themselves
    stiffness: Complex[AnyArray, "orbitals orbitals"]  # g⁻¹, where x answers a force of the same step with g
    instant: Complex[AnyArray, "ports ports"]  # κ_0 of the driven leads

    @property
    def basis(self) -> int:
        """The size of ξ."""
        *_, steps, touched, columns = self.touched.shape
        return columns - steps * touched

    def no_forces(self) -> Complex[Array, "forces basis"]:
        """Φ before the first step."""
        return jnp.zeros((self.touched.shape[-1] - self.basis, self.basis), self.touched.dtype)

    def stepped(
        self, gain: Complex[AnyArray, "amplitudes r"], columns: Complex[AnyArray, "basis columns"]
    ) -> Complex[Array, "amplitudes columns"]:
        """The amplitudes in the first step for these values of ξ, under a drive with this `Coupling.gain`."""
        free = small_product(jnp.vstack([self.amplitudes[0], self.touched[0]])[:, : self.basis], columns)
        return free[: len(gain)] + small_product(gain, free[len(gain) :])


class Coupling(eqx.Module):
    """The part of the junction that the drive and the feedback change."""

    entries: Entries  # of [[H, V†], [V, 0]] among the touched amplitudes
    at_rest: Complex[AnyArray, "r r"]  # what those entries add up to before t = 0
    contacts: Complex[AnyArray, "ports orbitals"]  # V₀

    @property
    def size(self) -> int:
        """r, the number of amplitudes that it touches."""
        return len(self.at_rest)

    def t_matrix(self, block: FreeBlock, factors: Factors) -> Complex[Array, "r r"]:
        """δ (1 - Γ₀ δ)⁻¹ for one step with these factors, where Γ₀ is the answer within the step.

        Only x answers at once, with g. It moves by S = (g⁻¹ - δ_xx)⁻¹ δ_x, which is a solve among the orbitals alone.
        So this is δ + δ S, whose rows on the orbitals are g⁻¹ S.
        """
        entries, (ports, orbitals) = self.entries, self.contacts.shape
        places, values = entries.row * self.size + entries.column, entries.values(factors)
        change = jnp.asarray(add_at(-self.at_rest.ravel(), places, values)).reshape(self.size, self.size)
        if ports:
            moved = change[orbitals:, :orbitals]  # δV
            embedding = small_product(dagger(moved), small_product(block.instant, self.contacts + moved))
            embedding += small_product(small_product(dagger(self.contacts), block.instant), moved)
            change += jnp.pad(embedding, (0, ports))
        moves = small_solve(block.stiffness - change[:orbitals, :orbitals], change[:orbitals])
        on_ports = change[orbitals:] + small_product(change[orbitals:, :orbitals], moves)
        return jnp.vstack([small_product(block.stiffness, moves), on_ports])

    def gain(self, block: FreeBlock, factors: Factors) -> Complex[Array, "amplitudes r"]:
        """Γ₀ T: what the amplitudes of a step gain from its own forces, over the a₀ that it has without them."""
        return small_product(block.amplitudes[0, :, block.basis :][:, : self.size], self.t_matrix(block, factors))

    def forces(self, block: FreeBlock, table: Complex[AnyArray, "steps columns"]) -> Complex[Array, "forces basis"]:
        """Φ for a block whose drive has the factors in `table`. Each step feels the forces of those before it."""

        def step(forces: Array, given: tuple[Array, Array, Array]) -> tuple[Array, None]:
            number, touched, t_matrix = given
            return with_step(forces, number, apply(t_matrix, on_basis(touched, forces))), None

        t_matrices = jax.vmap(lambda drive: self.t_matrix(block, Factors(drive)))(table)
        return short_scan(step, block.no_forces(), (jnp.arange(len(table)), block.touched, t_matrices))[0]


def on_basis(
    matrix: Complex[AnyArray, "size columns"], forces: Complex[AnyArray, "forces basis"]
) -> Complex[Array, "size basis"]:
    """A + B Φ for a matrix [A, B] of a `FreeBlock`: what it becomes under the drive."""
    basis = forces.shape[1]
    return jnp.asarray(matrix[:, :basis] + apply(matrix[:, basis:], forces))


def with_step(
    forces: Complex[Array, "forces basis"], number: Int[Array, ""], own: Complex[AnyArray, "r basis"]
) -> Complex[Array, "forces basis"]:
    """Φ with the forces of the step of this number filled in."""
    by_step = forces.reshape(-1, *own.shape)
    is_own = jnp.arange(len(by_step)) == number
    return jnp.where(is_own[:, None, None], own[None], by_step).reshape(forces.shape)
