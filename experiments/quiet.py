"""Repeat a measurement during which a virtual machine's host took the cores away. Its result has no say in that."""

import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

Value = TypeVar("Value")

MOST_STOLEN = 0.03  # of the cores' time


def stolen_seconds() -> float:
    """Linux's count of steal time, for one core on average; zero elsewhere."""
    try:
        ticks = int(Path("/proc/stat").read_text().split()[8])
    except (OSError, IndexError, ValueError):
        return 0.0
    return ticks / os.sysconf("SC_CLK_TCK") / (os.cpu_count() or 1)


class Quiet:
    """Gives up repeating once that has cost ``patience`` seconds, and is ``disturbed`` from then on."""

    def __init__(self, patience: float) -> None:
        self._patience, self.disturbed = patience, False

    def __call__(self, measure: Callable[[], Value]) -> Value:
        while True:
            began, stolen = time.perf_counter(), stolen_seconds()
            value = measure()
            elapsed = time.perf_counter() - began
            if stolen_seconds() - stolen <= MOST_STOLEN * elapsed:
                return value
            self._patience -= elapsed
            if self._patience < 0:
                self.disturbed = True
                return value
