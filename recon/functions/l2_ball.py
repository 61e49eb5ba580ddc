"""The indicator of a Euclidean ball."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from recon.functions.base import Step, indicator
from recon.functions.sets import GroupSet


class L2Ball(GroupSet):
    """f(x) = 0 if ‖x_g‖₂ ≤ radius for every group g, and +∞ otherwise. Its resolvent projects onto that set.

    Args:
        radius: A number, or a tensor with one for each group.
        dim: The axes along which a group runs.

    Example:
        >>> import torch
        >>> from recon.functions import L2Ball
        >>> L2Ball(1.0).resolvent(torch.tensor([3.0, 4.0]), step=1.0)
        tensor([0.6000, 0.8000])
    """

    def __init__(self, radius: Any = 1.0, dim: int | Sequence[int] = -1) -> None:
        super().__init__(radius, "radius", dim)

    def _length(self, x: Tensor) -> Tensor:
        return torch.linalg.vector_norm(x, dim=self._axes(x), keepdim=True)

    def resolvent(self, x: Tensor, step: Step) -> Tensor:
        length = self._length(x)
        radius = self._size.like(length)
        outside = length > radius
        return torch.where(outside, x * (radius / torch.where(outside, length, 1)), x)

    def parts(self, x: Tensor) -> Tensor:
        length = self._length(x)
        return indicator(length, self._size.like(length))

    def conjugate_parts(self, v: Tensor) -> Tensor:
        length = self._length(v)
        return self._size.like(length) * length
