"""Counts what the host would launch on an H100, and fails beyond a budget. It needs JAX's CUDA plugin, but no card.

XLA compiles for a card that is only described to it, and writes down the sequence of what it would execute. A launch
is a kernel, a library call or a whole CUDA graph. A wait is a branch, or a loop of unknown length, for which the host
must read a number back from the card.
"""

import argparse
import os
import re
import sys
import tempfile
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from workloads import LEAD_HOPPING

END = 50
DURATIONS = {"gates": END, "long_gates": 2735}  # the latter is 10 ns at a gap of 180 µeV
# Launches per unit of simulated time: at most 1.5 times the counts.
BUDGETS = {
    "dot": 9,
    "gradient": 9,
    "reverse": 32,
    "switching": 15,
    "chain": 11,
    "gates": 7,
    "long_gates": 1.3,
    "reduced": 60,
    "circuit": 215,
}

H100 = {
    "cuda_compute_capability": "{ major: 9 }",
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 80 * 10**9,
    "memory_bandwidth": 3_350 * 10**9,
    "l2_cache_size": 50 * 2**20,
    "shared_memory_per_core": 228 * 2**10,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 227 * 2**10,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "threads_per_warp": 32,
    "threads_per_block_limit": 2**10,
    "threads_per_core_limit": 2**11,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "driver_version": '"13.0.0"',
    "runtime_version": '"12.8.0"',
}


@dataclass
class Thunk:
    """XLA's word for one entry of the sequence."""

    kind: str
    number: int = 0
    indent: int = -1
    parts: list["Thunk"] = field(default_factory=list)

    def count(self, turns: dict[int, int], in_graph: bool = False) -> Counter[str]:
        inner: Counter[str] = Counter()
        for part in self.parts:
            inner += part.count(turns, in_graph or self.kind == "CommandBuffer")
        if self.kind == "While":
            repeats = turns.get(self.number)
            return Counter(waits=1) + inner if repeats is None else Counter({k: repeats * n for k, n in inner.items()})
        if self.kind == "Conditional":
            return inner + Counter(waits=not in_graph)
        if self.kind in ("Program", "DynamicSliceFusion"):
            return inner
        return inner + Counter(launches=not in_graph, operations=self.kind != "CommandBuffer")


def read_sequence(text: str) -> Thunk:
    """The conditions of loops are left out, because a loop of known length does not evaluate them."""
    path = [Thunk("Program")]
    text = re.sub(r"condition:.*?body:", "", text, flags=re.DOTALL)
    for indent, number, kind in re.findall(r"^( *)(\d+): k(\w+)", text, re.MULTILINE):
        while path[-1].indent >= len(indent):
            path.pop()
        path.append(Thunk(kind, int(number), len(indent)))
        path[-2].parts.append(path[-1])
    return path[0]


def read_turns(metadata: str, program: str) -> dict[int, int]:
    """How often each loop turns, by the number of its thunk."""
    by_name = {}
    for line in program.splitlines():
        if " while(" in line and (known := re.search(r"known_trip_count\W+n\W+(\d+)", line)):
            by_name[line.split(" = ")[0].split("%")[-1]] = int(known[1])
    named = re.findall(r'profile_annotation: "(.*)"\s+thunk_id: (\d+)', metadata)
    return {int(number): by_name[name] for name, number in named if name in by_name}


def count(function: Callable[[Any], Any]) -> Counter[str]:
    import jax
    from jax.experimental.topologies import get_topology_desc

    properties = " ".join(f"{name}: {value}" for name, value in H100.items())
    described = f'platform_name: "CUDA" dnn_version_info {{ major: 9 }} gpu_device_info {{ {properties} }}'
    (card,) = get_topology_desc("h100", "cuda", target_config=described, topology="1x1x1").devices
    bias = jax.ShapeDtypeStruct((), float, sharding=jax.sharding.SingleDeviceSharding(card))
    with tempfile.TemporaryDirectory() as folder:
        program = jax.jit(function).lower(bias).compile({"xla_dump_to": folder, "xla_dump_hlo_as_text": True})
        (sequence,), (metadata,) = (Path(folder).glob(f"*{end}.txt") for end in ("thunk_passes", "thunk_metadata"))
        return read_sequence(sequence.read_text()).count(read_turns(metadata.read_text(), program.as_text()))


