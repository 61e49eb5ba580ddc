"""Tensors that a map or a function holds, converted once for each dtype and device that it meets."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import torch
from torch import Tensor


def as_tensor(value: Any) -> Tensor:
    """``value`` as a tensor. Python numbers become float64, and NumPy arrays may be flipped or read-only."""
    if isinstance(value, Tensor):
        return value
    array = np.asarray(value)
    return torch.from_numpy(np.array(array, dtype=array.dtype.newbyteorder("="), order="C"))


def finite_tensor(value: Any, what: str, real: bool = True) -> Tensor:
    """``value`` as a non-empty tensor of finite numbers, or an error that names ``what``."""
    tensor = as_tensor(value)
    if real and tensor.is_complex():
        raise TypeError(f"{what} must be real, not {tensor.dtype}")
    if tensor.numel() == 0:
        raise ValueError(f"{what} is empty: its shape is {tuple(tensor.shape)}")
    if not all_finite(tensor):
        raise ValueError(f"{what} has NaN or infinite values")
    return tensor


def all_finite(tensor: Tensor) -> bool:
    # A finite sum proves it in one quick pass; only an overflow needs the slow one.
    return bool(torch.isfinite(tensor.sum())) or bool(torch.isfinite(tensor).all())


class Cache:
    """The last few values of an expensive function of a key. It is empty again after pickling."""

    _SIZE = 8

    def __init__(self) -> None:
        self._values: dict[Hashable, Tensor] = {}

    def get(self, key: Hashable, make: Callable[[], Tensor]) -> Tensor:
        value = self._values.get(key)
        if value is None:
            value = make()
            if value.is_cuda and len(self._values) >= self._SIZE:
                torch.cuda.synchronize(value.device)  # another stream may still read what is evicted, or soon read this
            if not value.is_inference():  # autograd would refuse it later
                self._values = {**dict(list(self._values.items())[1 - self._SIZE :]), key: value}
        return value

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Cache, ()


class Constant:
    """A tensor that follows its input's dtype and device without a copy at each call."""

    def __init__(self, value: Tensor) -> None:
        self.value = value
        self._cache = Cache()

    def like(self, other: Tensor) -> Tensor:
        if self.value.dtype == other.dtype and self.value.device == other.device:
            return self.value
        return self.derived((other.dtype, other.device), lambda: self.value.to(other.device, other.dtype))

    def derived(self, key: Hashable, make: Callable[[], Tensor]) -> Tensor:
        """``make()``, remembered under ``key`` until the value is changed in place."""
        if self.value.requires_grad:
            return make()
        version = 0 if self.value.is_inference() else self.value._version
        return self._cache.get((key, version), make)
