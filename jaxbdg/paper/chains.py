"""The figures of the chain of 21 sites."""

import numpy as np
from matplotlib.figure import Figure

import jaxbdg as jb
from jaxbdg.paper import runs
from jaxbdg.paper.dots import CURRENT, TIME, new_figure


def _maps(title: str, results: dict[str, jb.Result], is_signed: bool = False) -> Figure:
    """The bond currents of several runs against time, on one scale of colours."""
    figure = new_figure(title, 9, 2.3 * len(results) + 0.8)
    axes = figure.subplots(len(results), sharex=True)
    largest = np.abs([result.bond_currents for result in results.values()]).max()
    scale = {"vmin": -largest, "vmax": largest} if is_signed else {"cmap": "viridis", "vmin": 0, "vmax": largest}
    for ax, (name, result) in zip(axes, results.items()):
        jb.plot.bond_map(result, ax=ax, colorbar=False, shading="gouraud", **scale)
        ax.set(title=name, xlabel=TIME, ylabel="bond (n, n + 1)")
        ax.label_outer()
    figure.colorbar(axes[0].collections[0], ax=axes, label=f"bond current {CURRENT}", shrink=0.7)
    return figure


def reflections() -> Figure:
    """Multiple Andreev reflection along the chain."""
    return _maps(
        "Multiple Andreev reflection along the chain", {f"$U_L$ = 2Δ/{n}": runs.chain(2 / n) for n in (4, 3, 2)}
    )


def photon_assisted() -> Figure:
    """The same with a tone on the other lead."""
    results = {f"$U_r$ = {ripple:g}": runs.chain(0.8, ripple) for ripple in (0.0, 0.1, 0.3, 0.5)}
    return _maps("Photon-assisted reflection: $U_L$ = 0.8 and $U_R$ = $U_r$ sin(0.4 t)", results, is_signed=True)
