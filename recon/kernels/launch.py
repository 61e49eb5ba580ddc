"""Run a numba kernel over bands of work, on several threads when that is safe.

Each kernel comes as a pair: a serial function of a range of work items, and a ``prange`` wrapper that splits the
range. The serial one runs whenever numba's pool must not be entered: in a forked child, where GNU OpenMP aborts or
hangs, and while another thread is inside the pool, which the ``workqueue`` layer does not survive.
"""

import os
import threading
from collections.abc import Callable
from typing import Any

import numba
import torch

from recon.kernels.cache import watch_helpers

# Not `nnan` or `ninf`: a NaN must reach the stopping check, and bounds may be infinite.
_FASTMATH = {"contract", "reassoc", "arcp", "nsz", "afn"}
_OPTIONS: dict[str, Any] = {"cache": True, "nogil": True, "fastmath": _FASTMATH, "error_model": "numpy"}
#: For a function that only kernels call: it is compiled into them, needs no entry point of its own, and
#: counts no references, so it must not allocate.
_INNER = {
    **_OPTIONS,
    "cache": False,
    "nogil": False,
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
    "_nrt": False,
}
inner: Callable[[Callable[..., Any]], Any] = numba.njit(**_INNER)
inline: Callable[[Callable[..., Any]], Any] = numba.njit(forceinline=True, **_INNER)

_SMALL = 1 << 14  # below this many values, waking a thread costs more than it saves
_MOST_THREADS: int = numba.config.NUMBA_NUM_THREADS  # type: ignore[attr-defined]
_pool = threading.Lock()

# OpenMP first: torch runs on the same pool, so that neither spins while the other works.
if "NUMBA_THREADING_LAYER_PRIORITY" not in os.environ:
    numba.config.THREADING_LAYER_PRIORITY = ["omp", "tbb", "workqueue"]  # type: ignore[attr-defined]


def serial(function: Callable[..., Any]) -> Any:
    return watch_helpers(numba.njit(**_OPTIONS)(function))


def parallel(function: Callable[..., Any]) -> Any:
    return watch_helpers(numba.njit(parallel=True, **_OPTIONS)(function))


def _after_fork() -> None:
    _pool.acquire(blocking=False)  # held for good
    torch.set_num_threads(1)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def launch(one: Any, many: Any, count: int, values: int, *args: Any) -> None:
    """Call ``one(0, count, *args)``, or ``many(bands, count, *args)``, which gives each band its share of the range.

    ``values`` is how many numbers the ``count`` work items touch in all.
    """
    threads = 1 if values < _SMALL else torch.get_num_threads()
    bands = min(count, threads, _MOST_THREADS)
    if bands < 2 or not _pool.acquire(False):
        return one(0, count, *args)
    try:
        many(bands, count, *args)
    finally:
        _pool.release()
        if torch.get_num_threads() != threads:  # numba sets OpenMP's thread count when its pool starts
            torch.set_num_threads(threads)
