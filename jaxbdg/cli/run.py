"""`jaxbdg run`: a bias step across a dot or a chain."""

import argparse
import sys
import time
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import jaxbdg as jb
from jaxbdg._flags import DURATION
from jaxbdg._util import checks
from jaxbdg.cli import common
from jaxbdg.system.nambu import energy_scale

_RESOLVING = 4  # output times in a Josephson period, which `mean_current` needs
_LONG = 2000  # turns of the gap or the bias, in radians, from which a run takes more than some ten seconds


def main(flags: argparse.Namespace) -> None:
    """Runs the bias step that the flags describe, and writes its summary, its file and its picture."""
    junction = common.chain(flags)
    end = checks.number("--t-max", DURATION / (max(flags.gap) or 1) if flags.t_max is None else flags.t_max, above=0)
    bias, (out, picture) = checks.number("--bias", flags.bias), common.destinations(flags)
    if out and out.suffix.lower() not in ("", ".npz", ".csv"):
        raise ValueError(f"--out: {out.name} names no known format. End it in .csv for a table, or in .npz.")
    common.print_device()
    if (length := end * max(energy_scale(junction), abs(bias))) > _LONG:
        print(
            f"note: this will be a long run, {length / DURATION:,.0f} times the default one. Times are in the inverse "
            "unit of the energies, so check --t-max.",
            file=sys.stderr,
            flush=True,
        )
    times = np.linspace(0, end, int(np.clip(10 * end * max(abs(bias), *flags.gap), 500, 100_000)) + 1)
    options = {name: getattr(flags, name) for name in ("tolerance", "method", "max_rows", "max_steps", "checkpoint")}
    started = time.perf_counter()
    result = jb.simulate(junction, times, bias={"L": bias}, **options)
    seconds = time.perf_counter() - started
    if out and out.suffix.lower() == ".csv":  # before anything else can fail
        common.write_table(out, _columns(result))
    elif out:
        result.save(out)
    stage = result.settings["stages"][-1]
    print(f"{stage['rows']} states, {stage['steps']} steps, {seconds:.1f} s")
    print(f"late mean current: {_late_mean(result, bias)}")
    print(f"estimated error: {np.max(result.error):.1e}")
    if out:
        print(f"wrote {out}")
    if picture:
        _picture(result, f"{junction.sites}-site junction, bias {bias:g}").savefig(picture, dpi=130)
        print(f"wrote {picture}")


def _columns(result: jb.Result) -> dict[str, Any]:
    """A result as the columns of a table."""
    columns = {"time": result.times} | {f"current_{name}": result.current[name] for name in result.junction.leads}
    by_site = {"density": result.density, "pairing_real": result.pairing.real, "pairing_imag": result.pairing.imag}
    for name, values in by_site.items():
        columns |= {f"{name}_{site}": curve for site, curve in enumerate(np.asarray(values).T)}
    return columns | {"error": result.error}


def _late_mean(result: jb.Result, bias: float) -> str:
    """The late mean current as text, with the window over which it was taken."""
    end = float(result.times[-1])
    per_period = np.pi * (len(result.times) - 1) / (abs(bias) * end) if bias else np.inf  # output times
    if abs(bias) * end < np.pi or per_period < _RESOLVING:
        late = np.asarray(result.current["L"])[len(result.times) // 2 :]
        why = "in which the times do not resolve" if per_period < _RESOLVING else "which is less than"
        return f"{late.mean():.4f} (over the second half, {why} a Josephson period)"
    periods = max(1, int(end / 2 * abs(bias) / np.pi))
    mean = jb.analysis.mean_current(result, "L", bias, periods=periods)
    return f"{mean:.4f} (over the last {periods} Josephson periods)"


def _picture(result: jb.Result, title: str) -> Figure:
    """The currents, the densities and the pair amplitudes against time."""
    figure = Figure(figsize=(8, 7.5), layout="constrained")
    figure.suptitle(title)
    for ax, what in zip(figure.subplots(3, sharex=True, height_ratios=[3, 2, 2]), ("current", "density", "pairing")):
        result.plot(what, ax=ax).label_outer()
    return figure
