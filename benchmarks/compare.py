"""jaxbdg, and tkwant if its Python is given, on three workloads. Each measurement has a process of its own."""

import argparse
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from workloads import NAMES, in_new_process, whole, workload

ALLOWED = 1e-3


def errors(name: str, run: dict[str, Any]) -> np.ndarray:
    return np.abs(np.subtract(run["current"], workload(name)["current"]))


def verdict(name: str, run: dict[str, Any], cpu: float, rival: float | None) -> str:
    error = errors(name, run).max()
    if not error <= ALLOWED:
        return f"error {error:.1e}: THIS TIME DOES NOT COUNT"
    return f"error {error:.1e}" + (f", {rival / cpu:,.0f} times less CPU than tkwant" if rival else "")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tkwant", metavar="PYTHON", help="the Python of an environment from install_tkwant.sh")
    parser.add_argument("--only", nargs="+", choices=NAMES, default=NAMES)
    parser.add_argument("--plot", default="benchmark.png")
    flags = parser.parse_args()

    figure = Figure(figsize=(10, 4), layout="constrained")
    by_cost, by_time = figure.subplots(1, 2, sharey=True)
    for k, name in enumerate(flags.only):
        print(name, flush=True)
        rival = None
        if flags.tkwant:
            theirs = in_new_process("run_tkwant.py", name, python=flags.tkwant)
            if "current" in theirs:
                print(f"  tkwant: {whole(theirs)}, {verdict(name, theirs, 0, None)}")
                rival = theirs["process_cpu"] if errors(name, theirs).max() <= ALLOWED else None
                by_cost.plot(theirs["process_cpu"], errors(name, theirs).max(), f"C{k}s", label=f"tkwant, {name}")
            else:
                rival = theirs["extrapolated_cpu"]
                print(f"  tkwant: {rival:.0f} s CPU, EXTRAPOLATED from {theirs['sample']} of {theirs['states']} states")
                by_cost.axvline(rival, color=f"C{k}", linestyle=":", label=f"tkwant, {name} (extrapolated)")
        cold = in_new_process("run_jaxbdg.py", name, "cold")
        print(f"  cold on {cold['device']}: {whole(cold)}, {verdict(name, cold, cold['process_cpu'], rival)}")
        tolerances = (1e-2, 1e-4, ALLOWED) if name == "dot-short" else (ALLOWED,)
        runs = in_new_process("run_jaxbdg.py", name, "warm", *tolerances)["runs"]
        warm = runs[-1]
        print(f"  warm: {warm['cpu']:.3f} s CPU, {warm['wall']:.3f} s wall, {verdict(name, warm, warm['cpu'], rival)}")
        print(f"  rows and steps: {[(stage['rows'], stage['steps']) for stage in warm['stages']]}", flush=True)
        points = sorted((run["cpu"], errors(name, run).max()) for run in runs)
        by_cost.plot(*np.transpose(points), f"C{k}o-", label=f"jaxbdg warm, {name}")
        by_time.plot(1 + np.arange(len(warm["current"])), errors(name, warm), f"C{k}", linewidth=0.8)
    by_cost.set(
        xscale="log", yscale="log", xlabel="CPU time (s)", ylabel="error of the current (eΔ/ħ)", ylim=(1e-6, 2e-2)
    )
    by_time.set(xlabel="time (ħ/Δ)", title="jaxbdg at the default tolerance")
    for ax in (by_cost, by_time):
        ax.axhline(ALLOWED, color="0.6", linewidth=0.8)
    by_cost.legend(fontsize=7, loc="lower center")
    figure.savefig(flags.plot, dpi=110)


if __name__ == "__main__":
    main()
