"""weight·‖x‖₂,₁"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from recon.functions.base import Step, indicator
from recon.functions.norm import Norm


class L21(Norm):
    """f(x) = Σ weight·‖x_g‖₂, a sum over groups g. Its resolvent shortens each group by step·weight.

    On a ``Gradient`` the default is isotropic total variation. Adding the channel axis to ``dim`` couples the colours.

    Args:
        weight: A number, or a tensor that broadcasts to the groups.
        dim: The axes along which a group runs.

    Example:
        >>> import torch
        >>> from recon.functions import L21
        >>> L21(2.5).resolvent(torch.tensor([3.0, 4.0]), step=1.0)
        tensor([1.5000, 2.0000])

    References:
        Total variation is from Rudin, Osher and Fatemi (1992).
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
