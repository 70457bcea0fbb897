"""A user's interaction, checked and frozen into a function from observables to the factors of the mean fields."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from jaxbdg._util.arrays import AnyArray, is_traced
from jaxbdg.drive.controls import bonds as bonds_of
from jaxbdg.drive.hamiltonian import static_bonds, static_pairs
from jaxbdg.system.interactions import Hubbard
from jaxbdg.system.junction import Junction
from jaxbdg.system.nambu import Nambu
from jaxbdg.system.observables import Observables, Pairs, between


class _Frozen(eqx.Module):
    """A function as it is now, so that a later change to its closure cannot reach only a part of a solver."""

    constants: list[np.ndarray]
    program: Any = eqx.field(static=True)
    structure: Any = eqx.field(static=True)

    def __init__(self, function: Callable[[Observables], Any], example: Observables) -> None:
        closed, shapes = jax.make_jaxpr(lambda seen: function(seen), return_shape=True)(example)
        if is_traced(closed.consts):
            raise TypeError(
                "interaction holds a JAX tracer, but only the drive can be differentiated. Use plain numbers."
            )
        self.constants = [np.array(constant) for constant in closed.consts]
        self.program, self.structure = closed.jaxpr, jax.tree.structure(shapes)

    def __call__(self, seen: Observables) -> Any:
        return self.structure.unflatten(jax.core.eval_jaxpr(self.program, self.constants, *jax.tree.leaves(seen)))


class FieldMap(eqx.Module):
    """An interaction as the engine calls it, on flat vectors."""

    interaction: Callable[[Observables], Mapping[str, Any]]
    seen: Int[AnyArray, " seen"]  # which of the engine's observables the interaction reads
    leads: tuple[str, ...] = eqx.field(static=True)
    sites: int = eqx.field(static=True)
    pairs: Pairs = eqx.field(static=True)
    bonds: Pairs = eqx.field(static=True)

    def __call__(
        self, observables: Complex[Array, " observables"], at_rest: Complex[Array, " observables"]
    ) -> Complex[Array, " mean_fields"]:
        """The factors (1, potentials, pairing fields, exp(i Peierls phases)) for these observables.

        The mean fields at rest are part of the Hamiltonian already, so only their change acts.
        """
        now, before = self.mean_fields(observables[self.seen]), self.mean_fields(at_rest[self.seen])
        potential, pairing, phases = (a - b for a, b in zip(now, before))
        return jnp.concatenate([jnp.ones(1), potential, pairing, jnp.exp(1j * phases)]).astype(observables.dtype)

    def observables(self, values: Complex[Array, " seen"]) -> Observables:
        """The vector of the observables that it sees, in the form that users' functions take."""
        cuts = np.cumsum([len(self.leads), self.sites, len(self.pairs)])
        current, density, pairing, flows = jnp.split(values.astype(complex), cuts)
        return Observables(
            dict(zip(self.leads, current.real)), density.real, pairing, flows.real, {}, None, self.pairs, self.bonds
        )

    def mean_fields(
        self, values: Complex[Array, " seen"]
    ) -> tuple[Float[Array, " n"], Complex[Array, " pairs"], Float[Array, " bonds"]]:
        """The potentials, pairing fields and Peierls phases that the interaction returns for that vector."""
        returned = self.interaction(self.observables(values))
        phases = jnp.zeros(len(self.bonds))
        for (i, j), phase in returned.get("peierls", {}).items():
            places, signs = between("interaction", self.bonds, i, j, self.sites)
            phases = phases.at[places].add(signs * phase)
        potential = jnp.broadcast_to(returned.get("potential", 0.0), (self.sites,))
        return potential, jnp.broadcast_to(returned.get("pairing", 0.0), (len(self.pairs),)), phases


def make_field_map(interaction: Any, junction: Junction, nambu: Nambu) -> FieldMap:
    """Checks the argument `interaction` against the junction, by tracing it once."""
    if not callable(interaction):
        raise TypeError(f"interaction must be jaxbdg.Hubbard(u) or a function of the observables, got {interaction!r}.")
    if isinstance(interaction, Hubbard):
        interaction.check(junction)
    pairs, bonds = static_pairs(nambu), static_bonds(nambu)
    count = len(nambu.leads) + nambu.sites + len(pairs) + len(bonds)
    field_map = FieldMap(interaction, np.arange(count), nambu.lead_names, nambu.sites, pairs, bonds)
    example = field_map.observables(jnp.zeros(count, complex))
    try:
        _check_fields(jax.eval_shape(lambda seen: interaction(seen), example), junction, len(pairs))
    except jax.errors.JAXTypeError as error:
        raise TypeError("interaction must be traceable by JAX: use jax.numpy, and jax.numpy.where for `if`.") from error
    if not isinstance(interaction, Hubbard):
        interaction = _Frozen(interaction, example)
    return FieldMap(interaction, field_map.seen, field_map.leads, nambu.sites, pairs, bonds)


def _check_fields(fields: Any, junction: Junction, pairs: int) -> None:
    """Refuses what an interaction has returned, unless its keys and shapes fit the junction."""
    if not isinstance(fields, Mapping) or not set(fields) <= {"potential", "pairing", "peierls"}:
        raise TypeError("interaction must return a dict with any of the keys 'potential', 'pairing' and 'peierls'.")
    phases = fields.get("peierls", {})
    if not isinstance(phases, Mapping) or not all(isinstance(key, tuple) for key in phases):
        raise TypeError("interaction: 'peierls' must be a dict from bonds (i, j) to phases.")
    for key in phases:
        bonds_of("interaction", junction, key)
    sizes = {"potential": (junction.sites,), "pairing": (pairs,), "peierls": ()}
    for name, shape in sizes.items():
        for value in phases.values() if name == "peierls" else [fields[name]] if name in fields else []:
            if getattr(value, "shape", None) not in ((), shape):
                raise ValueError(f"interaction: {name!r} must be an array of shape {shape}, got {value}.")
            if name != "pairing" and value.dtype.kind == "c":
                raise ValueError(f"interaction: {name!r} must be real. Take its real part.")
