"""Pictures. Each function draws on the matplotlib axes `ax`, or on new ones, and returns them."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxbdg._util import checks
from jaxbdg.results.result import Result
from jaxbdg.results.steady import IVCurve, SteadyState
from jaxbdg.stationary.spectrum import bound_states
from jaxbdg.system.junction import Junction
from jaxbdg.system.observables import Observables

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["bond_currents", "bond_map", "curves", "lattice", "levels"]

_TIME, _CURRENT = "time (ħ / energy unit)", "current (e · energy unit / ħ)"
_MOST_LABELS = 8
_POINTS, _CYCLES = 801, 8  # of a steady state's curve, and how many cycles it shows if it never repeats
_ROUNDING = 1e-12  # a smaller current gets no arrow
_IS_SWEEP = "result holds a sweep. Pick one run with jax.tree.map(lambda x: x[k], result)."


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt  # slow, so not on importing jaxbdg

    return plt.subplots(layout="constrained")[1]


def _text(name: str) -> str:
    """A user's name, which must not be read as a formula."""
    return name.replace("$", r"\$")


def _styled(style: dict[str, Any], **defaults: Any) -> dict[str, Any]:
    """Users may write matplotlib's short names, such as `ms`."""
    from matplotlib.cbook import normalize_kwargs
    from matplotlib.lines import Line2D

    if "norm" in style:
        defaults = {name: value for name, value in defaults.items() if name not in ("vmin", "vmax")}
    given = normalize_kwargs(style, Line2D) if "marker" in defaults else style
    return defaults | given


def _times(result: Result) -> np.ndarray:
    if result.error.ndim != 1:
        raise ValueError(_IS_SWEEP)
    return np.asarray(result.times)


def curves(result: Result, what: str = "current", *, ax: "Axes | None" = None, **style: Any) -> "Axes":
    """ "current", "density", "pairing", "occupations", "error" or an operator against time. `style` goes to `plot`."""
    return _curves(_times(result), result, what, ax, style)


def steady_curves(state: SteadyState, what: str, times: Any, ax: "Axes | None", style: dict[str, Any]) -> "Axes":
    if times is None:
        span = state.period or 2 * np.pi * _CYCLES / (_strongest_frequency(state) or 1)
        times = np.linspace(0, span, _POINTS)
    times = checks.output_times(times)
    return _curves(times, state.at(times), what, ax, style)


def _strongest_frequency(state: SteadyState) -> float:
    sizes = np.abs(np.array(list(state.harmonics.values()))).sum(axis=0)
    return float(state.frequencies[np.argmax(sizes * (state.frequencies > 0))])


def iv_curves(curve: IVCurve, axes: "Sequence[Axes] | None", style: dict[str, Any]) -> "Sequence[Axes]":
    if axes is None:
        import matplotlib.pyplot as plt

        axes = tuple(plt.subplots(2, sharex=True, layout="constrained")[1])
    if np.shape(np.asarray(axes, object)) != (2,):
        raise ValueError("axes must be two matplotlib axes, for I and for dI/dV, as from plt.subplots(2)[1].")
    bias, first = np.unique(curve.bias, return_index=True)
    axes[0].plot(bias, curve.current[first], **style)
    # The supercurrent at 0 is a branch of its own, and no slope leads to it.
    slopes = np.where(bias[1:] * bias[:-1] > 0, np.diff(curve.current[first]) / np.diff(bias), np.nan)
    axes[1].plot((bias[1:] + bias[:-1]) / 2, np.pi * slopes, **style)
    axes[0].set(ylabel=_CURRENT)
    axes[1].set(xlabel="bias (energy unit / e)", ylabel="dI/dV (2e² / h)")
    return axes


def _curves(times: np.ndarray, result: Observables, what: str, ax: "Axes | None", style: dict[str, Any]) -> "Axes":
    choices: dict[str, tuple[str, str, Any]] = {
        f"operators[{name!r}]": (_text(name), "component", values) for name, values in result.operators.items()
    }
    choices |= {
        "current": (_CURRENT, "lead", result.current),
        "density": ("density", "site", result.density),
        "pairing": ("|pair amplitude|", "site" if (0, 0) in result.pairs else "pair", np.abs(result.pairing)),
    }
    if isinstance(result, Result):
        choices["error"] = "estimated error", "", result.error
    if result.occupations is not None:
        choices["occupations"] = "occupation", "level", result.occupations
    if what in result.operators and what in choices:
        checks.warn(f'what: {what!r} is the built-in one. Draw the operator with "operators[{what!r}]".', UserWarning)
    elif what in result.operators:
        what = f"operators[{what!r}]"
    if what not in choices:
        raise ValueError(f"what must be one of {list(choices)}, got {what!r}. Occupations need occupations=True.")
    label, kind, values = choices[what]
    lines = values if isinstance(values, dict) else dict(enumerate(np.asarray(values).reshape(len(times), -1).T))
    ax = _axes(ax)
    for name, line in lines.items():
        ax.plot(times, np.asarray(line), **_styled(style, label=f"{kind} {_text(str(name))}"))
    ax.set(xlabel=_TIME, ylabel=label)
    if 1 < len(lines) <= _MOST_LABELS:
        ax.legend()
    return ax