def gate_gradients(end: float) -> Callable[[Any], Any]:
    """The gradients of a gate's mean fidelity on three qubits, by 24 values of each of 32 pulses that last so long."""
    import jax
    import numpy as np

    import jaxbdg as jb

    qubits = [jb.models.point_contact(transmission, gamma=5.0, phase=np.pi) for transmission in (0.96, 0.97, 0.98)]
    guesses = 10 / end * np.cos(np.outer(np.linspace(0.1, 0.7, 32), np.arange(24)))

    def drive(values: Any) -> dict[str, Any]:
        return {"L": jb.pulses.Spline(values, 0, end) * jb.pulses.Sine(1.0, 0.29)}

    solver = jb.prepare_evolution(qubits, [end], phase=drive(guesses[0]))
    slopes = jax.grad(lambda values: solver(phase=drive(values)).fidelity([[0, 1], [1, 0]]).mean())
    return lambda scale: jax.vmap(slopes)(scale * guesses)


def shunted_voltage() -> Callable[[Any], Any]:
    """The mean voltage of a shunted dot, as a function of its current."""
    import jaxbdg as jb

    def circuit(current: Any) -> jb.Circuit:
        return jb.Circuit("L", resistance=2.0, capacitance=0.5, source=current)

    solver = jb.prepare(jb.models.dot(lead_hopping=LEAD_HOPPING), range(1, END + 1), circuit=circuit(0.5))
    return lambda current: solver(circuit=circuit(current), warn=False).voltage["L"].mean()


def workload(name: str) -> Callable[[Any], Any]:
    import jax

    import jaxbdg as jb

    if name.endswith("gates"):
        return gate_gradients(DURATIONS[name])
    if name == "circuit":
        return shunted_voltage()
    sites, gamma = (21, 2.0) if name == "chain" else (1, 1.0)
    junction = jb.models.chain(sites, gamma=gamma, lead_hopping=2.0 if name == "reduced" else LEAD_HOPPING)
    options: dict[str, Any] = {"observe": ["L"], "method": "reduced"} if name == "reduced" else {}
    solver = jb.prepare(junction, range(1, END + 1), bias={"L": 0.5}, **options)

    def current(bias: Any) -> Any:
        drives = {"reverse": {"L": bias, "R": bias / 9}, "switching": {"L": jb.pulses.Step(0.5, stop=50 * bias)}}
        return solver(bias=drives.get(name, {"L": bias})).current["L"].mean()

    return current if name in ("dot", "chain", "reduced") else jax.grad(current)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("plugin", type=Path, help="the folder that install_cuda_plugin.sh has filled")
    parser.add_argument("names", nargs="*", default=list(BUDGETS), help="of the workloads; by default all")
    flags = parser.parse_args()
    plugin = flags.plugin.resolve()
    sys.path.append(str(plugin))  # JAX reads all of this when it is imported
    os.environ["XLA_FLAGS"] = f"--xla_gpu_autotune_level=0 --xla_gpu_cuda_data_dir={plugin / 'nvidia' / 'cuda_nvcc'}"
    os.environ.update(JAX_PLATFORMS="cpu", JAX_ENABLE_COMPILATION_CACHE="false")
    failed = []
    for name in flags.names:
        found, budget = count(workload(name)), BUDGETS[name]
        launches, operations = (found[kind] / DURATIONS.get(name, END) for kind in ("launches", "operations"))
        print(f"{name}: {launches:.1f} of {budget} launches, {operations:.0f} operations, {found['waits']} waits")
        if found["waits"] or not 0 < launches <= budget:
            failed.append(name)
    if failed:
        sys.exit(f"Beyond the budget: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
