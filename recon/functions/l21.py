"""weight·‖x‖₂,₁"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from recon.functions.base import Step, indicator
from recon.functions.norm import Norm


class L21(Norm):
    """f(x) = Σ weight·‖x_g‖₂, where a group g runs along the axes ``dim``.

    On a ``Gradient`` the default is isotropic total variation; adding the channel axis couples the colours.
    """

    def __init__(self, weight: Any = 1.0, dim: int | Sequence[int] = -1) -> None:
        super().__init__(weight, dim)

    def resolvent(self, x: Tensor, step: Step) -> Tensor:
        return self._shrink(x, step, 0.0)

    def parts(self, x: Tensor) -> Tensor:
        length = self._length(x)
        return self._weight.like(length) * length

    def conjugate_parts(self, v: Tensor) -> Tensor:
        length = self._length(v)
        return indicator(length, self._weight.like(length))

    def slope(self, length: Tensor) -> Tensor:
        return self._weight.like(length) * torch.ones_like(length)
