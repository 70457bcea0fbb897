"""Currents, densities and pair amplitudes: what a result holds, and what an interaction sees."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxbdg.arrays import known_value
from jaxbdg.system import checks

Pairs = tuple[tuple[int, int], ...]


class Observables(eqx.Module):
    """Currents, densities and pair amplitudes, with any leading axes for time or for `vmap`.

    Attributes:
        current: the particle current from each lead into the center.
        density: the number of particles on each site.
        pairing: <c_j c_i> for each (i, j) in `pairs`. In the singlet form that is <c↓ c↑> on each site.
        bond_currents: the current from i to j for each (i, j) in `bonds`.
        operators: the expectation values of the operators that were asked for.
        occupations: if asked for, the occupation of each of `bound_states(junction)`, for one spin.
    """

    current: dict[str, Float[Array, "..."]]
    density: Float[Array, "... n"]
    pairing: Complex[Array, "... pairs"]
    bond_currents: Float[Array, "... bonds"]
    operators: dict[str, Float[Array, "..."]]
    occupations: Float[Array, "... levels"] | None
    pairs: Pairs = eqx.field(static=True)
    bonds: Pairs = eqx.field(static=True)

    def bond_current(self, i: int, j: int) -> Float[Array, "..."]:
        """The particle current from site i to site j, which is 0 where no hopping joins them."""
        i, j = (checks.index("bond_current", site, self.density.shape[-1]) for site in (i, j))
        if (min(i, j), max(i, j)) not in self.bonds:
            return 0 * self.density[..., 0]
        return (1 if i < j else -1) * self.bond_currents[..., self.bonds.index((min(i, j), max(i, j)))]

    def pair_amplitude(self, i: int, j: int) -> Complex[Array, "..."]:
        """<c_j c_i> in the general form, and <c↓ c↑> for i = j in the singlet form."""
        if (min(i, j), max(i, j)) not in self.pairs:
            raise ValueError(f"pair_amplitude: ({i}, {j}) was not computed. Choose from `pairs`: {self.pairs!r:.200}")
        return (1 if i <= j else -1) * self.pairing[..., self.pairs.index((min(i, j), max(i, j)))]

    def __repr__(self) -> str:
        return "\n  ".join([type(self).__name__, *self._lines()])

    def _lines(self) -> list[str]:
        shown = {f"current[{name!r}]": value for name, value in self.current.items()}
        shown |= {"density": self.density, "pairing": self.pairing}
        shown |= {f"operators[{name!r}]": value for name, value in self.operators.items()}
        shown |= {} if self.occupations is None else {"occupations": self.occupations}
        return [summary(name, value) for name, value in shown.items()]


def summary(name: str, value: Any) -> str:
    numbers = known_value(value) if hasattr(value, "shape") else None
    if numbers is None or not numbers.size:
        return f"{name:<14} {getattr(value, 'shape', value)}"
    prefix, numbers = ("modulus ", np.abs(numbers)) if np.iscomplexobj(numbers) else ("", numbers)
    span = f"{numbers.min():.4g}" + (f" to {numbers.max():.4g}" if numbers.size > 1 else "")
    return f"{name:<14} {numbers.shape!s:<11} {prefix}{span}"
