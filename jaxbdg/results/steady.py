"""A steady state, with its means, and on demand its curves and its noise.

Like a `Result` it is a pytree, whose static part is the same for a whole stack. So it carries a stamp, which tells
whether the curves that this part can find are still its own.
"""

import dataclasses
import functools
import hashlib
import os
import weakref
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Complex, Float
from numpy.typing import ArrayLike

from jaxbdg._util import archive, checks
from jaxbdg._util.arrays import AnyArray, is_traced, known_value, namespace, numpy_rules, to_device, to_host
from jaxbdg.results.contents import Curves, SteadyContents
from jaxbdg.results.drawing import EnergyScale, Units, axis_units, draw_in_time
from jaxbdg.results.labelled import steady_to_xarray
from jaxbdg.results.record import Record
from jaxbdg.results.storage import write_steady_state
from jaxbdg.system.junction import Junction
from jaxbdg.system.observables import NotComputed, Observables, summary

if TYPE_CHECKING:
    import xarray
    from matplotlib.axes import Axes

_POINTS, _CYCLES = 801, 8  # of a steady state's curve, and how many cycles it shows if it never repeats
_NO_JUNCTION = Junction(0.0, {})  # in the record of a state whose own was traced
_alive: "weakref.WeakValueDictionary[tuple[int, ...], Origin]" = weakref.WeakValueDictionary()


class Noise(Mapping[str, Any]):
    """The noise of each lead, which `find` gives when it is first asked for."""

    def __init__(self, leads: Iterable[str], find: Callable[[str], Any]) -> None:
        self._leads, self._find = tuple(leads), find
        self._found: dict[str, Any] = {}

    def __getitem__(self, lead: str) -> Float[Array, ""]:
        if lead not in self:
            raise NotComputed(f"noise: unknown lead {lead!r}. The junction's leads are {list(self._leads)}.")
        if lead not in self._found:
            self._found[lead] = to_device(self._find(lead))
        return self._found[lead]

    def __contains__(self, lead: object) -> bool:
        return lead in self._leads

    def __iter__(self) -> Iterator[str]:
        return iter(self._leads)

    def __len__(self) -> int:
        return len(self._leads)

    def __repr__(self) -> str:
        return f"The noise of the leads {list(self._leads)}. Each is found when it is asked for."


@dataclasses.dataclass(frozen=True)
class Origin:
    """Where a steady state came from. All origins compare equal, so that `jax.tree.map` can stack a sweep."""

    record: Record = dataclasses.field(compare=False)
    find_curves: Callable[[], Curves] | None = dataclasses.field(compare=False)
    find_traced_curves: Callable[[], Curves] | None = dataclasses.field(
        compare=False
    )  # valid while the state is traced
    noise: "Noise | None" = dataclasses.field(compare=False)
    traced_noise: "Noise | None" = dataclasses.field(compare=False)  # valid as long

    @functools.cached_property
    def curves(self) -> Curves | None:
        """Harmonics take more sidebands than means, so they are found when they are first asked for."""
        return self.find_curves and self.find_curves()  # type: ignore[return-value]


