"""What the pictures share: axes, styles, units, and curves against time or bias.

It knows only plain observables, so that the methods `plot` of the results and `jaxbdg.plot` can both build on it.
Matplotlib is slow to import, and is loaded with the first picture.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Float

from jaxbdg import units as laboratory
from jaxbdg._util import checks
from jaxbdg._util.arrays import AnyArray
from jaxbdg.system.junction import Junction, has_pairing
from jaxbdg.system.leads import WideBandLead
from jaxbdg.system.nambu import energy_scale
from jaxbdg.system.observables import UNOBSERVED, NotComputed, Observables, computed

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Units: TypeAlias = Literal["gap", "lab"] | None
_MOST_LABELS = 8  # a longer legend would hide the curves


class EnergyScale(NamedTuple):
    """A junction's own energy, in the user's unit, and its symbol on an axis."""

    value: float
    symbol: str

    @classmethod
    def of(cls, junction: Junction) -> "EnergyScale":
        """The junction's largest gap Δ or, without a gap, its largest rate Γ or contact hopping J."""
        value = energy_scale(junction)
        is_rate = any(isinstance(lead, WideBandLead) and lead.gamma == value for lead in junction.leads.values())
        return cls(value, "Δ" if has_pairing(junction) else "Γ" if is_rate else "J")


class Unit(NamedTuple):
    """The unit of one axis."""

    size: float  # in the user's numbers, which are divided by it
    name: str

    def of(self, value: float, digits: int) -> str:
        """One of the user's numbers as text, in this unit."""
        times = " ×" if self.name[0].isdigit() else ""
        return f"{value / self.size:.{digits}g}{times} {self.name}"


class AxisUnits(NamedTuple):
    """The unit of each quantity that has one."""

    time: Unit
    current: Unit
    energy: Unit
    bias: Unit


def axis_units(units: Units, scale: EnergyScale | None) -> AxisUnits:
    """The units that the argument `units` of a picture stands for. A `scale` of None is one that is not known.

    Without `units` the numbers stay the user's, so that other curves can be drawn over them. The names then tell what
    these numbers are in terms of the gap: with Δ = 180, a time of 1 is 180 ħ/Δ.
    """
    if units not in (None, "gap", "lab"):
        raise ValueError(f"units must be 'gap', 'lab' for energies in µeV, or None for your own, got {units!r}.")
    if units == "lab":
        sizes = laboratory.ns, laboratory.nA, laboratory.ueV, laboratory.uV
        return AxisUnits(*map(Unit, sizes, ("ns", "nA", "µeV", "µV")))
    if scale is None and units:
        raise ValueError("units: 'gap' needs the junction, which this object does not know. Leave out units.")
    energy, symbol = scale or (1.0, "E₀")
    sizes, names = (1 / energy, energy, energy, energy), (f"ħ/{symbol}", f"e{symbol}/ħ", symbol, f"{symbol}/e")
    if units or energy == 1:
        return AxisUnits(*map(Unit, sizes, names))
    return AxisUnits(*(Unit(1.0, f"{1 / size:.4g} {name}") for size, name in zip(sizes, names)))


