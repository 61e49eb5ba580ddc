"""The OpenMP runtime that torch has loaded. The kernels run on its threads, so that no second pool competes with it."""

import ctypes
from contextlib import suppress
from functools import cache
from typing import Any

import torch


@cache
def function(name: str) -> Any:
    """A C function of the libraries that torch is linked with, or None. Nothing new is loaded."""
    with suppress(OSError, AttributeError):
        return getattr(ctypes.CDLL(torch._C.__file__), name)
    return None


@cache
def team_functions() -> tuple[int, ...] | None:
    """What ``team.spread`` calls. LLVM's and Intel's runtimes have GNU's entry too, except on Windows."""
    found = [function(name) for name in ("GOMP_parallel", "omp_get_thread_num", "omp_get_num_threads")]
    if None in found or not torch.backends.openmp.is_available():
        return None
    return tuple(ctypes.cast(entry, ctypes.c_void_p).value or 0 for entry in found)
