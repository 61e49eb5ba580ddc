"""The hinge loss."""

from typing import Any

import torch
from torch import Tensor

from recon.functions.base import Function, Parameter, Step, indicator


class Hinge(Function):
    """f(x) = Σ weight·max(0, 1 − x), the loss of a support-vector machine.

    For labels of ±1, put it on ``Mask(labels) @ scores``.

    Args:
        weight: A number, or a tensor that broadcasts to x.

    Example:
        >>> import torch
        >>> from recon.functions import Hinge
        >>> float(Hinge()(torch.tensor([-1.0, 3.0])))
        2.0
    """

    coupled_axes = ()

    def __init__(self, weight: Any = 1.0) -> None:
        self._weight = Parameter(weight, "the weight of Hinge")

    @property
    def weight(self) -> float | Tensor:
        return self._weight.value

    def resolvent(self, x: Tensor, step: Step) -> Tensor:
        return torch.maximum(x, (x + step * self._weight.like(x)).clamp_max(1))

    def parts(self, x: Tensor) -> Tensor:
        return self._weight.like(x) * (1 - x).clamp_min(0)

    def conjugate_parts(self, v: Tensor) -> Tensor:
        return v + indicator(v, 0.0) + indicator(-v, self._weight.like(v))
