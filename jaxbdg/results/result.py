"""What comes back. All of it is a pytree, so it can be returned from `jit`, `vmap` and `grad`."""

import copy
import dataclasses
import functools
import os
from typing import TYPE_CHECKING, Any

import equinox as eqx
from jaxtyping import Array, Float

from jaxbdg._util.arrays import is_traced, to_device
from jaxbdg.results.contents import Contents, SteadyContents
from jaxbdg.results.drawing import Units, axis_units, draw_in_time
from jaxbdg.results.labelled import to_xarray
from jaxbdg.results.record import Record, Stamped, scale_of, times_of
from jaxbdg.results.steady import SteadyState, make_steady_state
from jaxbdg.results.storage import read, write_result
from jaxbdg.system.observables import UNOBSERVED, Observables, assembled, computed, summary

if TYPE_CHECKING:
    import xarray
    from matplotlib.axes import Axes


class Equilibrium(Observables):
    """The observables of a junction at rest, as `equilibrium` returns them. It has all attributes of `Observables`.

    Attributes:
        bound, continuum: the shares of the bound and of the scattering states, which add up to the total.
        error: the estimated largest error, with currents in units of the junction's energy scale.

    Example:
        >>> import jaxbdg as jb
        >>> state = jb.equilibrium(jb.models.dot())
        >>> round(float(state.bound.density[0]), 2), round(float(state.continuum.density[0]), 2)
        (0.56, 0.44)
    """

    bound: Observables
    continuum: Observables
    error: Float[Array, ""]

    def __repr__(self) -> str:
        return "\n  ".join(["Equilibrium", *self._lines(), summary("error", self.error)])


class Result(Observables, Stamped):
    """The observables in time, as `simulate` returns them. It has all attributes of `Observables`, with time first.

    Attributes:
        times: the output times.
        voltage: for each lead that has a `Circuit`, the voltage across its elements. A `bias` adds to that.
        bound, continuum: the shares of the states that began as bound and as scattering states.
        error: the estimated largest error at each time, with currents and voltages in the junction's energy scale.
        record: holds the junction and the settings. Read those through `junction` and `settings`.

    Example:
        >>> import jaxbdg as jb
        >>> result = jb.simulate(jb.models.dot(), [1.0, 2.0], bias={"L": 1.0})
        >>> result.density.shape, result.settings["method"], bool(result.error.max() < 1e-3)
        ((2, 1), 'contour', True)
    """

    times: Float[Array, "... times"]
    bound: Observables
    continuum: Observables
    error: Float[Array, "... times"]
    record: Record = eqx.field(static=True)
    _stamp: Any = None  # see `record`. It is made here unless it is given.
    voltage: dict[str, Float[Array, "... times"]] = eqx.field(default_factory=dict)

    def __repr__(self) -> str:
        lines = *self._lines(), *(summary(f"voltage[{name!r}]", value) for name, value in self.voltage.items())
        return "\n  ".join([self._title(), summary("times", self.times), *lines, summary("error", self.error)])

    def plot(self, what: str = "current", *, ax: "Axes | None" = None, units: Units = None, **style: Any) -> "Axes":
        """Draw one kind of observable against time.

        Args:
            what: "current", "voltage", "density", "pairing", "occupations", "error", or the name of an operator.
            ax: the Matplotlib axes to draw on. None makes a new figure.
            units: "gap" for units of the junction's gap, or "lab" for ns, nA and µV if the energies are in µeV. None
                keeps your numbers, and the labels tell their unit in terms of the gap.
            **style: goes to `Axes.plot`.

        Returns:
            The axes.
        """
        times, scales = times_of(self), axis_units(units, scale_of(self))
        return draw_in_time(times, self, self.error, what, ax, scales, style, self.voltage)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result, its junction and its settings to a file that `jaxbdg.load` reads.

        Args:
            path: the file, usually ending in .npz. An existing one is replaced in one step.
        """
        if is_traced(self):
            raise TypeError("A result cannot be saved under jit, grad or vmap. Return it, and save it outside.")
        write_result(path, _contents(self), self.junction)

    def to_xarray(self, *, split_complex: bool = False) -> "xarray.Dataset":
        """The result as a labelled dataset. It needs the extra `xarray`.

        Args:
            split_complex: whether to hold only what netCDF can, as `to_netcdf` needs. The dataset then has
                "pairing_real" and "pairing_imag", no empty axis, and "_" for a "/" or a character beyond ASCII in an
                operator's name. The attribute "long_name" keeps that name as it was given.

        Returns:
            A dataset with the axes "part" (total, bound, continuum) and "time", and those of leads, sites and bonds.
            After `observe` it holds only the total of what was named there.
        """
        return to_xarray(_contents(self), self._junction_if_any(), split_complex)


def load(path: str | os.PathLike[str]) -> Result | SteadyState:
    """Read what `Result.save`, `SteadyState.save` or `jaxbdg run --out` wrote, in this release or an earlier one.

    Args:
        path: the file. A foreign, newer or damaged one is refused with a `ValueError`.

    Returns:
        The `Result` or the `SteadyState`, with its junction and its settings.

    Example:
        >>> import tempfile
        >>> import jaxbdg as jb
        >>> result = jb.simulate(jb.models.dot(), [1.0, 2.0], bias={"L": 1.0})
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     result.save(f"{folder}/run.npz")
        ...     jb.load(f"{folder}/run.npz").times.tolist()
        [1.0, 2.0]
    """
    contents, junction = read(path)
    if isinstance(contents, SteadyContents):
        find_curves = functools.partial(copy.copy, contents.curves) if contents.curves else None
        return make_steady_state(contents.means, *contents[:2], junction, contents.settings, find_curves, None)
    assert junction is not None
    times, error, total, bound, continuum, settings, voltage = contents
    fields = {field.name: vars(total)[field.name] for field in dataclasses.fields(total)}
    fields |= {"times": times, "error": error, "bound": bound or UNOBSERVED, "continuum": continuum or UNOBSERVED}
    return to_device(assembled(Result, **fields, voltage=dict(voltage), record=Record(junction, settings)))


def _contents(result: Result) -> Contents:
    """The result without its record and its stamp."""
    bound, continuum = map(computed(result).get, ("bound", "continuum"))
    return Contents(result.times, result.error, result, bound, continuum, result.settings, result.voltage)
