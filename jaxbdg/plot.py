"""Pictures. Each function draws on the matplotlib axes `ax`, or on new ones, and returns them."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from jaxbdg._util import checks
from jaxbdg._util.sparse import nonzeros
from jaxbdg.results.drawing import AxisUnits, EnergyScale, Units, axis_units, given_or_new, styled
from jaxbdg.results.record import IS_SWEEP, scale_of, times_of
from jaxbdg.results.result import Result
from jaxbdg.stationary.spectrum import bound_states
from jaxbdg.system.junction import Junction
from jaxbdg.system.observables import Observables

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["bond_currents", "bond_map", "curves", "lattice", "levels"]

_ROUNDING = 1e-12  # a smaller current gets no arrow


def curves(
    result: Result, what: str = "current", *, ax: "Axes | None" = None, units: Units = None, **style: Any
) -> "Axes":
    """Draw one kind of observable against time. It is the same as `result.plot`.

    Args:
        result: of one run.
        what: "current", "density", "pairing", "occupations", "error", or the name of an operator.
        ax: the axes to draw on. None makes a new figure.
        units: "gap" for units of the junction's gap, or "lab" for ns and nA if the energies are in µeV. None keeps
            your numbers, and the labels tell their unit in terms of the gap.
        **style: goes to `Axes.plot`.

    Returns:
        The axes.

    Example:
        >>> import jaxbdg as jb
        >>> from jaxbdg.units import ps
        >>> result = jb.simulate(jb.models.dot(gap=180, gamma=180), [4 * ps, 8 * ps], bias={"L": 180})
        >>> ax = jb.plot.curves(result, units="lab")
        >>> ax.get_xlabel(), ax.get_ylabel()
        ('time (ns)', 'current (nA)')
    """
    return result.plot(what, ax=ax, units=units, **style)


def bond_map(
    result: Result, *, ax: "Axes | None" = None, colorbar: bool = True, units: Units = None, **style: Any
) -> "Axes":
    """Draw the current of each bond against time, in colour. Along a chain, bond k runs from site k to k + 1.

    Args:
        result: of one run, on a center of several sites.
        ax: the axes to draw on. None makes a new figure.
        colorbar: whether to add one.
        units: "gap", "lab" or None, as for `curves`.
        **style: goes to `Axes.pcolormesh`.

    Returns:
        The axes.

    Example:
        >>> import jaxbdg as jb
        >>> result = jb.simulate(jb.models.chain(2), [1.0, 2.0], bias={"L": 1.0}, tolerance=1e-2)
        >>> jb.plot.bond_map(result).get_xlabel()
        'time (ħ/Δ)'
    """
    unit = axis_units(units, scale_of(result))
    times, values = times_of(result) / unit.time.size, np.asarray(result.bond_currents) / unit.current.size
    if not result.bonds:
        raise ValueError("result has no bonds: its center is one site. Draw result.plot() instead.")
    largest = np.abs(values).max() or 1.0
    style = styled(style, cmap="RdBu_r", vmin=-largest, vmax=largest, shading="nearest", rasterized=True)
    ax = given_or_new(ax)
    mesh = ax.pcolormesh(times, np.arange(len(result.bonds)), values.T, **style)
    ax.set(xlabel=f"time ({unit.time.name})", ylabel="bond")
    ax.locator_params(axis="y", integer=True)
    if colorbar:
        ax.figure.colorbar(mesh, ax=ax, label=f"current ({unit.current.name})")
    return ax


def bond_currents(
    result: Result, positions: ArrayLike, *, index: int = -1, ax: "Axes | None" = None, units: Units = None
) -> "Axes":
    """Draw the density as coloured sites and the bond currents as arrows, at one time.

    Args:
        result: of one run.
        positions: the (x, y) of each site.
        index: which of the result's times.
        ax: the axes to draw on. None makes a new figure.
        units: "gap", "lab" or None, as for `curves`. The title gives the time and the largest current in them.

    Returns:
        The axes.

    Example:
        >>> import jaxbdg as jb
        >>> result = jb.simulate(jb.models.chain(2), [1.0, 2.0], bias={"L": 1.0}, tolerance=1e-2)
        >>> jb.plot.bond_currents(result, [(0, 0), (1, 0)]).get_title()[:9]
        't = 2 ħ/Δ'
    """
    unit = axis_units(units, scale_of(result))
    time, positions = times_of(result)[index], checks.numbers("positions", positions, real=True)
    if positions.shape != (shape := (result.density.shape[-1], 2)):
        raise ValueError(f"positions must have shape {shape}, got {positions.shape}.")
    flows = np.asarray(result.bond_currents)[index]
    largest = np.abs(flows).max(initial=0)
    ax = given_or_new(ax)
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
    ax.set(aspect="equal", title=_title(float(time), largest, unit), xlabel="x", ylabel="y")
    ax.margins(0.2)
    return ax


def lattice(
    state: Observables,
    sites: Mapping[Any, Any],
    *,
    index: int = -1,
    ax: "Axes | None" = None,
    units: Units = None,
    **style: Any,
) -> "Axes":
    """Draw the density as coloured sites and the currents as arrows, on the geometry of a kwant system.

    Args:
        state: an equilibrium, a result, or the `bound` or `continuum` share of either.
        sites: the map that `from_kwant` returned. The orbitals of a site are summed.
        index: which of a result's times.
        ax: the axes to draw on. None makes a new figure.
        units: "gap", "lab" or None, as for `curves`. Only a whole result knows its gap.
        **style: goes to `Axes.scatter`.

    Returns:
        The axes.

    Example:
        >>> import jaxbdg as jb
        >>> from collections import namedtuple
        >>> Site = namedtuple("Site", "pos")  # all that is used of kwant's sites
        >>> state = jb.equilibrium(jb.models.chain(2, phase=1.0))
        >>> jb.plot.lattice(state, {Site((0, 0)): 0, Site((1, 0)): 1}).get_xlabel()
        'x'
    """
    scale = scale_of(state) if isinstance(state, Result) else None
    unit = axis_units(units, scale) if scale or units else None
    density, flows = np.asarray(state.density), np.asarray(state.bond_currents)
    if density.ndim > 2:
        raise ValueError(IS_SWEEP)
    if density.ndim == 2:
        density, flows = density[index], flows[index]
    positions, owner = _geometry(sites, len(density))
    ends = tuple(owner[np.array(state.bonds, int).reshape(-1, 2)].T)
    between = scipy.sparse.csr_array((flows, ends), (len(positions),) * 2)
    source, sink, net = nonzeros((between - between.T).maximum(0))
    steps = positions[sink] - positions[source]
    largest = net.max(initial=0)

    ax = given_or_new(ax)
    size = min(120, 2e4 / len(positions))
    dots = ax.scatter(*positions.T, **styled(style, c=np.bincount(owner, density), s=size, cmap="viridis"))
    if largest > _ROUNDING:
        middles, arrows = positions[source] + steps / 2, steps * (net / largest)[:, None]
        ax.quiver(*middles.T, *arrows.T, pivot="middle", angles="xy", scale_units="xy", scale=1.25, color="C3")
    ax.figure.colorbar(dots, ax=ax, label="density")
    time = float(state.times[index]) if isinstance(state, Result) else None
    ax.set(title=_title(time, largest, unit), xlabel="x", ylabel="y")
    ax.set_aspect("equal", adjustable="datalim")
    return ax


def _title(time: float | None, current: float, unit: AxisUnits | None) -> str:
    """The time of a snapshot and its largest bond current. Without a `unit` they are plain numbers."""
    if unit is None:
        return ("" if time is None else f"t = {time:.4g}, ") + f"largest bond current {current:.3g}"
    when = "" if time is None else f"t = {unit.time.of(time, digits=4)}, "
    return f"{when}largest bond current {unit.current.of(current, digits=3)}"


def _geometry(sites: Any, orbitals: int) -> tuple[np.ndarray, np.ndarray]:
    """The (x, y) of each site, and the site of each orbital. An electron and its hole share theirs."""
    if not isinstance(sites, Mapping) or not all(hasattr(site, "pos") for site in sites):
        raise TypeError("sites must be the map that from_kwant returned. For your own positions, use bond_currents.")
    places = {checks.orbitals("sites", of_site, orbitals): site.pos for site, of_site in sites.items()}
    if sorted(sum(places, ())) != list(range(orbitals)):
        raise ValueError(f"sites must cover the {orbitals} orbitals once. Pass the map of this result's own junction.")
    owner = np.zeros(orbitals, int)
    for k, of_site in enumerate(places):
        owner[list(of_site)] = k
    return np.array([[*position, 0][:2] for position in places.values()], float), owner


def levels(
    junctions: Junction | Sequence[Junction],
    parameter: ArrayLike | None = None,
    *,
    ax: "Axes | None" = None,
    units: Units = None,
    **style: Any,
) -> "Axes":
    """Draw the energies of the bound states.

    Args:
        junctions: one junction, or several that differ in some parameter.
        parameter: its value for each junction, for the horizontal axis. None counts them.
        ax: the axes to draw on. None makes a new figure.
        units: "gap" for units of the largest gap, or "lab" if the energies are in µeV. None keeps your numbers.
        **style: goes to `Axes.plot`.

    Returns:
        The axes.

    Example:
        >>> import jaxbdg as jb
        >>> phases = [0.0, 1.0, 2.0]
        >>> jb.plot.levels([jb.models.dot(phase=phase) for phase in phases], phases).get_ylabel()
        'bound-state energy (Δ)'
    """
    junctions = [junctions] if isinstance(junctions, Junction) else list(junctions)
    places = (
        np.arange(len(junctions)) if parameter is None else np.ravel(checks.numbers("parameter", parameter, real=True))
    )
    if len(places) != len(junctions):
        raise ValueError(
            f"parameter must have one value for each of the {len(junctions)} junctions, got {len(places)}."
        )
    energies = [bound_states(junction).energies for junction in junctions]
    unit = axis_units(units, max(map(EnergyScale.of, junctions), default=None)).energy
    marker, size = ("_", 60) if len(junctions) == 1 else (".", 4)
    ax = given_or_new(ax)
    ax.plot(
        np.repeat(places, [len(of_junction) for of_junction in energies]),
        np.concatenate(energies) / unit.size,
        **styled(style, marker=marker, markersize=size, linestyle=""),
    )
    ax.set(ylabel=f"bound-state energy ({unit.name})")
    return ax
