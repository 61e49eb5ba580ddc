"""How large an image may be, and how much memory there is for it."""

from recon.cgroups import memory_limits

MAX_PIXELS = 10**11  # ten slide scans of 100,000² pixels
_LARGE, _PIXELS_A_BYTE = 1 << 25, 2000  # no large picture that shows anything is compressed further


def check_pixels(count: int, limit: int) -> None:
    if count > limit:
        raise ValueError(
            f"the header claims {count:.3g} pixels, over the limit of {limit:.3g}; "
            "if that is right, raise --max-pixels (max_pixels= in Python)"
        )


def check_credible(count: int, size: int, limit: int) -> None:
    """Refuse a small file that claims to be huge, where only decoding it could tell. A raised ``limit`` allows it."""
    if limit <= MAX_PIXELS and count > max(_LARGE, _PIXELS_A_BYTE * size):
        raise ValueError(
            f"the header claims {count:.3g} pixels in a file of {size} bytes, so it is probably damaged; "
            f"if that is right, raise --max-pixels (max_pixels= in Python) above {MAX_PIXELS:.0e}"
        )


def memory() -> tuple[int, int]:
    """The bytes that this process may use in all, and those that are free now."""
    import psutil

    system = psutil.virtual_memory()
    total, free = system.total, system.available
    for limit, used in memory_limits():
        total, free = min(total, limit), min(free, limit - used)
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        limit = process.rlimit(psutil.RLIMIT_AS)[0]
        if limit != psutil.RLIM_INFINITY:
            total, free = min(total, limit), min(free, limit - process.memory_info().vms)
    return total, max(free, 0)


def gigabytes(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.3g} MB"
