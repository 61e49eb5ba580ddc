"""The indicator of a simplex."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from recon.functions.base import Step, indicator
from recon.functions.sets import GroupSet


class Simplex(GroupSet):
    """f(x) = 0 if x ≥ 0 and every group sums to ``total``, and +∞ otherwise. Its resolvent projects onto that set.

    Args:
        total: A number, or a tensor with one for each group.
        dim: The axes along which a group runs.

    Example:
        >>> import torch
        >>> from recon.functions import Simplex
        >>> Simplex().resolvent(torch.tensor([1.0, 0.6, -2.0]), step=1.0)
        tensor([0.7000, 0.3000, 0.0000])
    """

    def __init__(self, total: Any = 1.0, dim: int | Sequence[int] = -1) -> None:
        super().__init__(total, "total", dim)

    def resolvent(self, x: Tensor, step: Step) -> Tensor:
        return onto_simplex(x, self._size.like(self._sum(x)), self.coupled_axes)

    def parts(self, x: Tensor) -> Tensor:
        found = self._sum(x)
        total = self._size.like(found)
        return indicator(found, total) + indicator(-found, -total) + indicator(self._largest(-x), 0.0)

    def conjugate_parts(self, v: Tensor) -> Tensor:
        largest = self._largest(v)
        return self._size.like(largest) * largest


def onto_simplex(x: Tensor, total: float | Tensor, axes: tuple[int, ...]) -> Tensor:
    """max(x − t, 0), where t is the largest over j of (the sum of the j largest entries − total) / j."""
    peak = x.detach().amax(axes, keepdim=True)
    x = x - peak  # the result is the same, and a total far below the entries is not lost in their rounding
    groups = x.movedim(axes, tuple(range(-len(axes), 0))).flatten(-len(axes))
    sums = groups.sort(descending=True).values.cumsum(-1)
    counts = torch.arange(1, sums.shape[-1] + 1, dtype=x.dtype, device=x.device)
    totals = (total + torch.zeros_like(peak)).view(*sums.shape[:-1], 1)
    point = (x - ((sums - totals) / counts).amax(-1).view(peak.shape)).clamp_min(0)
    found = point.sum(axes, keepdim=True)
    return point * (total / torch.where(found > 0, found, 1))  # so that rounding does not leave it outside
