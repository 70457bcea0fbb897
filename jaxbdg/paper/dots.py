"""The figures of the quantum dot."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import jaxbdg as jb
from jaxbdg.paper import runs

TIME, CURRENT = "time (ħ/Δ)", "(eΔ/ħ)"
J_L, J_R, PAIRING = f"$J_L$ {CURRENT}", f"$J_R$ {CURRENT}", "pair amplitude $|P_0|$"


def new_figure(title: str, width: float, height: float) -> Figure:
    figure = Figure(figsize=(width, height), layout="constrained")
    figure.suptitle(title)
    return figure


def _stack(ax: Axes, curves: Iterable[tuple[str, Any, Any]], shift: float, xlabel: str, ylabel: str) -> None:
    """Curves above each other, each with its name, and a line at its own zero if that is near."""
    for k, (name, x, y) in enumerate(curves):
        if np.min(y) < shift / 4:
            ax.axhline(k * shift, color="0.8", lw=0.6)
        ax.plot(x, np.asarray(y) + k * shift, lw=0.9, color=f"C{k}")
        level = k * shift + float(np.mean(y))
        ax.annotate(name, (1.01, level), xycoords=ax.get_yaxis_transform(), color=f"C{k}", va="center", fontsize=9)
    ax.set(xlabel=xlabel, ylabel=f"{ylabel}, in steps of {shift:g}")
    ax.margins(x=0)


def normal_dot() -> Figure:
    """The currents and the pair amplitude of a dot between a normal lead and a superconductor."""
    figure = new_figure("Normal lead, dot and superconductor under a bias step (insets: both leads normal)", 8, 9)
    left, right, pair = figure.subplots(3, sharex=True)
    insets = [ax.inset_axes((0.62, 0.58, 0.36, 0.38)) for ax in (left, right)]
    for bias in (0.3, 0.6, 0.9, 1.2):
        for axes, result in (((left, right), runs.normal_dot(bias)), (insets, runs.normal_dot(bias, 0.0))):
            axes[0].plot(result.times, result.current["L"])
            axes[1].plot(result.times, -result.current["R"])
        result = runs.normal_dot(bias)
        pair.plot(result.times, np.abs(result.pairing[:, 0]), label=f"$U_L$ = {bias:g}")
    for ax, inset, label in zip((left, right), insets, (J_L, J_R)):
        ax.set(ylabel=label, xlim=(0, 50))
        inset.tick_params(labelsize=7)
    pair.set(xlabel=TIME, ylabel=PAIRING)
    figure.legend(loc="outside lower center", ncols=4)
    return figure


def dc_bias() -> Figure:
    """The levels of the dot between superconductors, and its currents under a constant bias."""
    figure = new_figure("The dot between two superconductors under a dc bias", 10, 8.5)
    axes = figure.subplot_mosaic("ab;cc", width_ratios=[1, 2], height_ratios=[2, 3])
    phases = np.linspace(0, 2, 81)
    jb.plot.levels([jb.models.dot(phase=np.pi * phase) for phase in phases], phases, ax=axes["a"])
    axes["a"].set(xlabel="phase χ/π", ylabel="bound-state energy (Δ)", ylim=(-1, 1))
    for key, biases, shift in (("b", (1.0, 2.0, 3.0), 0.3), ("c", (0.2, 0.3, 0.4, 0.5), 0.8)):
        results = {bias: runs.dc_bias(bias) for bias in biases}
        _stack(axes[key], [(f"$U_L$ = {u:g}", r.times, r.current["L"]) for u, r in results.items()], shift, TIME, J_L)
    axes["b"].set_xlim(0, 50)
    return figure


def spectra() -> Figure:
    """The Josephson harmonics, the dc current, and the fading current of the bound states."""
    figure = new_figure("Josephson harmonics, dc current and the bound states' current", 10, 8.5)
    axes = figure.subplot_mosaic("ab;cc", width_ratios=[3, 2])
    results = {bias: runs.dc_bias(bias) for bias in (0.2, 0.3, 0.4, 0.5, 0.6, 1.0, 2.0, 3.0)}
    curves = []
    for bias in (0.3, 0.4, 0.5, 0.6, 1.0):
        result = results[bias]
        frequencies, amplitudes = jb.analysis.spectrum(
            result.times, result.current["L"], start=float(result.times[-1]) / 2
        )
        curves.append((f"$U_L$ = {bias:g}", frequencies[frequencies < 5], amplitudes[frequencies < 5]))
    _stack(axes["a"], curves, 0.15, "frequency (Δ/ħ)", f"amplitude of {J_L}")
    biases = [bias for bias in results if bias <= 2]
    axes["b"].plot(biases, [jb.analysis.mean_current(results[bias], "L", bias) for bias in biases], "o-")
    axes["b"].set(xlabel="bias $U_L$ (Δ/e)", ylabel=f"mean of {J_L}", xlim=(0, None), ylim=(0, None))
    bound = [(f"$U_L$ = {u:g}", r.times, r.bound.current["L"]) for u, r in results.items() if u < 1]
    _stack(axes["c"], bound, 0.8, TIME, f"bound part of {J_L}")
    return figure


def switch_off() -> Figure:
    """The ringing of the bound states after a bias that is switched off at five different times."""
    figure = new_figure("A bias of Δ/e that is switched off at t = 5π + nπ/8", 8, 10)
    results = {f"n = {n}": runs.switch_off(n) for n in range(5)}
    current, density, pair = figure.subplots(3, sharex=True)
    _stack(current, [(name, r.times, -r.current["R"]) for name, r in results.items()], 0.5, "", J_R)
    _stack(density, [(name, r.times, r.density[:, 0]) for name, r in results.items()], 0.6, "", "density $n_0$")
    _stack(pair, [(name, r.times, np.abs(r.pairing[:, 0])) for name, r in results.items()], 0.3, TIME, PAIRING)
    return figure


def microwaves() -> Figure:
    """The dot under a tone, on and off the resonance of its bound states."""
    figure = new_figure("Microwaves $U_L$ = 0.05 ω sin(ωt); the lower panels are at the resonance ω = 1.08", 9, 9.5)
    total, shares, pair = figure.subplots(3, sharex=True, height_ratios=[3, 2, 2])
    results = {frequency: runs.microwaves(frequency) for frequency in (0.5, 1.08, 1.5)}
    _stack(total, [(f"ω = {w:g}", r.times, r.current["L"]) for w, r in results.items()], 0.4, "", J_L)
    result = results[1.08]
    shares.plot(result.times, result.bound.current["L"], lw=0.9, label="bound states")
    shares.plot(result.times, result.continuum.current["L"], lw=0.9, label="continuum")
    shares.set(ylabel=J_L, xlim=(0, 250))
    shares.margins(y=0.25)
    shares.legend(ncols=2, loc="upper right")
    pair.plot(result.times, np.abs(result.pairing[:, 0]), lw=0.9)
    pair.set(xlabel=TIME, ylabel=PAIRING)
    return figure


def dc_microwaves() -> Figure:
    """The current of the bound states under resonant microwaves and a constant bias."""
    figure = new_figure("The bound states' current under a dc bias with resonant microwaves", 11, 6.5)
    for ax, bias in zip(figure.subplots(2, 2, sharex=True, sharey=True).ravel(), (0.0, 0.03, 0.1, 0.3)):
        result = runs.microwaves(1.08, bias)
        ax.plot(result.times, -result.bound.current["R"], lw=0.9)
        ax.set(title=f"$U_L$ = {bias:g}", xlabel=TIME, ylabel=f"bound part of {J_R}", xlim=(0, 250))
        ax.label_outer()
    return figure
