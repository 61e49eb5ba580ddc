"""Whether kernels may run on a tensor. They must first have agreed with plain torch on its device."""

import math
import threading
import warnings
from collections.abc import Callable, Iterator
from functools import cache
from importlib.util import find_spec

import numpy as np
import torch
from torch import Tensor

from recon.kernels.memory import is_out_of_memory

#: A name, what kernels gave, and what plain torch gives.
Comparisons = Iterator[tuple[str, Tensor, Tensor]]
#: Runs kernels on small inputs of the given precision and device.
Trial = Callable[[Tensor], Comparisons]

#: On the largest difference, as a share of the largest value.
LIMITS = {torch.float32: 1e-4, torch.float64: 1e-10}
#: Offsets within one problem have 32 bits, which this leaves room for. Those between problems have 64.
MOST_VALUES = 1 << 28

_lock = threading.RLock()
_passed: set[tuple[torch.device, torch.dtype, Trial]] = set()
_failed: set[torch.device] = set()


@cache
def has_triton() -> bool:
    return find_spec("triton") is not None


def addressable(tensor: Tensor) -> bool:
    """Whether a kernel can reach the tensor's numbers. A subclass may keep them anywhere."""
    return type(tensor) is Tensor and tensor.is_cuda


def trusted(like: Tensor, trial: Trial) -> bool:
    """Runs the trial on first use. After any failure, the device takes plain torch for good."""
    if not addressable(like) or like.dtype not in LIMITS or not has_triton():
        return False
    with _lock:
        if like.device not in _failed and (key := (like.device, like.dtype, trial)) not in _passed:
            if (fault := _fault(like, trial)) is None:
                _passed.add(key)
            else:
                _failed.add(like.device)
                cure = "recon uses plain torch there, which is slower; `recon check` prints a report"
                warnings.warn(f"on {like.device}, {fault}, so {cure}", stacklevel=2)
        return like.device not in _failed


def differences(like: Tensor, trial: Trial) -> dict[str, float]:
    """The worst for each name of a trial, as ``LIMITS`` measures it."""
    worst: dict[str, float] = {}
    with torch.no_grad():
        for name, found, expected in trial(like):
            difference = float((found - expected).abs().max() / expected.abs().max())
            worst[name] = max(worst.get(name, 0.0), math.inf if math.isnan(difference) else difference)
    return worst


def draws(like: Tensor) -> Callable[..., Tensor]:
    """A trial's inputs: the same numbers in [0.5, 1.5) each time, which leave torch's generators alone."""
    generator = np.random.default_rng(0)
    return lambda *shape: torch.from_numpy(generator.random(shape) + 0.5).to(like.device, like.dtype)


def _fault(like: Tensor, trial: Trial) -> str | None:
    try:
        found = differences(like, trial)
    except Exception as error:  # Triton's errors have no common base, and a missing C compiler is one of them
        if is_out_of_memory(error):
            raise
        last = (str(error).strip().splitlines() or [""])[-1]
        return f"a kernel could not be compiled or run ({type(error).__name__}: {last})"
    name = max(found, key=found.__getitem__)
    return None if found[name] <= LIMITS[like.dtype] else f"the {name} kernel is wrong by {found[name]:.0e}"
