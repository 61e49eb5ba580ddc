"""x ↦ A x"""

import copy
from functools import partial
from typing import Any

from torch import Tensor

from . import pairs
from .base import LinearMap
from .constants import Constant, finite_tensor
from .precision import product
from .sparse import Sparse, is_sparse


class Matrix(LinearMap):
    """x ↦ A x along the last axis of x.

    Args:
        matrix: A, dense or as a sparse matrix of SciPy or torch. A dense one may be complex. A real x then gives the
            real and the imaginary parts on a new last axis.

    Example:
        >>> import torch
        >>> from recon.operators import Matrix
        >>> Matrix([[1.0, 2.0]])(torch.tensor([3.0, 4.0]))
        tensor([11.])
    """

    def __init__(self, matrix: Any) -> None:
        self._matrix: Constant | Sparse
        if is_sparse(matrix):
            self._matrix = Sparse.of(matrix)
            self._matrix.check_finite()
            return
        tensor = finite_tensor(matrix, "the matrix", real=False)
        self.takes_complex = tensor.is_complex()
        if tensor.ndim != 2:
            raise ValueError(f"a matrix has 2 axes, but this one has shape {tuple(tensor.shape)}")
        self._matrix = Constant(tensor)

    @property
    def _shape(self) -> tuple[int, ...]:
        return self._matrix.shape if isinstance(self._matrix, Sparse) else tuple(self._matrix.value.shape)

    def apply(self, x: Tensor) -> Tensor:
        return pairs.forth(partial(self._times, back=False), x) if self.takes_complex else self._times(x, back=False)

    def adjoint(self, y: Tensor) -> Tensor:
        return pairs.back(partial(self._times, back=True), y) if self.takes_complex else self._times(y, back=True)

    def _times(self, vectors: Tensor, back: bool) -> Tensor:
        if vectors.shape[-1:] != (length := self._shape[not back],):
            raise ValueError(f"{self!r} needs vectors of length {length}, not shape {tuple(vectors.shape)}")
        if isinstance(self._matrix, Sparse):
            return self._matrix.times(vectors.reshape(-1, length), back).view(*vectors.shape[:-1], self._shape[back])
        matrix = self._matrix.like(vectors)
        return product(vectors, matrix.conj() if back else matrix.T)

    def select_rows(self, axis: int, index: Tensor, like: Tensor) -> LinearMap | None:
        whole = self._matrix
        if axis != -1 or self.takes_complex or (isinstance(whole, Sparse) and not like.is_cpu):
            return None
        part = copy.copy(self)
        part._matrix = whole.rows(index, like) if isinstance(whole, Sparse) else Constant(whole.like(like)[index])
        return part

    def squared_entries(self) -> LinearMap | None:
        if self.takes_complex:
            return None
        whole, squares = self._matrix, copy.copy(self)
        squares._matrix = whole.squared() if isinstance(whole, Sparse) else Constant(whole.value.detach().square())
        return squares

    def __repr__(self) -> str:
        return f"Matrix{self._shape}"
