"""The Cayley step of `step` for a small center and a few rows, as one matrix that takes few operations to make.

All that changes in the step's equations is linear in the drive's factors. So one product with the table gives

    | H    V†  |
    | C_x  C_y |      and      V,

where C is what the drive adds to the equations of the probes. With y = history + κ_0 V x, the midpoints x of the
center, a of the probes and b of the contacts follow from the inputs (ψ, a_0, history) as

    (1 + iδ (H + V† κ_0 V)) x = ψ - iδ V† history,
    (1 + iδE) a = a_0 - iδ C_y history - iδ (C_x + C_y κ_0 V) x,      b = V x.

This is the inner loop of an optimiser, and a short run spends most of its time on compiling it.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxbdg._util import dense
from jaxbdg._util.arrays import AnyArray, dagger
from jaxbdg.drive.entries import Entries, Factors, conjugated, with_conjugates
from jaxbdg.drive.table import Columns
from jaxbdg.transient.linalg import small_product
from jaxbdg.transient.step import Center, Midpoint


class SmallCenter(eqx.Module):
    """Steps as a `Center` does. Its tensor holds the three rows of blocks above, for each factor and conjugate."""

    tensor: Complex[AnyArray, "factors inputs size_and_M"]
    energies: Complex[AnyArray, " probes"]
    size: int = eqx.field(static=True)
    ports: int = eqx.field(static=True)

    @classmethod
    def of(cls, center: Center, columns: Columns) -> "SmallCenter":
        """The same equations as a dense `center` with probes, for a table with these columns."""
        size, probes, count = center.size, center.probes, 2 * len(columns.amplitude)

        def by_factor(entries: Entries, rows: int, orbitals: AnyArray) -> np.ndarray:
            matrices = np.zeros((count, rows, size), complex)
            np.add.at(matrices, (entries.drive, entries.row, orbitals[entries.column]), entries.coefficient)
            return matrices

        contacts = by_factor(center.contacts, center.ports, center.touched)
        adjoints = dagger(contacts[conjugated(np.arange(count))])  # V† goes with the conjugate factors
        of_center = np.dstack([by_factor(center.hamiltonian, size, np.arange(size)), adjoints])
        of_contacts = np.pad(contacts, [(0, 0), (0, 0), (0, center.ports)])
        of_probes = of_center[:, :0]
        if probes is not None:
            of_probes = np.array(probes.bras @ of_center + probes.fields @ of_contacts)
            at_rest = np.tensordot(with_conjugates(columns.at_rest), of_probes, 1)
            still = at_rest if probes.reference is None else np.asarray(probes.reference)
            of_probes[0] -= still  # the first factor is 1
        energies = np.zeros(0) if probes is None else probes.energies
        return cls(np.concatenate([of_center, of_probes, of_contacts], axis=1), energies + 0j, size, center.ports)

    @property
    def numbers(self) -> int:
        """How many the matrix of one step holds."""
        return self.tensor.shape[1] ** 2

    def cayley(
        self, factors: Factors, half_step: Float[AnyArray, ""], instant: Complex[AnyArray, "M M"]
    ) -> Complex[Array, "inputs inputs"]:
        """The matrix from the inputs (ψ, a_0, history) of one step to its midpoint (x, a, b)."""
        size, state, rate = self.size, self.size + len(self.energies), -1j * half_step
        matrix = jnp.tensordot(with_conjugates(factors.drive), self.tensor, 1)
        on_center, on_field, contacts = matrix[:state, :size], matrix[:state, size:], matrix[state:, :size]
        embedded = rate * (on_center + small_product(on_field, instant @ contacts))
        given = jnp.hstack([np.eye(state, dtype=matrix.dtype), rate * on_field])  # the two right-hand sides above
        center = small_product(dense.inverse(np.eye(size, dtype=matrix.dtype) - embedded[:size]), given[:size])
        probes = (given[size:] + small_product(embedded[size:], center)) / (1 - rate * self.energies)[:, None]
        return jnp.vstack([center, probes, small_product(contacts, center)])

    def midpoint(
        self,
        cayley: Complex[Array, "inputs inputs"],
        half_step: Float[AnyArray, ""],
        instant: Complex[AnyArray, "M M"],
        inputs: Complex[AnyArray, "inputs rows"],
    ) -> Midpoint:
        """One step for these inputs. Single states need no field, so it is left empty."""
        state, contact = jnp.split(small_product(cayley, inputs), [len(inputs) - self.ports])
        return Midpoint(state, contact, contact[:0])