class SteadyState(Observables):
    """The late state under a periodic drive, as `steady_state` returns it.

    It has all attributes of `Observables`, as means over time. Its harmonics and curves meet the same tolerance. States
    can be stacked with `jax.tree.map`. A stack has the means and the periods, and each state in it keeps its curves.

    Attributes:
        error: the estimated largest error of the means, with currents in units of the junction's energy scale.

    Example:
        >>> import jaxbdg as jb
        >>> state = jb.steady_state(jb.models.point_contact(0.9), bias={"L": 1.0}, tolerance=1e-3)
        >>> state.frequencies[:3].tolist()  # multiples of Josephson's 2U
        [0.0, 2.0, 4.0]
    """

    error: Float[Array, "..."]
    _period: Any  # 0 for none
    _stamp: Any
    _origin: Origin = eqx.field(static=True)

    @property
    def period(self) -> Any:
        """After which the currents and densities repeat. If they are constant or never do: None, or 0 in a stack."""
        return self._period if is_traced(self._period) or np.ndim(self._period) else float(self._period) or None

    @property
    def junction(self) -> Junction:
        """The junction that was driven. A stack of different ones has none, nor has a prepared call on tracers."""
        junction = self._origin.record.own_junction(self._stamp)
        if junction is _NO_JUNCTION:
            raise ValueError("This state has no junction, because its numbers were traced. Build it from them.")
        return junction

    @property
    def settings(self) -> dict[str, Any]:
        """The tolerance, and a description of the drive. A stack keeps what its states share."""
        origin = self._own_origin() or self._origin
        return {name: value for name, value in origin.record.own_settings(self._stamp).items() if name != "means"}

    @property
    def frequencies(self) -> Float[AnyArray, " harmonics"]:
        """The angular frequencies of `harmonics`, ascending from 0."""
        return self._curves().frequencies

    @property
    def harmonics(self) -> dict[str, Complex[AnyArray, " harmonics"]]:
        """For each lead, the c_k in current(t) = c_0 + Σ 2 Re(c_k exp(i frequencies[k] t))."""
        return self._curves().of_currents

    @property
    def noise(self) -> Mapping[str, Float[Array, ""]]:
        """For each lead, S = ∫dτ <{δI(t + τ), δI(t)}> as a mean over t, which is 2q|I| for Poisson noise of a charge q.

        It is found when it is first asked for, to the tolerance of a mean current. The drive must be constant.
        """
        origin = None if np.ndim(self.error) else self._own_origin()
        noise = None if origin is None else origin.traced_noise if is_traced(self.density) else origin.noise
        if noise is None:
            raise ValueError(
                "This state has no noise: it is a stack, was computed from several states, has passed through jit or "
                "vmap, or was loaded from a file. Ask the state that steady_state has returned."
            )
        return noise

    @numpy_rules
    def at(self, times: ArrayLike) -> Observables:
        """The observables in time.

        Args:
            times: on the clock of `simulate`, whose late times approach these values.

        Returns:
            `Observables` whose leading axes are those of `times`.
        """
        times, curves = checks.traceable(checks.numbers, "times", times, real=True), self._curves()
        xp, angles = namespace(times, curves), times[..., None] * curves.frequencies
        cosines, sines = xp.cos(angles), xp.sin(angles)
        state = jax.tree.map(
            lambda a, b: xp.tensordot(cosines, a, 1) + xp.tensordot(sines, b, 1), curves.cosines, curves.sines
        )
        return to_device(
            dataclasses.replace(state, pairing=state.pairing * xp.exp(1j * curves.carrier * times)[..., None])
        )

    def save(self, path: str | os.PathLike[str], *, harmonics: bool = True) -> None:
        """Write the state, its junction and its settings to a file that `jaxbdg.load` reads.

        Args:
            path: the file, usually ending in .npz. An existing one is replaced in one step.
            harmonics: whether to find and store those of all observables. A stack is stored without them.
        """
        write_steady_state(archive.check_destination("path", path), self._contents(harmonics), self._junction_if_any())

    def to_xarray(self, *, harmonics: bool = True, split_complex: bool = False) -> "xarray.Dataset":
        """The state as a labelled dataset. It needs the extra `xarray`.

        Args:
            harmonics: whether to add those of the currents, along the axis "frequency". A stack has none.
            split_complex: whether to hold only what netCDF can, as for `Result.to_xarray`.

        Returns:
            A dataset of the means with the axes of leads, sites and bonds. Its "period" is 0 where there is none.
        """
        return steady_to_xarray(self._contents(harmonics), self._junction_if_any(), split_complex)

    def _contents(self, harmonics: bool) -> SteadyContents:
        """The state without its origin and its stamp."""
        if is_traced(self):
            raise TypeError("A steady state cannot be stored under jit, grad or vmap. Return it, and store it outside.")
        curves = self._curves() if harmonics and not np.ndim(self.error) else None
        return SteadyContents(self.error, self._period, self, curves, self.settings)

    def _own_origin(self) -> Origin | None:
        """The origin that the stamp names: its own, or that of another state which is still alive."""
        marks = self._origin.record.marks_on(self._stamp)
        return self._origin if marks == self._origin.record.marks else _alive.get(marks)

    def _curves(self) -> Curves:
        """All harmonics, which have derivatives while the state has."""
        origin = None if np.ndim(self.error) else self._own_origin()
        if origin and origin.find_traced_curves and is_traced(self.density):
            return origin.find_traced_curves()
        if origin is None or origin.curves is None:
            raise ValueError(
                "This state has only its means: it is a stack, was computed from several states, has left jit or vmap, "
                "or was saved without harmonics. Ask the original state for its curves, or pass harmonics=False."
            )
        return origin.curves

    def _junction_if_any(self) -> Junction | None:
        try:
            return self.junction
        except ValueError:
            return None

    def _scale(self) -> EnergyScale | None:
        junction = self._junction_if_any()
        return None if junction is None else EnergyScale.of(junction)

    def plot(
        self,
        what: str = "current",
        times: ArrayLike | None = None,
        *,
        ax: "Axes | None" = None,
        units: Units = None,
        **style: Any,
    ) -> "Axes":
        """Draw one kind of observable against time.

        Args:
            what: "current", "density", "pairing", or the name of an operator.
            times: by default one period, or a few cycles of the strongest harmonic if there is no period.
            ax: the Matplotlib axes to draw on. None makes a new figure.
            units: "gap", "lab" or None, as for `Result.plot`.
            **style: goes to `Axes.plot`.

        Returns:
            The axes.
        """
        self._curves()  # a stack is refused here
        if times is None:
            times = np.linspace(0, self.period or 2 * np.pi * _CYCLES / (self._strongest_frequency() or 1), _POINTS)
        checked = checks.output_times(times)
        return draw_in_time(checked, self.at(checked), None, what, ax, axis_units(units, self._scale()), style)

    def _strongest_frequency(self) -> float:
        """The frequency of the currents' largest harmonic, or 0 if they are constant."""
        sizes = np.abs(np.array(list(self.harmonics.values()))).sum(axis=0)
        return float(self.frequencies[np.argmax(sizes * (self.frequencies > 0))])

    def __repr__(self) -> str:
        period = known_value(self._period) if hasattr(self._period, "shape") else None
        title = "SteadyState" + (
            f" with the period {period:.6g}" if period is not None and period.shape == () and period else ""
        )
        return "\n  ".join([f"{title}, as means over time", *self._lines(), summary("error", self.error)])


def make_steady_state(
    means: Observables,
    error: Any,
    period: Any,
    junction: Junction | None,
    settings: dict[str, Any],
    find_curves: Callable[[], Curves] | None,
    find_traced_curves: Callable[[], Curves] | None,
    noise: Noise | None = None,
    traced_noise: Noise | None = None,
) -> SteadyState:
    """A state with these means. The `period` is 0 for none."""
    fields = {field.name: getattr(means, field.name) for field in dataclasses.fields(Observables)}
    known = [known_value(leaf) for leaf in jax.tree.leaves(Observables(**fields))]
    digest = hashlib.sha256(b"".join(b"" if leaf is None else leaf.tobytes() for leaf in known)).hexdigest()
    record = Record(_NO_JUNCTION if junction is None else junction, settings | {"means": digest})
    origin = Origin(record, find_curves, find_traced_curves, noise, traced_noise)
    if find_traced_curves is None:
        _alive[record.marks] = origin
    fields |= {"error": to_host(error) * 1.0, "_period": to_host(period), "_stamp": record.stamp(np.shape(error))}
    return to_device(SteadyState(**fields, _origin=origin))
