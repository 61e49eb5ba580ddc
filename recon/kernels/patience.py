"""Compile kernels once plain torch has cost as much time as compiling them will.

So a small job never waits, and no series of jobs takes much over twice as long as it would have with foresight. Time
is reckoned from sizes, in seconds of one core of an AMD EPYC, so that the choice does not depend on a clock.
"""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from contextvars import ContextVar

import torch

from recon.kernels import cache
from recon.kernels.launch import Kernel

#: The time lost so far is the length of a file, a byte for each tick. Processes can append to it at once.
_TICK = 0.02
_eager = ContextVar("eager", default=False)


@contextmanager
def compiling() -> Iterator[None]:
    """Compile whatever is needed at once, as ``RECON_COMPILE=always`` does."""
    token = _eager.set(True)
    try:
        yield
    finally:
        _eager.reset(token)


class Patience:
    """For ``kernels`` that come into use together."""

    def __init__(self, *kernels: Kernel) -> None:
        self._kernels = kernels
        self._ready: set[str] = set()
        #: By precision: the seconds that compiling would take, those lost so far, and those of them not yet on disk.
        self._accounts: dict[str, list[float]] = {}

    def runs_out(self, dtype: torch.dtype, seconds: float, ahead: float = 0.0) -> bool:
        """Whether to use the kernels for work that takes plain torch ``seconds``, with more ``ahead``.

        If not, those seconds are counted as lost.
        """
        precision = str(dtype).removeprefix("torch.")
        if precision in self._ready or _eager.get() or os.environ.get("RECON_COMPILE") == "always":
            return True
        if precision not in self._accounts or ahead:  # a new job looks at the disk again
            self._accounts[precision] = self._read(precision, self._accounts.get(precision, (0.0, 0.0, 0.0)))
        cost, lost, unwritten = self._accounts[precision]
        if lost + seconds + ahead >= cost:
            self._ready.add(precision)
            return True
        ticks, rest = divmod(unwritten + seconds, _TICK)
        self._accounts[precision] = [cost, max(lost + seconds, self._append(precision, int(ticks))), rest]
        return False

    def _read(self, precision: str, known: Sequence[float]) -> list[float]:
        cost, lost = sum(kernel.seconds for kernel in self._kernels if not kernel.is_compiled(precision)), known[1]
        for folder in cache.folders() if cost else ():
            with suppress(OSError):
                lost = max(lost, (folder / self._file(precision)).stat().st_size * _TICK)
        return [cost, lost, known[2]]

    def _append(self, precision: str, ticks: int) -> float:
        """Returns what all processes have lost; zero if that is not known."""
        if ticks and (folder := cache.writable_folder()):
            with suppress(OSError), (folder / self._file(precision)).open("ab", buffering=0) as file:
                file.write(b"." * ticks)
                return file.tell() * _TICK
        return 0.0

    def _file(self, precision: str) -> str:
        return f"{self._kernels[0].cache.stem(precision)}.lost"
