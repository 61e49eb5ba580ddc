"""Memory for the kernels, and cheap NumPy views of it."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

_HUGE = 1 << 20  # values, from which NumPy asks for huge pages


def buffer(shape: tuple[int, ...], like: Tensor) -> Tensor:
    """An empty tensor on a cache line. NumPy asks Linux for huge pages and torch does not, which large images feel."""
    if not like.is_cpu:
        return like.new_empty(shape)
    size, count = like.element_size(), math.prod(shape)
    room = np.empty(count + 64 // size, np.float32 if size == 4 else np.float64)
    skip = -room.ctypes.data % 64 // size
    return torch.from_numpy(room[skip : skip + count].reshape(shape))


class NumpyView:
    """Remembers its NumPy view of the last tensor. After a kernel has emptied the caches, a new view costs 30 µs."""

    def __init__(self, arrange: Callable[[Tensor], Tensor] = lambda tensor: tensor.view(-1)) -> None:
        self._arrange = arrange
        self._tensor: Tensor | None = None

    def __call__(self, tensor: Tensor) -> np.ndarray:
        if tensor is not self._tensor:
            self._array, self._tensor = self._arrange(tensor).numpy(), tensor
        return self._array


def copied(tensor: Tensor) -> Tensor:
    """A contiguous copy, in a ``buffer`` where that pays."""
    if tensor.numel() < _HUGE or not tensor.is_cpu or tensor.dtype not in (torch.float32, torch.float64):
        return tensor.clone(memory_format=torch.contiguous_format)
    return buffer(tuple(tensor.shape), tensor).copy_(tensor)


def span(tensor: Tensor) -> np.ndarray:
    """All the memory from a tensor's first entry to its last."""
    length = 1 + sum((size - 1) * step for size, step in zip(tensor.shape, tensor.stride(), strict=True))
    return tensor.as_strided((length,), (1,)).numpy()


def starts(tensor: Tensor, ndim: int) -> np.ndarray:
    """Where in its ``span`` each part of a tensor begins, if a part has the last ``ndim`` axes."""
    found = np.zeros(1, np.int64)
    for size, step in zip(tensor.shape[:-ndim], tensor.stride(), strict=False):
        found = (found[:, None] + np.arange(size) * step).reshape(-1)
    return found


def flat(tensor: Tensor) -> Tensor:
    """For a tensor that is only read, and is never changed unless it is contiguous."""
    return tensor.contiguous().view(-1)
