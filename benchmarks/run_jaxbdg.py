"""One workload with jaxbdg, for compare.py: `run_jaxbdg.py NAME cold|warm [TOLERANCE ...]`."""

import json
import sys

import jax
import numpy as np
from workloads import LEAD_HOPPING, timed, workload

import jaxbdg as jb


def main(name: str, mode: str, *tolerances: str) -> None:
    case = workload(name)
    junction = jb.models.chain(case["sites"], gamma=case["gamma"], lead_hopping=LEAD_HOPPING)
    times, bias = 1.0 + np.arange(len(case["current"])), {"L": case["bias"]}
    if mode == "cold":
        current = jb.simulate(junction, times, bias=bias).current["L"]
        print(json.dumps({"current": current.tolist(), "device": jax.devices()[0].device_kind}))
        return
    runs = []
    for tolerance in map(float, tolerances):
        solver = jb.prepare(junction, times, bias=bias, tolerance=tolerance, observe=["L"])
        compiled = jax.jit(lambda bias, solver=solver: solver(bias=bias).current["L"])
        current = compiled(bias)
        cpu, wall = timed(lambda compiled=compiled: compiled(bias).block_until_ready(), 5)
        runs.append({"current": current.tolist(), "cpu": cpu, "wall": wall, "stages": solver.settings["stages"]})
    print(json.dumps({"runs": runs}))


if __name__ == "__main__":
    main(*sys.argv[1:])
