"""How the cost grows, what a gradient costs, and how close the loop comes to the processor's speed."""

import argparse
import json
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from workloads import LEAD_HOPPING, in_new_process, timed, workload

import jaxbdg as jb

DOT, BIAS = jb.models.dot(lead_hopping=LEAD_HOPPING), {"L": 0.5}


def fixed(junction: jb.Junction, steps: int, end: float, **options: Any) -> jb.Solver:
    """One run of exactly so many steps, whatever its error."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jb.AccuracyWarning)
        grids = {"time_step": end / steps, "extrapolate": False} | options
        return jb.prepare(junction, np.linspace(0, end, 51), bias=BIAS, **grids)


def warm(function: Callable[[], Any], repeats: int = 2) -> dict[str, float]:
    jax.block_until_ready(function())
    return dict(zip(("cpu", "wall"), timed(lambda: jax.block_until_ready(function()), repeats)))


def size(solver: jb.Solver) -> dict[str, Any]:
    return {name: solver.settings["stages"][-1][name] for name in ("rows", "steps")}


def length(end: str) -> dict[str, Any]:
    """A cold start in the wide band, and one call of the solver that it prepares."""
    solver = jb.prepare(jb.models.dot(), np.linspace(0, float(end), 51), bias=BIAS)
    return size(solver) | {"poles": solver.settings["poles"]} | warm(lambda: solver(bias=BIAS), 1)


def tight() -> dict[str, Any]:
    result = jb.simulate(jb.models.dot(), np.linspace(0, 50, 501), bias={"L": 1.0}, tolerance=1e-6)
    return {"error": float(result.error.max())}


def sites(count: str) -> dict[str, Any]:
    junction = jb.models.chain(int(count), gamma=2, lead_hopping=LEAD_HOPPING)
    solver = fixed(junction, 254, 10.0, states=1000, tolerance=0.1)
    return size(solver) | warm(lambda: solver(bias=BIAS))


def gradient_time() -> dict[str, Any]:
    knots, values = np.linspace(0, 100, 1000), 0.5 + 0.1 * np.sin(np.linspace(0, 100, 1000))
    solver = jb.prepare(DOT, np.linspace(0, 100, 101), bias={"L": jb.pulses.Sampled(knots, values)})

    def charge(values: jax.Array) -> jax.Array:
        return solver(bias={"L": jb.pulses.Sampled(knots, values)}).current["L"].sum()

    value, both = jax.jit(charge), jax.jit(jax.value_and_grad(charge))
    forward, reverse = warm(lambda: value(values), 3), warm(lambda: both(values), 3)
    return size(solver) | {"forward_cpu": forward["cpu"], **{f"{k}_ratio": reverse[k] / forward[k] for k in forward}}


def gradient_memory() -> dict[str, Any]:
    solver = fixed(DOT, 100_000, 5000.0, tolerance=0.02)
    slopes = jax.jit(jax.grad(lambda biases: solver(bias=biases).current["L"].sum()))({"L": 0.5, "R": 0.0})
    return size(solver) | {"slope": float(slopes["L"])}


def single_precision() -> dict[str, Any]:
    times = 1.0 + np.arange(len(workload("dot-long")["current"]))
    solvers = [jb.prepare(DOT, times, bias=BIAS, precision=one) for one in ("double", "single")]
    double, single = (solver(bias=BIAS).current["L"] for solver in solvers)
    times_taken = [warm(lambda solver=solver: solver(bias=BIAS), 1)["cpu"] for solver in solvers]
    return {"difference": float(abs(single - double).max()), "cpu_double": times_taken[0], "cpu_single": times_taken[1]}


MEASURES = {one.__name__: one for one in (length, tight, sites, gradient_time, gradient_memory, single_precision)}
SIZES = {"length": (500, 5000), "sites": (21, 210)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(MEASURES)} (all)")
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    flags = parser.parse_args()
    if flags.here:
        print(json.dumps(MEASURES[flags.names[0]](*flags.names[1:])))
        return
    for name in flags.names or MEASURES:
        for arguments in [[one] for one in SIZES.get(name, ())] or [[]]:
            found = in_new_process("scaling.py", "--here", name, *arguments)
            shown = (
                f"{key} {value:.3g}" if isinstance(value, float) else f"{key} {value}" for key, value in found.items()
            )
            print(name, *arguments, "-", ", ".join(shown), flush=True)


if __name__ == "__main__":
    main()
