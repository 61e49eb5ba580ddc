"""Products that keep their digits whatever the caller has allowed torch to round, and sums that are repeatable."""

import torch
from torch import Tensor


def products_are_rounded(x: Tensor) -> bool:
    """Whether the caller lets float32 matrix products run in TF32 or 16 bits, which would spoil an adjoint."""
    if x.dtype != torch.float32 or x.device.type not in ("cpu", "cuda"):
        return False
    backend = torch.backends.cuda if x.is_cuda else torch.backends.mkldnn
    return backend.matmul.fp32_precision not in ("none", "ieee") or torch.is_autocast_enabled(x.device.type)


def product(first: Tensor, second: Tensor) -> Tensor:
    """``first @ second``. The settings stay, since other threads see them; none of them rounds float64."""
    return (first.double() @ second.double()).float() if products_are_rounded(first) else first @ second


def add_at(total: Tensor, axis: int, index: Tensor, values: Tensor) -> Tensor:
    """``total.index_add_``, which on a GPU would sum in whatever order its threads run."""
    if not total.is_cuda:
        return total.index_add_(axis % total.ndim, index, values)
    total.movedim(axis, 0).index_put_((index,), values.movedim(axis, 0), accumulate=True)  # this sorts the places
    return total


def summed_at(values: Tensor, axis: int, index: Tensor, length: int) -> Tensor:
    """The adjoint of ``index_select`` along an axis of this ``length``."""
    shape = list(values.shape)
    shape[axis] = length
    return add_at(values.new_zeros(shape), axis, index, values)
