"""Cold start and peak memory of one side, measured in a process of its own."""

import contextlib
import ctypes
import functools
import gc
import json
import pickle
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from experiments.race.cases import Case
from experiments.race.entry import Steps
from experiments.race.peers import PEERS

_ITERATIONS = 2  # of a peer: by then it has compiled and allocated all that it ever will


def measure(case: Case, name: str, algorithm: str, steps: Steps, device: str) -> tuple[float, int | None]:
    """The seconds that imports, compilation and a first call add to a warm call, and the bytes that a call takes."""
    child = subprocess.run(
        [sys.executable, "-m", __name__],
        input=pickle.dumps((case, name, algorithm, steps, device)),
        capture_output=True,
        cwd=Path(__file__).parents[2],
    )
    if child.returncode:
        raise RuntimeError(f"the cold start of {name} failed:\n{child.stderr.decode()}")
    seconds, peak = json.loads(child.stdout.splitlines()[-1])
    return seconds, peak


def _prepare(case: Case, name: str, algorithm: str, steps: Steps, device: str) -> Callable[[], Any]:
    if name == "recon":
        from experiments.race import ours

        return ours.prepare(case, device)
    (chosen,) = (candidate for candidate in PEERS[name].algorithms(case) if candidate.name == algorithm)
    return functools.partial(chosen.build(case, steps, device), _ITERATIONS, None)


def _resident(field: str) -> int:
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) * 1024 for line in lines if line.startswith(field))


def _peak(call: Callable[[], Any]) -> int | None:
    """How far the resident set grows during a call. Only Linux can tell."""
    gc.collect()
    with contextlib.suppress(OSError, AttributeError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)  # or the call would reuse freed pages unseen
    try:
        Path("/proc/self/clear_refs").write_text("5")  # resets the high-water mark
    except OSError:
        return None
    before = _resident("VmRSS")
    call()
    return _resident("VmHWM") - before


def _main() -> None:
    job = pickle.load(sys.stdin.buffer)
    began = time.perf_counter()
    call = _prepare(*job)
    call()
    first = time.perf_counter()
    call()
    seconds = (first - began) - (time.perf_counter() - first)
    del call
    print(json.dumps([seconds, _peak(lambda: _prepare(*job)())]))


if __name__ == "__main__":
    _main()
