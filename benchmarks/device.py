"""Runs, checks and times jaxbdg's main jobs on a GPU if there is one, and on one core of its host.

It needs Linux and jaxbdg's dependencies, and takes jaxbdg from this checkout. Each row runs in a process of its own,
with a time limit. Half of the cores take the CPU's rows, one each, and the other half drive the card. There a few rows
plan and compile side by side, and then each has the card to itself for its later calls.
"""

import argparse
import importlib.metadata
import json
import os
import platform
import queue
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from workloads import FOLDER

_STARTED = time.monotonic()
_TO_FINISH = 10  # seconds, for the table and the file
_LIMITS = {"card": 150, "cpu": 360}  # seconds, for one row's first call, and again for its later ones
_CORES_PER_COMPILER = 2  # of those that drive the card
_MOST_AT_ONCE = 3  # rows that share the card's memory
_PACKAGES = "jax", "jaxlib", "numpy", "scipy", "equinox"
_HEADER = "row", "device", "first call", "later call", "memory", "error", "of its rate", "speed-up"
_COLUMNS = "{:<15} {:<6} {:>10} {:>10} {:>9} {:>6} {:>11} {:>8}"


class Process:
    """One row on one side, "card" or "cpu", in a process that has the cores of the thread that makes it."""

    def __init__(self, name: str, side: str, flags: argparse.Namespace) -> None:
        self.found: dict[str, Any] = {"row": name, "side": side}
        self._limit = flags.limit or _LIMITS[side]
        self._deadline = _STARTED + 60 * flags.minutes - _TO_FINISH
        self._command = [sys.executable, str(FOLDER / "device_rows.py"), name, *["--small"] * flags.small]
        self._environment = os.environ | {
            "JAX_PLATFORMS": flags.card if side == "card" else "cpu",
            "JAX_ENABLE_COMPILATION_CACHE": "false",
            "PYTHONPATH": os.pathsep.join([str(FOLDER.parent), *os.environ.get("PYTHONPATH", "").split(os.pathsep)]),
        }

    @contextmanager
    def running(self) -> Iterator["Process"]:
        """Starts the process, which goes as far as its first call, and in the end stops it."""
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        with (
            tempfile.TemporaryFile("w+") as self._errors,
            subprocess.Popen(self._command, env=self._environment, stderr=self._errors, **pipes) as self._process,
        ):
            try:
                yield self
            finally:
                self._process.kill()

    def first_call(self) -> None:
        self._read()

    def later_calls(self) -> None:
        if "fault" not in self.found:
            self._process.stdin.close()  # which the process waits for
            self._read()
        if "fault" not in self.found and not self.found["error"] <= 1:
            self.found["fault"] = f"wrong: {self.found['error']:.3g} times the allowed error"

    def _read(self) -> None:
        """Notes the next line that the process prints, or why there is none."""
        limit = max(min(self._limit, self._deadline - time.monotonic()), 0)
        timer, started = threading.Timer(limit, self._process.kill), time.monotonic()
        timer.start()
        line = self._process.stdout.readline()
        timer.cancel()
        if line:
            self.found |= json.loads(line)
            return
        code = self._process.wait()
        self._errors.seek(0)
        self.found["log"] = self._errors.read()[-4000:]
        last_words = f"ended with {code}: " + self.found["log"].strip().rpartition("\n")[-1][:200]
        self.found["fault"] = f"stopped after {limit:.0f} s" if time.monotonic() - started >= limit else last_words


class Table:
    """What has been measured so far. It prints each row as it comes, and writes its file again."""

    def __init__(self, about: dict[str, Any], path: Path) -> None:
        self.rows: dict[tuple[str, str], dict[str, Any]] = {}
        self._about, self._path, self._lock = about, path, threading.Lock()
        self._write()  # a path that cannot be written should fail at once

    def add(self, found: dict[str, Any]) -> None:
        with self._lock:
            self.rows[found["row"], found["side"]] = found
            self._write()
            print(self.line(found), flush=True)

    def line(self, row: dict[str, Any]) -> str:
        """`error` is a share of what is allowed. The speed-up is that of a later call on the card, over one core."""
        if "fault" in row:
            return f"{row['row']:<15} {row['side']:<6} FAILED, {row['fault']}"
        figures = (
            f"{row['first_s']:.1f} s",
            f"{row['later_s']:.4f} s",
            f"{row['peak_gb']:.2f} GB",
            f"{row['error']:.2f}",
        )
        ratios = (
            form.format(row[key]) if key in row else "" for key, form in (("share", "{:.1%}"), ("speed_up", "{:.1f}"))
        )
        return _COLUMNS.format(row["row"], row["side"], *figures, *ratios)

    def _write(self) -> None:
        good = {key: row for key, row in self.rows.items() if "fault" not in row}
        for (name, side), row in good.items():
            if products := good.get(("products", side)):
                row["share"] = row["operations"] / row["later_s"] / (products["operations"] / products["later_s"])
            if side == "card" and (name, "cpu") in good:
                row["speed_up"] = good[name, "cpu"]["later_s"] / row["later_s"]
        whole = self._about | {"seconds": time.monotonic() - _STARTED, "rows": list(self.rows.values())}
        self._path.write_text(json.dumps(whole, indent=1))


