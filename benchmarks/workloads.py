"""What the benchmarks share. It imports neither solver, because each has its own environment."""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

FOLDER = Path(__file__).parent
LEAD_HOPPING = 10.0
NAMES = ("dot-short", "dot-long", "chain")


def workload(name: str) -> dict[str, Any]:
    """Sites, gamma, the bias step on the left lead, and the reference current at t = 1, 2, ... The gap is 1."""
    return json.loads((FOLDER / "workloads.json").read_text())[name]


def in_new_process(script: str, *arguments: Any, python: str = sys.executable) -> dict[str, Any]:
    """What the script prints as JSON, with the wall time, CPU time and peak memory of its whole process."""
    with tempfile.TemporaryFile("w+") as output:
        started = time.perf_counter()
        process = subprocess.Popen([python, str(FOLDER / script), *map(str, arguments)], stdout=output)
        _, process.returncode, usage = os.wait4(process.pid, 0)
        wall = time.perf_counter() - started
        if process.returncode:
            raise SystemExit(f"{script} {arguments} failed.")
        output.seek(0)
        found = json.loads(output.read().splitlines()[-1])
    gigabytes = usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024)
    return found | {"process_wall": wall, "process_cpu": usage.ru_utime + usage.ru_stime, "peak_gb": gigabytes}


def whole(run: dict[str, Any]) -> str:
    return f"{run['process_cpu']:.1f} s CPU, {run['process_wall']:.1f} s wall, {run['peak_gb']:.2f} GB"


def timed(function: Any, repeats: int = 1) -> tuple[float, float]:
    """The least CPU time and the least wall time of a call."""
    found = []
    for _ in range(repeats):
        cpu, wall = time.process_time(), time.perf_counter()
        function()
        found.append((time.process_time() - cpu, time.perf_counter() - wall))
    return min(cpu for cpu, _ in found), min(wall for _, wall in found)
