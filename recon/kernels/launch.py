"""Make a kernel of a function of a range of work items, and run it on as many threads as torch has."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from types import FunctionType
from typing import Any

import numba
import numpy as np
import torch

from recon.kernels import fallback, forks, openmp
from recon.kernels.cache import KernelCache, precision_of
from recon.kernels.team import spread

# Not `nnan` or `ninf`: a NaN must reach the stopping check, and bounds may be infinite.
_FASTMATH = {"contract", "reassoc", "arcp", "nsz", "afn"}
_OPTIONS: dict[str, Any] = {"fastmath": _FASTMATH, "error_model": "numpy", "no_cfunc_wrapper": True}
_BODY: dict[str, Any] = {**_OPTIONS, "no_cpython_wrapper": True}
#: For a function that only kernels call: it is compiled into them, needs no entry point of its own, and
#: counts no references, so it must not allocate.
_INNER = {**_BODY, "_nrt": False}
inner: Callable[[Callable[..., Any]], Any] = numba.njit(**_INNER)
inline: Callable[[Callable[..., Any]], Any] = numba.njit(forceinline=True, **_INNER)

_SMALL = 1 << 14  # below this many values, waking a thread costs more than it saves
_SMALL_FOR_POOL = 1 << 18  # the same for Python's threads, which sleep between passes
_ALONE = np.zeros(4, np.int64)
_body: Any = None  # each kernel's copy of `_entry` has its own


def _entry(team: Any, begin: int, end: int, *arguments: Any) -> bool:
    if team[0]:
        return spread(_body, team, end, arguments)  # type: ignore[call-arg]
    _body(begin, end, *arguments)
    return True


class Kernel:
    """``function(begin, end, *arguments)``, whose work items may run in any order and at once.

    ``seconds`` is about how long it takes to compile, on the machine that ``compilation`` describes.
    """

    def __init__(self, function: Callable[..., None], seconds: float) -> None:
        self.name, self.seconds, self.cache = function.__name__, seconds, KernelCache(function)
        body = numba.njit(**_BODY)(function)
        entry = FunctionType(_entry.__code__, {"__name__": function.__module__, "_body": body, "spread": spread})
        entry.__qualname__ = f"{self.name}_entry"
        self._entry: Any = numba.njit(nogil=True, **_OPTIONS)(entry)
        self._entry._cache = self.cache
        # The dispatcher calls this for each new signature, so a failure to compile is told from one to run.
        self._numba_compile, self._entry.compile = self._entry.compile, self._compile

    def _compile(self, signature: Any) -> Any:
        try:
            return self._numba_compile(signature)
        except Exception as error:
            fallback.give_up(f"numba could not compile the kernel {self.name}", error)
            raise

    def is_compiled(self, precision: str) -> bool:
        return any(precision_of(known) == precision for known in self._entry.overloads) or self.cache.holds(precision)

    def __call__(self, count: int, values: int, *arguments: Any) -> None:
        """Run ``count`` work items, which touch ``values`` numbers in all."""
        threads = 1 if values < _SMALL or count < 2 or forks.forked else torch.get_num_threads()
        if threads > 1 and (functions := openmp.team_functions()):
            # The whole team even for fewer items, since OpenMP ends the threads that a smaller one leaves out.
            if not self._entry(_team(threads, functions), 0, count, *arguments):
                raise RuntimeError(f"the kernel {self.name} failed, most likely for want of memory")
        elif threads > 1 and values >= _SMALL_FOR_POOL:
            ends = [share * count // threads for share in range(threads + 1)]
            list(_pool().map(lambda begin, end: self._entry(_ALONE, begin, end, *arguments), ends, ends[1:]))
        else:
            self._entry(_ALONE, 0, count, *arguments)


def kernel(seconds: float) -> Callable[[Callable[..., None]], Kernel]:
    return lambda function: Kernel(function, seconds)


@cache
def _team(threads: int, functions: tuple[int, ...]) -> np.ndarray:
    return np.array([threads, *functions], np.int64)


@cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(thread_name_prefix="recon-kernel")
