"""Currents, densities and pair amplitudes: what a result holds, and what an interaction sees."""

import functools
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxbdg._util import checks
from jaxbdg._util.arrays import known_value, numpy_rules

Pairs = tuple[tuple[int, int], ...]
Site = int | tuple[int, ...]  # as in the map of `from_kwant`
Kind = TypeVar("Kind", bound="Observables")


class NotComputed(ValueError, KeyError):
    """A result was asked for something that its call has left out."""

    def __str__(self) -> str:
        return str(self.args[0])


@jax.tree_util.register_static
@dataclass(frozen=True)
class LeftOut:
    """Stands in a result for what was not computed. Asking for it raises `NotComputed`, with this `reason`."""

    reason: str


@jax.tree_util.register_pytree_node_class
class Deferred:
    """Stands in a result for what is costly. It is computed when it is first asked for, or when JAX takes it apart."""

    def __init__(self, compute: Callable[[], Any]) -> None:
        self.value = functools.cache(numpy_rules(compute))

    def tree_flatten(self) -> tuple[tuple[Any], None]:
        return (self.value(),), None

    @classmethod
    def tree_unflatten(cls, _: None, values: Any) -> "Deferred":
        return cls(lambda: values[0])

    def __reduce__(self) -> tuple[Any, ...]:
        return Deferred.tree_unflatten, (None, (self.value(),))


UNOBSERVED = LeftOut(
    "observe has limited this result to the totals of some currents and operators. Name it in observe, if it is a "
    "lead or an operator, or else give its matrix in operators, or leave out observe."
)


@jax.tree_util.register_pytree_with_keys_class
class Observed(dict[str, Any]):
    """The currents or the operators that were named in `observe`. It tells why any other is missing."""

    def __missing__(self, name: str) -> Any:
        raise NotComputed(f"{name!r} was not computed: {UNOBSERVED.reason}")

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], tuple[str, ...]]:
        return [(jax.tree_util.DictKey(name), value) for name, value in self.items()], tuple(self)

    @classmethod
    def tree_unflatten(cls, names: tuple[str, ...], values: Any) -> "Observed":
        return cls(zip(names, values))


def only_observed(current: dict[str, Any], operators: dict[str, Any]) -> dict[str, Any]:
    """The arguments of `Observables` that hold nothing but these."""
    left_out = dict.fromkeys(("density", "pairing", "bond_currents", "occupations"), UNOBSERVED)
    return {"current": Observed(current), "operators": Observed(operators), "pairs": (), "bonds": ()} | left_out


def assembled(kind: type[Kind], **fields: Any) -> Kind:
    """`kind(**fields)`, where some may be `LeftOut` or `Deferred`. Those come last, as the constructor reads all."""
    left_out = {name: value for name, value in fields.items() if isinstance(value, LeftOut | Deferred)}
    observables = kind(**dict[str, Any](fields | dict.fromkeys(left_out)))
    vars(observables).update(left_out)
    return observables


def computed(observables: "Observables") -> dict[str, Any]:
    """The fields that are neither left out nor None."""
    return {name: value for name, value in vars(observables).items() if not isinstance(value, LeftOut | None)}


