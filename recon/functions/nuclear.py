"""The nuclear norm."""

from typing import Any

import torch
from torch import Tensor

from recon.functions.base import Function, Parameter, Step, indicator
from recon.operators.precision import product


class Nuclear(Function):
    """f(x) = Σ weight·(the sum of the singular values), over the matrices in the last two axes.

    Its resolvent shrinks each singular value by step·weight. It has no derivative where singular values repeat.

    Args:
        weight: A number, or a tensor (..., 1, 1) with one for each matrix.

    Example:
        >>> import torch
        >>> from recon.functions import Nuclear
        >>> round(float(Nuclear()(torch.tensor([[3.0, 0.0], [0.0, -4.0]]))), 3)
        7.0

    References:
        Singular value thresholding is from Cai, Candès and Shen (2010).
    """

    coupled_axes = (-2, -1)

    def __init__(self, weight: Any = 1.0) -> None:
        self._weight = Parameter(weight, "the weight of Nuclear")

    @property
    def weight(self) -> float | Tensor:
        return self._weight.value

    def resolvent(self, x: Tensor, step: Step) -> Tensor:
        left, values, right = torch.linalg.svd(_matrices(x), full_matrices=False)
        cut = step * self._weight.like(x[..., :1, :1])
        return product(left * (values[..., None, :] - cut).clamp_min(0), right)

    def parts(self, x: Tensor) -> Tensor:
        total = torch.linalg.matrix_norm(_matrices(x), "nuc", keepdim=True)
        return self._weight.like(total) * total

    def conjugate_parts(self, v: Tensor) -> Tensor:
        largest = torch.linalg.matrix_norm(_matrices(v), 2, keepdim=True)
        return indicator(largest, self._weight.like(largest))


def _matrices(x: Tensor) -> Tensor:
    if x.ndim < 2:
        raise ValueError(f"Nuclear needs matrices in the last two axes, but its argument has shape {tuple(x.shape)}")
    return x
