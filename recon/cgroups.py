"""The limits that a container or a batch job sets on this process. They lie in its own control group or any above."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

_MOUNT, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
# Under cgroups 2 and 1: the file with the limit, and the statistics for the memory that cannot be given back.
# Above memory.high a process is not killed, but nearly stops.
_MEMORY = (
    ("memory.max", "anon", "shmem"),
    ("memory.high", "anon", "shmem"),
    ("memory.limit_in_bytes", "total_rss", "total_shmem"),
)
#: Noted before torch loads, since with OMP_PROC_BIND its OpenMP then ties this thread to one of them.
CORES = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else set(range(os.cpu_count() or 1))


def memory_limits() -> Iterator[tuple[int, int]]:
    """Each limit in bytes, and what is used of it."""
    for folder in _folders("memory"):
        for name, private, shared in _MEMORY:
            with suppress(OSError, ValueError, KeyError):
                used = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
                yield int((folder / name).read_text()), int(used[private]) + int(used.get(shared, 0))


def cpu_quota() -> int | None:
    """How many cores' time this process may take, rounded up; None if there is no such limit."""
    shares = []
    for folder in _folders("cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):
                quota, period = map(int, " ".join((folder / name).read_text() for name in names).split())
                shares += [math.ceil(quota / period)] * (quota > 0)
    return min(shares, default=None)


def _folders(controller: str) -> set[Path]:
    found = {_MOUNT, _MOUNT / controller}
    with suppress(OSError, ValueError):
        for _, controllers, group in (line.split(":", 2) for line in _MEMBERSHIP.read_text().splitlines()):
            if not controllers or controller in controllers.split(","):
                mount, own = _MOUNT / controller if controllers else _MOUNT, Path(group.lstrip("/"))
                found |= {mount / part for part in (own, *own.parents)}
    return found
