"""x ↦ A x"""

from typing import Any

from torch import Tensor

from .base import LinearMap
from .constants import Constant, finite_tensor
from .precision import product


class Matrix(LinearMap):
    """x ↦ A x for a dense matrix A, along the last axis of x."""

    def __init__(self, matrix: Any) -> None:
        tensor = finite_tensor(matrix, "the matrix")
        if tensor.ndim != 2:
            raise ValueError(f"a matrix has 2 axes, but this one has shape {tuple(tensor.shape)}")
        self._matrix = Constant(tensor)

    def apply(self, x: Tensor) -> Tensor:
        return self._times(x, self._matrix.like(x).T)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._times(y, self._matrix.like(y))

    def _times(self, vectors: Tensor, matrix: Tensor) -> Tensor:
        if vectors.shape[-1:] != matrix.shape[:1]:
            raise ValueError(f"{self!r} needs vectors of length {len(matrix)}, not shape {tuple(vectors.shape)}")
        return product(vectors, matrix)

    def __repr__(self) -> str:
        return f"Matrix{tuple(self._matrix.value.shape)}"