def given_or_new(ax: "Axes | None") -> "Axes":
    """The user's axes, or those of a new figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(layout="constrained")[1]


def styled(style: dict[str, Any], **defaults: Any) -> dict[str, Any]:
    """Our defaults, overridden by the user's `style`, which may hold Matplotlib's short names such as `ms`."""
    from matplotlib.cbook import normalize_kwargs
    from matplotlib.lines import Line2D

    if "norm" in style:
        defaults = {name: value for name, value in defaults.items() if name not in ("vmin", "vmax")}
    given = normalize_kwargs(style, Line2D) if "marker" in defaults else style
    return defaults | given


def draw_in_time(
    times: Float[np.ndarray, " times"],
    observables: Observables,
    error: Float[AnyArray, " times"] | None,
    what: str,
    ax: "Axes | None",
    units: AxisUnits,
    style: dict[str, Any],
    voltage: dict[str, Any] | None = None,
) -> "Axes":
    """One kind of observable against time, with a line for each lead, site, level or component."""
    # For each name that `what` may have: the label of the axis, what a line stands for, and the values.
    choices: dict[str, tuple[str, str, Any]] = {
        f"operators[{name!r}]": (_text(name), "component", values) for name, values in observables.operators.items()
    }
    currents = {name: np.asarray(values) / units.current.size for name, values in observables.current.items()}
    choices["current"], fields = (f"current ({units.current.name})", "lead", currents), computed(observables)
    if voltage:
        voltages = {name: np.asarray(values) / units.bias.size for name, values in voltage.items()}
        choices["voltage"] = f"voltage ({units.bias.name})", "lead", voltages
    if "density" in fields:
        of_pairs = "site" if (0, 0) in observables.pairs else "pair"
        choices["density"] = "density", "site", observables.density
        choices["pairing"] = "|pair amplitude|", of_pairs, np.abs(observables.pairing)
    elif (
        what != "error"
        and what not in observables.operators
        and (what not in choices or what == "current" and not currents)
    ):
        raise NotComputed(f"what: {what!r} was not computed: {UNOBSERVED.reason}")
    if error is not None:
        choices["error"] = "estimated error", "", error
    if "occupations" in fields:
        choices["occupations"] = "occupation", "level", observables.occupations
    if what in observables.operators and what in choices:
        checks.warn(f'what: {what!r} is the built-in one. Draw the operator with "operators[{what!r}]".', UserWarning)
    elif what in observables.operators:
        what = f"operators[{what!r}]"
    if what not in choices:
        raise ValueError(
            f"what must be one of {list(choices)}, got {what!r}. Occupations need occupations=True, and a "
            "voltage needs a circuit."
        )
    return draw_lines(times, *choices[what], ax, units, style)


def draw_lines(
    times: Float[np.ndarray, " times"],
    label: str,
    kind: str,
    values: Any,
    ax: "Axes | None",
    units: AxisUnits,
    style: dict[str, Any],
) -> "Axes":
    """A line against time for each column or entry of `values`, which the legend calls a `kind`."""
    lines = values if isinstance(values, dict) else dict(enumerate(np.asarray(values).reshape(len(times), -1).T))
    ax = given_or_new(ax)
    for name, line in lines.items():
        ax.plot(times / units.time.size, np.asarray(line), **styled(style, label=f"{kind} {_text(str(name))}"))
    ax.set(xlabel=f"time ({units.time.name})", ylabel=label)
    if 1 < len(lines) <= _MOST_LABELS:
        ax.legend()
    return ax


def draw_iv(
    biases: Float[np.ndarray, " biases"],
    currents: Float[np.ndarray, " biases"],
    find_slopes: Callable[[], np.ndarray] | None,
    axes: "Sequence[Axes] | None",
    units: AxisUnits,
    style: dict[str, Any],
) -> "Sequence[Axes]":
    """The current and dI/dV against the bias, on two axes. Without `find_slopes`, differences stand in for it."""
    if axes is None:
        import matplotlib.pyplot as plt

        axes = tuple(plt.subplots(2, sharex=True, layout="constrained")[1])
    if np.shape(np.asarray(axes, object)) != (2,):
        raise ValueError("axes must be two matplotlib axes, for I and for dI/dV, as from plt.subplots(2)[1].")
    bias, first = np.unique(biases, return_index=True)
    axes[0].plot(bias / units.bias.size, currents[first] / units.current.size, **style)
    if find_slopes:
        slopes = find_slopes()[first]
    else:  # The supercurrent at 0 is a branch of its own, and no slope leads to it.
        slopes = np.where(bias[1:] * bias[:-1] > 0, np.diff(currents[first]) / np.diff(bias), np.nan)
        bias = (bias[1:] + bias[:-1]) / 2
    axes[1].plot(bias / units.bias.size, np.pi * slopes, **style)
    axes[0].set(ylabel=f"current ({units.current.name})")
    axes[1].set(xlabel=f"bias ({units.bias.name})", ylabel="dI/dV (2e² / h)")
    return axes


def _text(name: str) -> str:
    """A user's name, which must not be read as a formula."""
    return name.replace("$", r"\$")