class Observables(eqx.Module):
    """Currents, densities and pair amplitudes, with any leading axes for time or for `vmap`.

    A run with `observe` has only the currents and the operators that were named there. All else raises an error.

    Attributes:
        current: the particle current from each lead into the center.
        density: the number of particles on each site.
        pairing: <c_j c_i> for each (i, j) in `pairs`. In the singlet form that is <c↓ c↑> on each site.
        bond_currents: the current from i to j for each (i, j) in `bonds`.
        operators: the expectation values of the operators that were asked for.
        occupations: if asked for, the occupation of each of `bound_states(junction)`, for one spin.
        pairs: the (i, j) of each entry of `pairing`.
        bonds: the (i, j) of each entry of `bond_currents`.

    Example:
        >>> import jaxbdg as jb
        >>> state = jb.equilibrium(jb.models.chain(2, phase=1.0))
        >>> bool(abs(state.bond_current(0, 1) - state.current["L"]) < 1e-6)  # the supercurrent passes through
        True
    """

    current: dict[str, Float[Array, "..."]]
    density: Float[Array, "... n"]
    pairing: Complex[Array, "... pairs"]
    bond_currents: Float[Array, "... bonds"]
    operators: dict[str, Float[Array, "..."]]
    occupations: Float[Array, "... levels"] | None
    pairs: Pairs = eqx.field(static=True)
    bonds: Pairs = eqx.field(static=True)

    if not TYPE_CHECKING:  # to which this would allow every name

        def __getattribute__(self, name: str) -> Any:
            value = object.__getattribute__(self, name)  # Equinox would take all apart to bind a method
            if isinstance(value, LeftOut):
                raise NotComputed(f"{name} was not computed: {value.reason}")
            return value.value() if isinstance(value, Deferred) else value

    def bond_current(self, i: Site, j: Site) -> Float[Array, "..."]:
        """The particle current between two sites.

        Args:
            i, j: from where and to where, each a site or a tuple of them.

        Returns:
            The current, with the leading axes of `density`. It is 0 where no hopping joins them.
        """
        places, signs = between("bond_current", self.bonds, i, j, self.density.shape[-1])
        return self.bond_currents[..., places] @ signs.astype(self.bond_currents.dtype)

    def pair_amplitude(self, i: Site, j: Site) -> Complex[Array, "..."]:
        """The amplitude <c_j c_i> in the general form, and <c↓ c↑> for i = j in the singlet form.

        Args:
            i, j: two orbitals, or the same tuple of orbitals twice for the singlet amplitude summed over them. In the
                general form the orbitals of such a tuple must alternate in spin.

        Returns:
            The complex amplitude, with the leading axes of `density`.
        """
        first, second = (checks.orbitals("pair_amplitude", site, self.density.shape[-1]) for site in (i, j))
        if len(first) + len(second) > 2:
            is_singlet = (0, 0) in self.pairs
            if first != second or not (is_singlet or len(first) % 2 == 0):
                raise ValueError("pair_amplitude: give two orbitals, or the same site with all its spins twice.")
            pairs = zip(first, first) if is_singlet else zip(first[::2], first[1::2])
            return functools.reduce(operator.add, (self.pair_amplitude(*pair) for pair in pairs))
        (i,), (j,) = first, second
        if (min(i, j), max(i, j)) not in self.pairs:
            raise ValueError(f"pair_amplitude: ({i}, {j}) was not computed. Choose from `pairs`: {self.pairs!r:.200}")
        return (1 if i <= j else -1) * self.pairing[..., self.pairs.index((min(i, j), max(i, j)))]

    def __repr__(self) -> str:
        return "\n  ".join([type(self).__name__, *self._lines()])

    def _lines(self) -> list[str]:
        """The lines of its printed form."""
        shown = {f"current[{name!r}]": value for name, value in self.current.items()}
        shown |= {name: value for name, value in computed(self).items() if name in ("density", "pairing")}
        shown |= {f"operators[{name!r}]": value for name, value in self.operators.items()}
        shown |= {name: value for name, value in computed(self).items() if name == "occupations"}
        return [summary(name, value) for name, value in shown.items()]


def between(name: str, bonds: Pairs, source: Site, sink: Site, sites: int) -> tuple[np.ndarray, np.ndarray]:
    """The places of the bonds that join two sites, and +1 or -1 for each as it runs from `source` or towards it."""
    ends = np.array(bonds, int).reshape(-1, 2)
    leaves, enters = (np.isin(ends, checks.orbitals(name, site, sites)) for site in (source, sink))
    signs = (leaves[:, 0] & enters[:, 1]).astype(float) - (leaves[:, 1] & enters[:, 0])
    return np.flatnonzero(signs), signs[signs != 0]


def summary(name: str, value: Any) -> str:
    """One line of a printed form: the name, the shape and the range of an array."""
    numbers = known_value(value) if hasattr(value, "shape") else None
    if numbers is None or not numbers.size:
        return f"{name:<14} {getattr(value, 'shape', value)}"
    prefix, numbers = ("modulus ", np.abs(numbers)) if np.iscomplexobj(numbers) else ("", numbers)
    span = f"{numbers.min():.4g}" + (f" to {numbers.max():.4g}" if numbers.size > 1 else "")
    return f"{name:<14} {numbers.shape!s:<11} {prefix}{span}"
