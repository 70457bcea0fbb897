"""How the cost grows, what a gradient costs, and how close the loop comes to the processor's speed."""

import argparse
import json
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from workloads import LEAD_HOPPING, in_new_process, timed, workload

import jaxbdg as jb

DOT, BIAS = jb.models.dot(lead_hopping=LEAD_HOPPING), {"L": 0.5}


def fixed(junction: jb.Junction, steps: int, rows: int, end: float = 50.0) -> jb.Solver:
    """One run of exactly this size, whatever its error."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jb.AccuracyWarning)
        grids = {"time_step": end / steps, "states": rows, "extrapolate": False, "tolerance": 0.1}
        return jb.prepare(junction, np.linspace(0, end, 51), bias=BIAS, **grids)


def warm(function: Callable[[], Any], repeats: int = 2) -> dict[str, float]:
    jax.block_until_ready(function())
    return dict(zip(("cpu", "wall"), timed(lambda: jax.block_until_ready(function()), repeats)))


def size(solver: jb.Solver) -> dict[str, Any]:
    return {name: solver.settings["stages"][-1][name] for name in ("rows", "steps")}


def paper_run() -> dict[str, Any]:
    """The paper's longest run, in the wide band."""
    return {"error": float(jb.simulate(jb.models.dot(), np.linspace(0, 250, 2501), bias=BIAS).error.max())}


def steps(count: str) -> dict[str, Any]:
    solver = fixed(DOT, int(count), 1000)
    return size(solver) | warm(lambda: solver(bias=BIAS))


def sites(count: str) -> dict[str, Any]:
    solver = fixed(jb.models.chain(int(count), gamma=2, lead_hopping=LEAD_HOPPING), 254, 1000, end=10.0)
    return size(solver) | warm(lambda: solver(bias=BIAS))


def length(end: str) -> dict[str, Any]:
    """A cold start at the default tolerance, where the rows grow with the run too."""
    result = jb.simulate(DOT, np.linspace(0, float(end), 51), bias=BIAS)
    return {"stages": [(stage["rows"], stage["steps"]) for stage in result.settings["stages"]]}


def gradient_time() -> dict[str, Any]:
    knots, values = np.linspace(0, 100, 1000), 0.5 + 0.1 * np.sin(np.linspace(0, 100, 1000))
    solver = jb.prepare(DOT, np.linspace(0, 100, 101), bias={"L": jb.pulses.Sampled(knots, values)})

    def charge(values: jax.Array) -> jax.Array:
        return solver(bias={"L": jb.pulses.Sampled(knots, values)}).current["L"].sum()

    value, both = jax.jit(charge), jax.jit(jax.value_and_grad(charge))
    forward, reverse = warm(lambda: value(values), 3), warm(lambda: both(values), 3)
    return size(solver) | {"forward_cpu": forward["cpu"], **{f"{k}_ratio": reverse[k] / forward[k] for k in forward}}


def gradient_memory() -> dict[str, Any]:
    solver = fixed(DOT, 20_000, 1000, end=200.0)
    return size(solver) | {"slope": float(jax.jit(jax.grad(lambda u: solver(bias={"L": u}).current["L"].sum()))(0.5))}


def efficiency() -> dict[str, Any]:
    """Counts only the products over all rows: two with the memory, the block's matrix, and the Gram matrix."""
    solver = jb.prepare(DOT, np.arange(1.0, 251), bias=BIAS)
    block, channels = 8, 2
    inputs = 2 + 2 * channels * block
    each = 8 * (2 * channels * sum(solver.settings["poles"]) + 2 * inputs**2 / block)
    work = each * sum(stage["rows"] * stage["steps"] for stage in solver.settings["stages"])
    matrix = jnp.ones((1500, 1500))
    peak = 2 * 1500**3 / warm(lambda: matrix @ matrix, 5)["cpu"]
    rate = work / warm(lambda: solver(bias=BIAS))["cpu"]
    return {"gflop_per_cpu_second": rate / 1e9, "of_a_large_product": peak / 1e9, "fraction": rate / peak}


def single_precision() -> dict[str, Any]:
    times = 1.0 + np.arange(len(workload("dot-long")["current"]))
    solvers = [jb.prepare(DOT, times, bias=BIAS, precision=one) for one in ("double", "single")]
    double, single = (solver(bias=BIAS).current["L"] for solver in solvers)
    times_taken = [warm(lambda solver=solver: solver(bias=BIAS), 1)["cpu"] for solver in solvers]
    return {"difference": float(abs(single - double).max()), "cpu_double": times_taken[0], "cpu_single": times_taken[1]}


MEASURES = {
    one.__name__: one
    for one in (paper_run, steps, sites, gradient_time, gradient_memory, efficiency, single_precision, length)
}
SIZES = {"steps": (1000, 10_000), "sites": (21, 210), "length": (50, 500)}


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
