"""What comes back. All of it is a pytree, so it can be returned from `jit`, `vmap` and `grad`."""

import contextlib
import os
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Complex, Float

from jaxbdg.arrays import AnyArray, is_traced, known_value
from jaxbdg.record import Record
from jaxbdg.system import checks
from jaxbdg.system.junction import Junction

if TYPE_CHECKING:
    import xarray
    from matplotlib.axes import Axes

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
        return [_summary(name, value) for name, value in shown.items()]


def _summary(name: str, value: Any) -> str:
    numbers = known_value(value) if hasattr(value, "shape") else None
    if numbers is None or not numbers.size:
        return f"{name:<14} {getattr(value, 'shape', value)}"
    prefix, numbers = ("modulus ", np.abs(numbers)) if np.iscomplexobj(numbers) else ("", numbers)
    span = f"{numbers.min():.4g}" + (f" to {numbers.max():.4g}" if numbers.size > 1 else "")
    return f"{name:<14} {numbers.shape!s:<11} {prefix}{span}"


class Equilibrium(Observables):
    """The observables of a junction at rest.

    Attributes:
        bound, continuum: the shares of the bound and of the scattering states, which add up to the total.
        error: the estimated largest error, with currents in units of the junction's energy scale.
    """

    bound: Observables
    continuum: Observables
    error: Float[Array, ""]

    def __repr__(self) -> str:
        return "\n  ".join(["Equilibrium", *self._lines(), _summary("error", self.error)])


class Result(Observables):
    """The observables at each of `times`.

    Attributes:
        bound, continuum: the shares of the states that began as bound and as scattering states.
        error: the estimated largest error at each time, with currents in units of the junction's energy scale.
    """

    times: Float[Array, " times"]
    bound: Observables
    continuum: Observables
    error: Float[Array, " times"]
    record: Record = eqx.field(static=True)
    _stamp: AnyArray = None

    def __post_init__(self) -> None:
        if self._stamp is None:
            self._stamp = self.record.stamp(np.shape(self.times))

    @property
    def junction(self) -> Junction:
        """The junction that was simulated. A stack of results from different junctions has none."""
        return self.record.own_junction(self._stamp)

    @property
    def settings(self) -> dict[str, Any]:
        """The tolerance, the grids that were chosen, and a description of the drive.

        A result that was stacked with others, or passed through `jit` after another, keeps those that they share.
        """
        return self.record.own_settings(self._stamp)

    def __repr__(self) -> str:
        title = "Result"
        if isinstance(self._stamp, np.ndarray | jax.Array) and not is_traced(self._stamp):
            with contextlib.suppress(ValueError):
                title += f" of {self.junction!r}"
        return "\n  ".join([title, _summary("times", self.times), *self._lines(), _summary("error", self.error)])

    # These conveniences are built on top of this module, hence the late imports.

    def plot(self, what: str = "current", *, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw "current", "density", "pairing", "occupations", "error" or an operator against time."""
        from jaxbdg.plot import curves

        return curves(self, what, ax=ax, **style)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result, its junction and its settings to a file that `jaxbdg.load` reads."""
        from jaxbdg.storage import save

        save(self, path)

    def to_xarray(self) -> "xarray.Dataset":
        from jaxbdg.labelled import to_xarray

        return to_xarray(self)
