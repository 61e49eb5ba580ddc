"""An asymmetric quadratic: a square with another weight on each side."""

from typing import Any

import torch
from torch import Tensor

from recon.functions.base import Parameter, Step
from recon.functions.norm import Norm


class AsymmetricQuadratic(Norm):
    """f(x) = Σ (w / 2)·x², where w is ``weight`` for x ≤ 0 and ``above`` for x > 0.

    On a residual, ``above = 0`` says "at least this much", as a clipped pixel does.
    """

    quadratic = True

    def __init__(self, weight: Any, above: Any) -> None:
        super().__init__(weight, None)
        self._above = Parameter(above, "the weight above zero")

    @property
    def above(self) -> float | Tensor:
        return self._above.value

    def _side(self, x: Tensor) -> Tensor:
        return torch.where(x > 0, self._above.like(x) * x.new_ones(()), self._weight.like(x))

    def resolvent(self, x: Tensor, step: Step) -> Tensor:
        return x / (1 + step * self._side(x))

    def parts(self, x: Tensor) -> Tensor:
        return self._side(x) / 2 * x.square()

    def conjugate_parts(self, v: Tensor) -> Tensor:
        return torch.where(v == 0, 0, v.square() / (2 * self._side(v)))

    def subgradient(self, x: Tensor) -> Tensor:
        return self._side(x) * x
