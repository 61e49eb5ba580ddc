"""Huber's function of a length."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from recon.functions.base import Step, indicator
from recon.functions.norm import Norm


class Huber(Norm):
    """f(x) = Σ weight·φ(‖x_g‖₂), with φ(t) = t²/(2·delta) up to delta and t − delta/2 beyond.

    Args:
        weight: A number, or a tensor that broadcasts to the groups.
        delta: The length below which the function is quadratic.
        dim: The axes along which a group g runs. With None, each entry stands alone.

    Example:
        >>> import torch
        >>> from recon.functions import Huber
        >>> float(Huber(1.0, delta=1.0)(torch.tensor([3.0, 4.0])))
        4.5

    References:
        φ is Huber's loss (1964), divided by delta.
    """

    def __init__(self, weight: Any, delta: float, dim: int | Sequence[int] | None = -1) -> None:
        super().__init__(weight, dim)
        if not 0 < delta < math.inf:
            raise ValueError(f"Huber's delta must be positive and finite, not {delta}")
        self.delta = float(delta)
        self.constants = ("delta",) if getattr(delta, "requires_grad", False) else ()

    def resolvent(self, x: Tensor, step: Step) -> Tensor:
        return self._shrink(x, step, self.delta)

    def parts(self, x: Tensor) -> Tensor:
        length = self._length(x)
        inner = length.clamp_max(self.delta)
        return self._weight.like(length) * (inner.square() / (2 * self.delta) + (length - inner))

    def conjugate_parts(self, v: Tensor) -> Tensor:
        length = self._length(v)
        weight = self._weight.like(length)
        return torch.where(length == 0, 0, self.delta / 2 * length.square() / weight) + indicator(length, weight)

    def slope(self, length: Tensor) -> Tensor:
        return self._weight.like(length) * (length / self.delta).clamp_max(1)
