"""How much memory this process may use."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

import jax

_MEMBERSHIP, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_UNKNOWN = 20e9  # bytes, where the system tells nothing


def host_memory() -> float:
    """The least of the physical memory and the limits of a container, a batch job and `ulimit -v`, in bytes."""
    limits = [*_container_limits(), *_slurm_limits()]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with contextlib.suppress(ImportError):
        import resource  # not on Windows

        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
    return min((one for one in limits if one > 0), default=_UNKNOWN)


def device_memory(device: jax.Device) -> float:
    """What JAX may allocate on an accelerator. A CPU has the host's memory."""
    return (device.memory_stats() or {}).get("bytes_limit") or host_memory()


def _container_limits() -> Iterator[float]:
    """Those of this process's control group and of the groups above it, in either version of Linux's interface."""
    try:
        memberships = [line.split(":", 2) for line in _MEMBERSHIP.read_text().splitlines()]
    except OSError:
        return
    for _, controllers, group in memberships:
        if controllers and "memory" not in controllers.split(","):
            continue
        root, name = (_GROUPS / "memory", "memory.limit_in_bytes") if controllers else (_GROUPS, "memory.max")
        own = Path(group.lstrip("/"))
        for folder in (own, *own.parents):
            with contextlib.suppress(OSError, ValueError):  # it may be out of sight, or say "max"
                yield float((root / folder / name).read_text())


def _slurm_limits() -> Iterator[float]:
    """SLURM can enforce these without a control group."""
    for megabytes, count in (("SLURM_MEM_PER_NODE", ""), ("SLURM_MEM_PER_CPU", "SLURM_CPUS_ON_NODE")):
        with contextlib.suppress(KeyError, ValueError):
            yield 2**20 * float(os.environ[megabytes]) * float(os.environ[count] if count else 1)