def on_one_core(name: str, cores: "queue.Queue[int]", table: Table, flags: argparse.Namespace) -> None:
    core = cores.get()
    os.sched_setaffinity(0, [core])  # of this thread, and so of its child
    with Process(name, "cpu", flags).running() as process:
        process.first_call()
        process.later_calls()
    cores.put(core)
    table.add(process.found)


def on_card(names: Sequence[str], cores: Sequence[int], table: Table, flags: argparse.Namespace) -> None:
    os.sched_setaffinity(0, cores)
    at_once = min(max(len(cores) // _CORES_PER_COMPILER, 1), _MOST_AT_ONCE)
    for start in range(0, len(names), at_once):
        with ExitStack() as stack, ThreadPoolExecutor(at_once) as pool:
            group = [stack.enter_context(Process(name, "card", flags).running()) for name in names[start:][:at_once]]
            list(pool.map(Process.first_call, group))
            for process in group:
                process.later_calls()
                table.add(process.found)


def describe(flags: argparse.Namespace) -> dict[str, Any]:
    """The machine and the versions."""
    import jax

    import jaxbdg

    models = [line for line in Path("/proc/cpuinfo").read_text().splitlines() if line.startswith("model name")]
    card = jax.devices(flags.card)[0] if flags.card else None
    return {
        "card": card and card.device_kind,
        "runtime": card and card.client.platform_version,
        "cpu": models[0].partition(": ")[2] if models else platform.machine(),
        "cores": len(os.sched_getaffinity(0)),
        "small": flags.small,
        "versions": {"python": platform.python_version(), "jaxbdg": jaxbdg.__version__}
        | {name: importlib.metadata.version(name) for name in _PACKAGES},
    }


def main() -> None:
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"  # or the first process would take most of the card
    sys.path.insert(0, str(FOLDER.parent))
    import jax
    from device_rows import ROWS

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"rows, or how their names begin: {', '.join(ROWS)}")
    parser.add_argument("--small", action="store_true", help="tiny sizes, which only show that every row works")
    parser.add_argument("--out", type=Path, default=Path("device.json"), help="the file for all figures")
    parser.add_argument("--minutes", type=float, default=8, help="after which all is stopped")
    parser.add_argument("--limit", type=float, metavar="SECONDS", help=f"for each row. By default {_LIMITS}.")
    parser.add_argument("--card", metavar="PLATFORM", help="JAX's name for it. By default cuda, if JAX finds a GPU.")
    flags = parser.parse_args()
    chosen = {given: [given] if given in ROWS else [n for n in ROWS if n.startswith(given)] for given in flags.names}
    if unknown := [given for given, rows in chosen.items() if not rows]:
        parser.error(f"no row is called {unknown[0]!r}. Choose from {', '.join(ROWS)}.")
    names = [name for name in ROWS if not chosen or any(name in rows for rows in chosen.values())]
    flags.card = flags.card or ("cuda" if jax.default_backend() == "gpu" else None)

    about = describe(flags)
    table, header = Table(about, flags.out), _COLUMNS.format(*_HEADER)
    print(f"{about['card'] or 'No GPU'}, and one core of {about['cpu']}. JAX {jax.__version__}.\n{header}", flush=True)
    cores, free = sorted(os.sched_getaffinity(0)), queue.Queue[int]()
    for core in cores[len(cores) // 2 if flags.card else 0 :]:
        free.put(core)
    with ThreadPoolExecutor(1) as card, ThreadPoolExecutor(free.qsize()) as host:
        runs = [card.submit(on_card, names, cores[: len(cores) // 2] or cores, table, flags)] if flags.card else []
        runs += [host.submit(on_one_core, name, free, table, flags) for name in names]
    for run in runs:
        run.result()

    in_order = [
        table.rows[key] for name in reversed(names) for key in ((name, "card"), (name, "cpu")) if key in table.rows
    ]
    print("", header, *map(table.line, in_order), sep="\n")
    print(f"That took {time.monotonic() - _STARTED:.0f} s. All figures are in {flags.out}.")
    sys.exit(any("fault" in row for row in in_order))


if __name__ == "__main__":
    main()