def bond_map(result: Result, *, ax: "Axes | None" = None, colorbar: bool = True, **style: Any) -> "Axes":
    """The current of each bond against time, in colour. Along a chain, bond k runs from site k to k + 1."""
    times, values = _times(result), np.asarray(result.bond_currents)
    if not result.bonds:
        raise ValueError("result has no bonds: its center is one site. Draw result.plot() instead.")
    largest = np.abs(values).max() or 1.0
    style = _styled(style, cmap="RdBu_r", vmin=-largest, vmax=largest, shading="nearest", rasterized=True)
    ax = _axes(ax)
    mesh = ax.pcolormesh(times, np.arange(len(result.bonds)), values.T, **style)
    ax.set(xlabel=_TIME, ylabel="bond")
    ax.locator_params(axis="y", integer=True)
    if colorbar:
        ax.figure.colorbar(mesh, ax=ax, label=_CURRENT)
    return ax


def bond_currents(result: Result, positions: Any, *, index: int = -1, ax: "Axes | None" = None) -> "Axes":
    """Arrows for the bond currents at `result.times[index]`, between sites at the (x, y) in `positions`."""
    time, positions = _times(result)[index], checks.numbers("positions", positions, real=True)
    if positions.shape != (shape := (result.density.shape[-1], 2)):
        raise ValueError(f"positions must have shape {shape}, got {positions.shape}.")
    flows = np.asarray(result.bond_currents)[index]
    largest = np.abs(flows).max(initial=0)
    ax = _axes(ax)
    for bond, flow in zip(result.bonds, flows):
        start, stop = positions[list(bond if flow >= 0 else bond[::-1])]
        arrow = {
            "arrowstyle": "-|>",
            "lw": 0.3 + 4 * abs(flow) / (largest or 1),
            "color": "C0",
            "shrinkA": 7,
            "shrinkB": 7,
        }
        ax.annotate("", tuple(stop), tuple(start), arrowprops=arrow)
    dots = ax.scatter(
        positions[:, 0], positions[:, 1], c=np.asarray(result.density)[index], s=120, zorder=3, edgecolors="black"
    )
    ax.figure.colorbar(dots, ax=ax, label="density")
    ax.set(aspect="equal", title=f"t = {time:.4g}, largest bond current {largest:.3g}", xlabel="x", ylabel="y")
    ax.margins(0.2)
    return ax


def lattice(
    state: Observables, sites: Mapping[Any, Any], *, index: int = -1, ax: "Axes | None" = None, **style: Any
) -> "Axes":
    """The density as coloured sites and the currents as arrows, on the geometry of a kwant system.

    Args:
        state: an equilibrium, a result, or the `bound` or `continuum` part of either.
        sites: the map that `from_kwant` returned. The orbitals of a site are summed.
        index: which of a result's times.
        ax: the axes.
        style: goes to `scatter`.
    """
    density, flows = np.asarray(state.density), np.asarray(state.bond_currents)
    if density.ndim > 2:
        raise ValueError(_IS_SWEEP)
    if density.ndim == 2:
        density, flows = density[index], flows[index]
    positions, owner = _geometry(sites, len(density))
    net = np.zeros((len(positions), len(positions)))
    np.add.at(net, tuple(owner[np.array(state.bonds, int).reshape(-1, 2)].T), flows)
    source, sink = np.nonzero(net > net.T)
    net, steps = (net - net.T)[source, sink], positions[sink] - positions[source]
    largest = net.max(initial=0)

    ax = _axes(ax)
    size = min(120, 2e4 / len(positions))
    dots = ax.scatter(*positions.T, **_styled(style, c=np.bincount(owner, density), s=size, cmap="viridis"))
    if largest > _ROUNDING:
        middles, arrows = positions[source] + steps / 2, steps * (net / largest)[:, None]
        ax.quiver(*middles.T, *arrows.T, pivot="middle", angles="xy", scale_units="xy", scale=1.25, color="C3")
    ax.figure.colorbar(dots, ax=ax, label="density")
    time = f"t = {float(state.times[index]):.4g}, " if isinstance(state, Result) else ""
    ax.set(title=f"{time}largest bond current {largest:.3g}", xlabel="x", ylabel="y")
    ax.set_aspect("equal", adjustable="datalim")
    return ax


def _geometry(sites: Any, orbitals: int) -> tuple[np.ndarray, np.ndarray]:
    """The (x, y) of each site, and the site of each orbital. An electron and its hole share theirs."""
    if not isinstance(sites, Mapping) or not all(hasattr(site, "pos") for site in sites):
        raise TypeError("sites must be the map that from_kwant returned. For your own positions, use bond_currents.")
    places = {checks.orbitals("sites", own, orbitals): site.pos for site, own in sites.items()}
    if sorted(sum(places, ())) != list(range(orbitals)):
        raise ValueError(f"sites must cover the {orbitals} orbitals once. Pass the map of this result's own junction.")
    owner = np.zeros(orbitals, int)
    for k, own in enumerate(places):
        owner[list(own)] = k
    return np.array([[*position, 0][:2] for position in places.values()], float), owner


def levels(
    junctions: Junction | Sequence[Junction], parameter: Any = None, *, ax: "Axes | None" = None, **style: Any
) -> "Axes":
    """The bound states of one junction, or of several against the values of `parameter` that they were built with."""
    junctions = [junctions] if isinstance(junctions, Junction) else list(junctions)
    places = (
        np.arange(len(junctions)) if parameter is None else np.ravel(checks.numbers("parameter", parameter, real=True))
    )
    if len(places) != len(junctions):
        raise ValueError(
            f"parameter must have one value for each of the {len(junctions)} junctions, got {len(places)}."
        )
    energies = [bound_states(junction).energies for junction in junctions]
    marker, size = ("_", 60) if len(junctions) == 1 else (".", 4)
    ax = _axes(ax)
    ax.plot(
        np.repeat(places, [len(one) for one in energies]),
        np.concatenate(energies),
        **_styled(style, marker=marker, markersize=size, linestyle=""),
    )
    ax.set(ylabel="bound-state energy (energy unit)")
    return ax
