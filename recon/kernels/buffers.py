"""Memory for the kernels, and cheap NumPy views of it."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor


def buffer(shape: tuple[int, ...], like: Tensor) -> Tensor:
    """An empty tensor on a cache line. NumPy asks Linux for huge pages and torch does not, which large images feel."""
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


def flat(tensor: Tensor) -> Tensor:
    """For a tensor that is only read, and is never changed unless it is contiguous."""
    return tensor.contiguous().view(-1)
