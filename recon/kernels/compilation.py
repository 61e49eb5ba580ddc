"""Use kernels if they are in the cache, or once this process has enough work for them to repay compiling.

So a small job never waits. Time is reckoned from sizes, in seconds of one core of an AMD EPYC, so that the choice does
not depend on a clock.
"""

import os
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cached_property
from importlib import import_module
from typing import Any

import torch

from recon.kernels import fallback

_eager = ContextVar("eager", default=False)


@contextmanager
def compiling() -> Iterator[None]:
    """Compile whatever is needed at once, as ``RECON_COMPILE=always`` does."""
    token = _eager.set(True)
    try:
        yield
    finally:
        _eager.reset(token)


class Kernels:
    """The kernels of some ``modules``, which come into use together.

    numba takes a quarter of a second to import, and may fail to, so the modules are only named until they are needed.
    """

    def __init__(self, *modules: str) -> None:
        self._modules = modules
        #: By precision: the seconds that compiling would take, and those spent in plain torch instead.
        self._cost: dict[str, float] = {}
        self._spent: dict[str, float] = defaultdict(float)

    @cached_property
    def _kernels(self) -> list[Any]:
        try:
            from recon.kernels.launch import Kernel

            values = [value for name in self._modules for value in vars(import_module(name)).values()]
        except Exception as error:  # numba refuses a NumPy that is too new, and its private parts may have moved
            fallback.give_up("numba could not be loaded", error)
            return []
        return [value for value in values if isinstance(value, Kernel)]

    def worthwhile(self, dtype: torch.dtype, seconds: float, ahead: float = 0.0) -> bool:
        """Whether to use them for work that takes plain torch ``seconds``, with more ``ahead``."""
        if fallback.reason or not self._kernels:
            return False
        if _eager.get() or os.environ.get("RECON_COMPILE") == "always":
            return True
        precision = str(dtype).removeprefix("torch.")
        if precision not in self._cost:
            # One is enough: a job compiles only those that it calls, and the next like it must not wait for the rest.
            cached = any(kernel.is_compiled(precision) for kernel in self._kernels)
            self._cost[precision] = 0.0 if cached else sum(kernel.seconds for kernel in self._kernels)
        self._spent[precision] += seconds
        if self._spent[precision] + ahead >= self._cost[precision]:
            self._cost[precision] = 0.0
        return not self._cost[precision]
