"""Matrix products that keep their digits, whatever the caller has allowed torch to round."""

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
