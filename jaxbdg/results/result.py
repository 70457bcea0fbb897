"""What comes back. All of it is a pytree, so it can be returned from `jit`, `vmap` and `grad`."""

import contextlib
import os
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jaxbdg._util.arrays import AnyArray, is_traced
from jaxbdg.results.record import Record
from jaxbdg.system.junction import Junction
from jaxbdg.system.observables import Observables, summary

if TYPE_CHECKING:
    import xarray
    from matplotlib.axes import Axes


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
        return "\n  ".join(["Equilibrium", *self._lines(), summary("error", self.error)])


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
        return "\n  ".join([title, summary("times", self.times), *self._lines(), summary("error", self.error)])

    # These conveniences are built on top of this class, hence the late imports.

    def plot(self, what: str = "current", *, ax: "Axes | None" = None, **style: Any) -> "Axes":
        """Draw "current", "density", "pairing", "occupations", "error" or an operator against time."""
        from jaxbdg.plot import curves

        return curves(self, what, ax=ax, **style)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result, its junction and its settings to a file that `jaxbdg.load` reads."""
        from jaxbdg.results.storage import save

        save(self, path)

    def to_xarray(self, *, split_complex: bool = False) -> "xarray.Dataset":
        """A labelled dataset. With `split_complex` it holds only what netCDF can, and so suits `to_netcdf`.

        It then has "pairing_real" and "pairing_imag", no empty axis, and "_" for a "/" or a character beyond ASCII in
        an operator's name. The attribute "long_name" keeps that name as it was given.
        """
        from jaxbdg.results.labelled import to_xarray

        return to_xarray(self, split_complex)
