"""The ordered iteration's work on one term, in two passes over its arrays."""

from __future__ import annotations

import numpy as np
from torch import Tensor

from recon.kernels import projection


class FlatTerm:
    """L t*, the gap, the dual and the image, as flat arrays in one order."""

    def __init__(self, *tensors: Tensor) -> None:
        arrays = [tensor.detach().numpy() for tensor in tensors]
        self._arrays, self._chunks = [array.ravel("K") for array in arrays], -(-arrays[0].size // projection.CHUNK)

    @classmethod
    def of(cls, *tensors: Tensor) -> FlatTerm | None:
        """None unless all lie alike in memory, without gaps, as a plain array or a gradient does."""
        first = tensors[0]
        alike = all(type(t) is Tensor and t.stride() == first.stride() and t.dtype == first.dtype for t in tensors)
        return cls(*tensors) if alike and (first.is_contiguous() or first.movedim(-1, 0).is_contiguous()) else None

    def products(self) -> np.ndarray:
        sums = np.empty((self._chunks, 3))
        projection.products(self._chunks, self._arrays[0].size, *self._arrays[:2], sums)
        return sums.sum(0)

    def advance(self, theta: float, step: float, rho: float) -> None:
        """The next dual takes the place of the gap, and the next image that of the last."""
        numbers = np.array([theta, step, theta * rho], self._arrays[0].dtype)
        projection.advance(self._chunks, self._arrays[0].size, *self._arrays, numbers)
