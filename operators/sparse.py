"""A sparse matrix, for ``Matrix`` and for some views of a ``Radon``."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .constants import Cache, finite_tensor
from .precision import summed_at


def is_sparse(matrix: Any) -> bool:
    return matrix.layout != torch.strided if isinstance(matrix, Tensor) else hasattr(matrix, "tocsr")


class Sparse:
    """SciPy's compressed rows, which unlike torch's are quick to slice and to multiply from either side."""

    def __init__(self, matrix: Any) -> None:
        self._matrices, self._cache = {matrix.dtype: matrix}, Cache()
        self.shape: tuple[int, int] = matrix.shape

    @classmethod
    def of(cls, matrix: Any) -> "Sparse":
        """From a sparse matrix of SciPy or torch, in any layout. One in compressed rows on the CPU is not copied."""
        from scipy.sparse import csr_array

        if matrix.ndim != 2 or not all(matrix.shape):
            raise ValueError(f"a matrix has 2 axes and is not empty, but this one has shape {tuple(matrix.shape)}")
        if isinstance(matrix, Tensor):
            if matrix.requires_grad:
                raise ValueError("gradients do not flow to a sparse matrix: detach it, or make it dense")
            if matrix.dense_dim():  # hybrid: each of some rows is stored whole
                matrix = matrix.to_dense().to_sparse_coo()
            if matrix.dtype in (torch.bfloat16, torch.float16):  # which SciPy lacks
                matrix = matrix.float()
            if matrix.layout == torch.sparse_csr:
                parts = matrix.values(), matrix.col_indices(), matrix.crow_indices()
                return cls(csr_array(tuple(part.numpy(force=True) for part in parts), shape=tuple(matrix.shape)))
            entries = matrix.cpu().to_sparse_coo().coalesce()
            matrix = csr_array((entries.values().numpy(), tuple(entries.indices().numpy())), shape=tuple(matrix.shape))
        return cls(csr_array(matrix))

    def check_finite(self) -> None:
        finite_tensor(np.append(self._given.data, 0), "the matrix")

    @property
    def _given(self) -> Any:
        return next(iter(self._matrices.values()))

    def _as(self, dtype: np.dtype) -> Any:
        if dtype not in self._matrices:
            self._matrices = {**self._matrices, dtype: self._given.astype(dtype)}
        return self._matrices[dtype]

    def rows(self, index: Tensor, like: Tensor) -> "Sparse":
        """For tensors on the CPU."""
        return Sparse(self._as(np.dtype(np.float64 if like.dtype == torch.float64 else np.float32))[index.numpy()])

    def squared(self) -> "Sparse":
        return Sparse(self._given.power(2, float))

    def times(self, vectors: Tensor, back: bool) -> Tensor:
        """The matrix or, if ``back``, its transpose, applied to each row of ``vectors``."""
        if vectors.is_cpu:
            wide = vectors if vectors.dtype == torch.float64 else vectors.float()
            return _Product.apply(wide, self, back).to(vectors.dtype)
        device, given = vectors.device, self._given
        places = self._cache.get(device, lambda: torch.from_numpy(np.stack(given.tocoo().coords)).to(device).long())
        values = self._cache.get((device, vectors.dtype), lambda: torch.tensor(given.data, device="cpu").to(vectors))
        products = vectors.index_select(1, places[1 - back]) * values
        return summed_at(products, 1, places[int(back)], self.shape[back])


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, vectors: Tensor, sparse: Sparse, back: bool) -> Tensor:
        ctx.sparse, ctx.back = sparse, back
        array = vectors.numpy(force=True)
        matrix = sparse._as(array.dtype)
        return torch.from_numpy(np.ascontiguousarray(((matrix.T if back else matrix) @ array.T).T))

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None, None]:
        return _Product.apply(gradients[0], ctx.sparse, not ctx.back), None, None
