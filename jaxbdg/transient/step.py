"""The Cayley step of the center: a linear map on a batch, which knows nothing of energies or occupations.

The center obeys i ψ' = H ψ + V† y, where V is the contact and y the field that the leads put on it. With δ half a step,
and x the mean of ψ before and after it,

    (1 + iδ H) x + iδ V† y = ψ,      y = history + κ_0 V x,      ψ' = 2x - ψ.

κ_0 is the leads' answer within the same step, and the history is that to all earlier ones: see `memory`. So a step is
one solve with 1 + iδ (H + V† κ_0 V), which is the same for all rows.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Inexact, Int

from jaxbdg._util.arrays import AnyArray, dagger
from jaxbdg.drive.entries import Entries, Factors, pick
from jaxbdg.transient import banded
from jaxbdg.transient.linalg import Vectors, apply, as_complex, scale


class Probes(NamedTuple):
    """The bound states n of the undriven junction whose occupations are followed.

    The overlap a = <n|ψ> of a row with such a state obeys i a' = E_n a + <n| δH(t) |ψ>, where δH is what the drive adds
    to the Hamiltonian at rest. δH lives on the center and its contacts, so this needs nothing from inside the leads,
    and the overlaps are propagated as further amplitudes of the center.

    A level that reaches into a driven lead is cut into pieces. Each obeys the same equation, with its own `reference`
    subtracted in place of the coupling at rest.
    """

    energies: Inexact[AnyArray, " levels"]
    bras: Complex[AnyArray, "levels size"]
    fields: Complex[AnyArray, "levels M"]  # conjugated, like the bras
    at_rest: Factors
    gauge: Int[AnyArray, " size"]  # the drive factor that takes each orbital back from the gauge without gates
    reference: Complex[AnyArray, "levels size_and_M"] | None = None


class Cayley(NamedTuple):
    """The matrices of one step."""

    factorisation: banded.Factorisation  # of 1 + iδ (H + V† κ_0 V)
    contacts: Complex[Array, "M touched"]
    probe_coupling: Complex[Array, "levels size_and_M"] | None


class Midpoint(NamedTuple):
    """The middle of a step: x, the contact amplitudes V x, and the field y."""

    state: Vectors  # the center, then the probes
    contact: Vectors
    field: Vectors

    @property
    def amplitudes(self) -> Complex[Array, "amplitudes columns"]:
        """The three stacked, which is the z that observables are made of."""
        return as_complex(jnp.concatenate(self))


class Center(eqx.Module):
    """H(t) and V(t) as entries, with the layout of the step's matrix: so many slabs, which reach `width` beyond."""

    hamiltonian: Entries
    contacts: Entries  # its columns count the orbitals in `touched`
    touched: Int[AnyArray, " touched"]
    probes: Probes | None
    slabs: int = eqx.field(static=True)
    slab_size: int = eqx.field(static=True)
    width: int = eqx.field(static=True)
    ports: int = eqx.field(static=True)  # M, the contact amplitudes of all leads
    has_damped_probes: bool = eqx.field(static=True, default=False)

    @property
    def size(self) -> int:
        """The number of stored orbitals, which fills whole slabs."""
        return self.slabs * self.slab_size

    @property
    def numbers(self) -> int:
        """About how many the matrices of one step hold."""
        probes = self.inputs(0) - self.size
        return self.size * (self.slab_size + 2 * self.width + probes)

    def inputs(self, steps: int) -> int:
        """How many amplitudes enter a block of so many steps."""
        return self.size + (0 if self.probes is None else len(self.probes.energies)) + steps * self.ports

    def cayley(self, factors: Factors, half_step: Float[AnyArray, ""], instant: Complex[AnyArray, "M M"]) -> Cayley:
        """The matrices of a step with these factors, the half step δ, and κ_0 = `instant`."""
        probes, coupling = self.probes, None
        if probes is not None:
            still = self._probe_coupling(probes, probes.at_rest) if probes.reference is None else probes.reference
            coupling = self._probe_coupling(probes, factors) - still
        return Cayley(banded.factorise(self._matrix(factors, half_step, instant)), self._contacts(factors), coupling)

    def midpoint(
        self, cayley: Cayley, half_step: Float[AnyArray, ""], instant: Complex[AnyArray, "M M"], inputs: Vectors
    ) -> Midpoint:
        """Solves one step for these inputs: the state ψ before it, with the history below."""
        state, history = jnp.split(inputs, [len(inputs) - self.ports])
        rhs = state[: self.size].at[self.touched].add(apply(-1j * half_step * dagger(cayley.contacts), history))
        center = banded.solve(cayley.factorisation, rhs)
        contact = apply(cayley.contacts, center[self.touched])
        field = history + apply(instant, contact)
        if self.probes is not None and cayley.probe_coupling is not None:
            push = apply(-1j * half_step * cayley.probe_coupling, jnp.concatenate([center, field]))
            damping = 1 / (1 + 1j * half_step * self.probes.energies)
            center = jnp.concatenate([center, scale(damping, state[self.size :] + push)])
        return Midpoint(center, contact, field)

    def gauge_probes(
        self, factors: Factors, amplitudes: Complex[Array, "amplitudes columns"]
    ) -> Complex[Array, "amplitudes columns"]:
        """The amplitudes of a midpoint, with the probes' overlaps taken back from the gauge without gates."""
        if self.probes is None:
            return amplitudes
        turned = self.probes.bras * (pick(factors.drive, self.probes.gauge) - 1)[None]
        return amplitudes.at[self.size : self.size + len(turned)].add(apply(turned, amplitudes[: self.size]))

    def _contacts(self, factors: Factors) -> Complex[Array, "M touched"]:
        """V in one step, on the touched orbitals."""
        values = self.contacts.values(factors)
        empty = jnp.zeros((self.ports, len(self.touched)), values.dtype)
        return empty.at[self.contacts.row, self.contacts.column].add(values)

    def _matrix(
        self, factors: Factors, half_step: Float[AnyArray, ""], instant: Complex[AnyArray, "M M"]
    ) -> Complex[Array, "slabs slab_size band"]:
        """1 + iδ (H + V† κ_0 V), in the slabs that `banded.factorise` takes."""
        count, contacts = len(self.touched), self._contacts(factors)
        embedding = apply(dagger(contacts), apply(instant, contacts))
        rows = jnp.concatenate([self.hamiltonian.row, jnp.repeat(self.touched, count)])
        columns = jnp.concatenate([self.hamiltonian.column, jnp.tile(self.touched, count)])
        values = 1j * half_step * jnp.concatenate([self.hamiltonian.values(factors), embedding.ravel()])
        identity = jnp.eye(self.slab_size, self.slab_size + 2 * self.width, self.width, dtype=values.dtype)
        slab, row = jnp.divmod(rows, self.slab_size)
        band = jnp.broadcast_to(identity, (self.slabs, *identity.shape))
        return band.at[slab, row, columns - slab * self.slab_size + self.width].add(values)

    def _probe_coupling(self, probes: Probes, factors: Factors) -> Complex[Array, "levels size_and_M"]:
        """<n| H for each probe n, as a row that acts on (x, y). Its change from rest drives the overlap."""
        entries, contacts = self.hamiltonian, self._contacts(factors)
        inner = probes.bras[:, entries.row] * entries.values(factors)[None]
        on_center = jnp.zeros_like(probes.bras).at[:, entries.column].add(inner)
        on_center = on_center.at[:, self.touched].add(probes.fields @ contacts)
        return jnp.hstack([on_center, probes.bras[:, self.touched] @ dagger(contacts)])
