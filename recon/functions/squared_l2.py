"""(weight / 2)·‖x‖²"""

from typing import Any

import torch
from torch import Tensor

from recon.functions.base import Step
from recon.functions.norm import Norm


class SquaredL2(Norm):
    """f(x) = Σ (weight / 2)·x². Its resolvent is x / (1 + step·weight).

    Args:
        weight: A number, or a tensor that broadcasts to x.

    Example:
        >>> import torch
        >>> from recon.functions import SquaredL2
        >>> float(SquaredL2()(torch.tensor([3.0, 4.0])))
        12.5
    """

    quadratic = True

    def __init__(self, weight: Any = 1.0) -> None:
        super().__init__(weight, None)

    def resolvent(self, x: Tensor, step: Step) -> Tensor:
        return x / (1 + step * self._weight.like(x))

    def parts(self, x: Tensor) -> Tensor:
        return self._weight.like(x) / 2 * x.square()

    def conjugate_parts(self, v: Tensor) -> Tensor:
        return torch.where(v == 0, 0, v.square() / (2 * self._weight.like(v)))

    def slope(self, length: Tensor) -> Tensor:
        return self._weight.like(length) * length
