"""weight·‖x‖₁"""

from typing import Any

import torch
from torch import Tensor

from recon.functions.base import Step
from recon.functions.l21 import L21


class L1(L21):
    """f(x) = Σ weight·abs(x). Its resolvent is soft thresholding.

    Args:
        weight: A number, or a tensor that broadcasts to x.

    Example:
        >>> import torch
        >>> from recon.functions import L1
        >>> L1(1.0).resolvent(torch.tensor([3.0, 0.5]), step=1.0)
        tensor([2., 0.])
    """

    def __init__(self, weight: Any = 1.0) -> None:
        super().__init__(weight, ())

    def resolvent(self, x: Tensor, step: Step) -> Tensor:
        cut = step * self._weight.like(x)
        return x - torch.clamp(x, -cut, cut)  # type: ignore[arg-type]
