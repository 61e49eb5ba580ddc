"""The indicator of an ℓ1 ball."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from recon.functions.base import Step, indicator
from recon.functions.sets import GroupSet
from recon.functions.simplex import onto_simplex


class L1Ball(GroupSet):
    """f(x) = 0 if ‖x_g‖₁ ≤ radius for every group g, and +∞ otherwise. Its resolvent projects onto that set.

    Args:
        radius: A number, or a tensor with one for each group.
        dim: The axes along which a group runs.

    Example:
        >>> import torch
        >>> from recon.functions import L1Ball
        >>> L1Ball(3.0).resolvent(torch.tensor([3.0, -2.0]), step=1.0)
        tensor([ 2., -1.])
    """

    def __init__(self, radius: Any = 1.0, dim: int | Sequence[int] = -1) -> None:
        super().__init__(radius, "radius", dim)

    def resolvent(self, x: Tensor, step: Step) -> Tensor:
        length = self._sum(x.abs())
        radius = self._size.like(length)
        return torch.where(length > radius, x.sign() * onto_simplex(x.abs(), radius, self.coupled_axes), x)

    def parts(self, x: Tensor) -> Tensor:
        length = self._sum(x.abs())
        return indicator(length, self._size.like(length))

    def conjugate_parts(self, v: Tensor) -> Tensor:
        largest = self._largest(v.abs())
        return self._size.like(largest) * largest
