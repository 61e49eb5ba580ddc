"""Use only the cores that other processes leave free.

OpenMP's threads spin while they wait for each other. That makes short passes fast on free cores, and many times
slower than one thread once a member of the team has to queue for a core. Making them sleep would halve the speed
alone, so the team shrinks instead, for as long as the machine is busy and only within recon's own calls.
"""

import math
import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import NamedTuple

import psutil
import torch

from recon.cgroups import cpu_quota
from recon.kernels import openmp

_WINDOW = 0.06  # seconds, times the root of the number of cores: the system rounds each one's busy time to 0.01
_TOLERATED = 0.4  # of a core, which others may take before a thread is given up


class _Reading(NamedTuple):
    """Seconds on the clock, spent on the cores that this process may use, and spent by this process."""

    clock: float
    busy: float
    own: float
    cores: int


def _read() -> _Reading:
    times = []
    with suppress(OSError, ValueError, RuntimeError, psutil.Error):  # a sandbox may hide them
        times = psutil.cpu_times(percpu=True)
    allowed = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else range(len(times))
    # Where cores are offline or renumbered, as in some containers, the two lists do not match and all are counted.
    used = [times[j] for j in allowed] if max(allowed, default=0) < len(times) else times
    busy = sum(getattr(core, kind, 0.0) for core in used for kind in ("user", "system", "nice", "steal"))
    return _Reading(time.monotonic(), busy, time.process_time(), len(used))


class _Load:
    def __init__(self) -> None:
        self._last, self._taken, self._pid, self._quota = _read(), 0, os.getpid(), cpu_quota()

    def free(self) -> int | None:
        """How many cores others have lately left, within any quota; None if that is all."""
        last = self._last
        window = _WINDOW * math.sqrt(max(last.cores, 1))
        if time.monotonic() - last.clock >= window:
            self._last = now = _read()
            others = (now.busy - last.busy - (now.own - last.own)) / max(now.clock - last.clock, window)
            fresh, self._pid = self._pid != os.getpid(), os.getpid()  # a fork starts its own time from zero
            self._taken = 0 if fresh else max(int(others + 1 - _TOLERATED), 0)
        left = max(self._last.cores - self._taken, 1) if self._taken else None
        return min(filter(None, (left, self._quota)), default=None)


class _Share(threading.local):
    depth = 0
    #: While the team is shrunk: the caller's number of threads, the caller's for MKL, and the present number.
    shrunk: tuple[int, int, int] | None = None


_load, _share = _Load(), _Share()


@contextmanager
def sharing() -> Iterator[None]:
    """Within this, ``adjust`` may lower the calling thread's number of torch threads. It is put back at the end."""
    _share.depth += 1
    try:
        adjust()
        yield
    finally:
        _share.depth -= 1
        if not _share.depth:
            _restore()


def adjust() -> None:
    """Fit the team to the free cores. It is cheap enough to call in each iteration."""
    if not _share.depth or not (_share.shrunk or torch.get_num_threads() > 1):
        return
    free = _load.free()
    if _share.shrunk and _share.shrunk[2] == free:
        return
    _restore()
    if free is not None and free < (wanted := torch.get_num_threads()):
        _share.shrunk = wanted, _set_mkl(free), free
        _set_openmp(free)


def _restore() -> None:
    if _share.shrunk:
        (wanted, for_mkl, present), _share.shrunk = _share.shrunk, None
        if torch.get_num_threads() == present:  # or the caller has set another number since
            _set_openmp(wanted)
            _set_mkl(for_mkl)


def _set_openmp(threads: int) -> None:
    # Torch's own setter would also reach the threads that the caller starts meanwhile.
    if torch.backends.openmp.is_available():
        (openmp.function("omp_set_num_threads") or torch.set_num_threads)(threads)


def _set_mkl(threads: int) -> int:
    """For torch's FFTs and matrix products. Returns the calling thread's old setting."""
    setter = openmp.function("MKL_Set_Num_Threads_Local")
    return 0 if setter is None else int(setter(threads))
