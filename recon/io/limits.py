"""How large an image may be, and how much memory there is for it."""

from pathlib import Path

MAX_PIXELS = 10**11  # ten slide scans of 100,000² pixels

# The limit and the use of a container's memory, under cgroups 2 and 1.
_CGROUPS = (
    ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory.stat", "anon"),
    ("/sys/fs/cgroup/memory/memory.limit_in_bytes", "/sys/fs/cgroup/memory/memory.stat", "total_rss"),
)


def check_pixels(count: int, limit: int) -> None:
    if count > limit:
        raise ValueError(
            f"the header claims {count:.3g} pixels, over the limit of {limit:.3g}; "
            "if that is right, raise --max-pixels (max_pixels= in Python)"
        )


def memory() -> tuple[int, int]:
    """The bytes that this process may use in all, and those that are free now."""
    import psutil

    system = psutil.virtual_memory()
    total, free = system.total, system.available
    for limit_file, statistics_file, key in _CGROUPS:
        try:
            limit = int(Path(limit_file).read_text())
            used = int(dict(line.split() for line in Path(statistics_file).read_text().splitlines())[key])
        except (OSError, ValueError, KeyError):
            continue
        total, free = min(total, limit), min(free, limit - used)
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        limit = process.rlimit(psutil.RLIMIT_AS)[0]
        if limit != psutil.RLIM_INFINITY:
            total, free = min(total, limit), min(free, limit - process.memory_info().vms)
    return total, max(free, 0)


def gigabytes(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.3g} MB"
