"""Times a prepared solver on JAX's default device, which is the GPU if there is one.

For the same figures from the CPU, set JAX_PLATFORMS=cpu.
"""

import argparse

import jax
import numpy as np
from workloads import LEAD_HOPPING, NAMES, timed, workload

import jaxbdg as jb


def measure(name: str, precision: str, pulses: int) -> None:
    case = workload(name)
    junction = jb.models.chain(case["sites"], gamma=case["gamma"], lead_hopping=LEAD_HOPPING)
    times, bias = 1.0 + np.arange(len(case["current"])), case["bias"]
    solver = jb.prepare(junction, times, bias={"L": bias}, precision=precision)

    def current(bias: float | jax.Array) -> jax.Array:
        return solver(bias={"L": bias}).current["L"]

    print(f"{name} in {precision} precision, off by {np.abs(current(bias) - np.array(case['current'])).max():.0e}")
    calls = {
        "plain call": (current, bias),
        "under jit": (jax.jit(current), bias),
        "gradient": (jax.jit(jax.grad(lambda bias: current(bias).mean())), bias),
        f"{pulses} biases": (jax.jit(jax.vmap(current)), np.linspace(bias / 2, bias, pulses)),
    }
    for label, (function, argument) in calls.items():

        def call(function: jax.stages.Wrapped = function, argument: float | np.ndarray = argument) -> None:
            jax.block_until_ready(function(argument))

        first, later = timed(call)[1], timed(call, 2)[1]
        print(f"  {label:<12}{later:9.3f} s, and {first:.1f} s the first time", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=NAMES, default=NAMES)
    parser.add_argument("--precision", choices=("double", "single"), default="double")
    parser.add_argument("--pulses", type=int, default=16, help="how many are mapped over at once")
    flags = parser.parse_args()
    print(f"Wall times on {jax.devices()[0].device_kind}, with JAX {jax.__version__}")
    for name in flags.only:
        measure(name, flags.precision, flags.pulses)


if __name__ == "__main__":
    main()
