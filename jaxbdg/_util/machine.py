"""Which device JAX would use, and how much memory this process has there and on the host."""

import contextlib
import functools
import os
import re
from collections.abc import Iterator
from pathlib import Path

import jax
import psutil

_MEMBERSHIP, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_MEGABYTE = 2**20  # as SLURM counts
_GIGABYTE = 1e9
COMPLEX = 16  # bytes
_HOST_SHARE = 0.8  # of its memory may be taken


def host_memory() -> float:
    """The bytes that this task may use: its share of the machine, container and batch job, or its `ulimit -v`."""
    shared = min(limit for limit in (*_hardware_limits(_MEMBERSHIP, _GROUPS), *_slurm_limits()) if limit > 0)
    limits = [shared / _slurm_tasks()]
    with contextlib.suppress(ImportError):
        import resource  # not on Windows

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min(limit for limit in limits if limit > 0)


def usable_memory() -> float:
    """The bytes that one call may take on the host, unless the user has set a limit."""
    return _HOST_SHARE * host_memory()


def in_gigabytes(size: float) -> str:
    """A number of bytes for a message."""
    return f"{size / _GIGABYTE:.3g} GB"


def default_device() -> jax.Device:
    """The device that JAX would use now. Unlike `jax.default_backend`, it follows `jax.default_device`."""
    chosen = jax.default_device.value
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]


def device_memory(device: jax.Device) -> float:
    """What JAX may allocate on an accelerator. A CPU has the host's memory."""
    return (device.memory_stats() or {}).get("bytes_limit") or host_memory()


@functools.cache
def _hardware_limits(membership: Path, groups: Path) -> tuple[float, ...]:
    """The machine's memory and the container's. Reading them takes as long as a small run, so it is done once."""
    return psutil.virtual_memory().total, *_container_limits(membership, groups)


def _container_limits(membership: Path, groups: Path) -> Iterator[float]:
    """The memory limits of this process's control group and of those above it, in either version of the interface."""
    try:
        memberships = [line.split(":", 2) for line in membership.read_text().splitlines()]
    except OSError:
        return
    for _, controllers, group in memberships:
        if controllers and "memory" not in controllers.split(","):
            continue
        root, name = (groups / "memory", "memory.limit_in_bytes") if controllers else (groups, "memory.max")
        path = Path(group.lstrip("/"))
        for folder in (path, *path.parents):
            with contextlib.suppress(OSError, ValueError):  # it may be out of sight, or say "max"
                yield float((root / folder / name).read_text())


def _slurm_limits() -> Iterator[float]:
    """The memory of the whole SLURM job on this node, in bytes. SLURM can enforce it without a control group."""
    for megabytes, count in (("SLURM_MEM_PER_NODE", ""), ("SLURM_MEM_PER_CPU", "SLURM_CPUS_ON_NODE")):
        with contextlib.suppress(KeyError, ValueError):
            yield _MEGABYTE * float(os.environ[megabytes]) * float(os.environ[count] if count else 1)


def _slurm_tasks() -> int:
    """How many tasks of a SLURM job share this node. A batch script that launches none has it to itself."""
    launched = ["SLURM_STEP_TASKS_PER_NODE", "OMPI_COMM_WORLD_LOCAL_SIZE", "MPI_LOCALNRANKS"]
    allocated = [] if os.environ.get("ENVIRONMENT") == "BATCH" else ["SLURM_TASKS_PER_NODE", "SLURM_NTASKS_PER_NODE"]
    if not any(name.startswith("SLURM_") for name in os.environ):
        return 1
    for name in (*launched, *allocated):
        runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get(name, ""))  # "4(x2),3" is 4, 4 and 3 on three nodes
        if counts := [int(tasks) for tasks, nodes in runs for _ in range(int(nodes or 1))]:
            node = os.environ.get("SLURM_NODEID", "")
            return max(counts[int(node)] if node.isdigit() and int(node) < len(counts) else max(counts), 1)
    return 1
