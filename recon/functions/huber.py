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

    A group g runs along the axes ``dim``; with ``dim=None`` each entry stands alone.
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
