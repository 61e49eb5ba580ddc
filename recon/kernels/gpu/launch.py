"""Make a Triton kernel of a function, and launch it on the current stream.

Options are numbers and not compile-time constants, so each kernel has one binary for each precision, and that binary is
the one that ``trust`` has tried. Real numbers come in tensors, since Triton would round an argument to float32.
"""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
import triton
from torch import Tensor


class Kernel:
    """The function's parameters are contiguous tensors, whole numbers and, last, ``BLOCK``.

    The tensors are named by what it does with them. ``indices`` are read, and hold int64.
    """

    def __init__(
        self,
        function: Callable[..., None],
        reads: str = "",
        writes: str = "",
        updates: str = "",
        indices: str = "",
        block: int = 512,
        warps: int = 4,
    ) -> None:
        self.name, self.block, self.warps = function.__name__, block, warps
        self.parameters = list(inspect.signature(function).parameters)[:-1]
        self.indices = set(indices.split())
        self.read, self.written = set(f"{reads} {updates} {indices}".split()), set(f"{writes} {updates}".split())
        self.function = triton.jit(
            function, do_not_specialize=self.parameters, do_not_specialize_on_alignment=self.parameters
        )

    def chunks(self, length: int) -> int:
        return -(-length // self.block)

    def __call__(self, programs: int, *arguments: Tensor | int) -> None:
        self.launch(programs, [value if isinstance(value, Tensor) else int(value) for value in arguments])

    def launch(self, programs: int, arguments: list[Any]) -> None:
        with torch.cuda.device(arguments[0].device):  # Triton takes the current device's current stream
            self.function[(programs,)](*arguments, BLOCK=self.block, num_warps=self.warps)


def kernel(**roles: Any) -> Callable[[Callable[..., None]], Kernel]:
    return lambda function: Kernel(function, **roles)


def upload(values: np.ndarray, like: Tensor) -> Tensor:
    """On the device, with no wait: reals in the precision of ``like``, and whole numbers in int64."""
    return _on_host(values, like).to(like.device, non_blocking=True)


def overwrite(table: Tensor, values: np.ndarray) -> None:
    """In the stream's order. A new tensor would free the old one, which another stream may still be reading."""
    table.copy_(_on_host(values, table), True)


def _on_host(values: np.ndarray, like: Tensor) -> Tensor:
    real = np.float32 if like.dtype == torch.float32 else np.float64
    return torch.from_numpy(np.array(values, real if values.dtype.kind == "f" else np.int64, order="C"))
