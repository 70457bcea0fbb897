"""Compiles a function for an H100 that is only described to XLA, and counts what the host would launch there.

XLA writes down the sequence of what it would execute. A *launch* is a kernel, a library call or a whole CUDA graph. A
*wait* is a branch, or a loop of unknown length, for which the host must read a number back from the card. A *serial
scatter* is one that XLA has turned into a loop over its entries. JAX 0.10.0 writes down too little.
"""

import os
import re
import sys
import tempfile
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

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
}
_WRAPPERS = "Program", "DynamicSliceFusion", "AsyncStart", "AsyncDone"  # launch only what they hold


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
        if self.kind in _WRAPPERS:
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


def use_plugin(folder: Path) -> None:
    """Has JAX, which must not have been imported, find the compiler that install_cuda_plugin.sh has put there."""
    (toolkit,) = (path.parent for path in folder.resolve().glob("nvidia/*/nvvm"))
    H100["runtime_version"] = '"13.0.0"' if toolkit.name == "cu13" else '"12.8.0"'
    sys.path.append(str(folder.resolve()))
    os.environ["XLA_FLAGS"] = f"--xla_gpu_autotune_level=0 --xla_gpu_cuda_data_dir={toolkit}"
    os.environ.update(JAX_PLATFORMS="cpu", JAX_ENABLE_COMPILATION_CACHE="false", TF_CPP_MIN_LOG_LEVEL="2")


def count(function: Callable[[Any], Any]) -> Counter[str]:
    """The launches, operations, waits and serial scatters in one call of a function of one number."""
    import jax
    from jax.experimental.topologies import get_topology_desc

    properties = " ".join(f"{name}: {value}" for name, value in H100.items())
    described = f'platform_name: "CUDA" dnn_version_info {{ major: 9 }} gpu_device_info {{ {properties} }}'
    cards = get_topology_desc("h100", "cuda", target_config=described, topology="1x1x1").devices
    on_card = jax.sharding.NamedSharding(jax.sharding.Mesh(cards, "cards"), jax.sharding.PartitionSpec())
    with tempfile.TemporaryDirectory() as folder:
        lowered = jax.jit(function).lower(jax.ShapeDtypeStruct((), float, sharding=on_card))
        program = lowered.compile({"xla_dump_to": folder, "xla_dump_hlo_as_text": True}).as_text()
        sequence = max(Path(folder).glob("*thunk_sequence*.txt"))  # that after forming graphs, if there are any
        (metadata,) = Path(folder).glob("*thunk_metadata.txt")
        counts = read_sequence(sequence.read_text()).count(read_turns(metadata.read_text(), program))
    return counts + Counter(scatters=len(re.findall(r' while\(.*op_name="[^"]*scatter[\w-]*"', program)))
