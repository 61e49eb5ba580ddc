"""What the functions of a length have in common."""

import copy
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from recon.functions.base import Function, Parameter, Step


class Norm(Function):
    """f(x) = Σ weight·φ(|x_g|) over groups g of entries, for an increasing φ with φ(0) = 0.

    The resolvent only shortens each group, so a zero stays zero. That lets a solver drop masked entries from a group.
    """

    #: Whether φ is a parabola; if not, the length up to which it is one before it turns straight.
    quadratic = False
    delta = 0.0

    def __init__(self, weight: Any, dim: int | Sequence[int] | None) -> None:
        self._weight = Parameter(weight, f"the weight of {type(self).__name__}")
        self.dim = () if dim is None else (dim,) if isinstance(dim, int) else tuple(dim)

    @property
    def weight(self) -> float | Tensor:
        return self._weight.value

    @property
    def coupled_axes(self) -> tuple[int, ...]:  # type: ignore[override]
        return self.dim

    def _scaled(self, factor: float) -> Function:
        """The same kind with another weight, so that the engine still knows it."""
        if sum(isinstance(value, Parameter) for value in vars(self).values()) > 1:
            return super()._scaled(factor)
        scaled = copy.copy(self)
        scaled._weight = Parameter(factor * self.weight, self._weight.name)
        return scaled

    def slope(self, length: Tensor) -> Tensor:
        """weight·φ′(length), for positive lengths."""
        raise NotImplementedError

    def subgradient(self, x: Tensor) -> Tensor:
        """The shortest element of ∂f(x)."""
        length = self._length(x)
        return x / length.clamp_min(torch.finfo(x.dtype).tiny) * self.slope(length)

    def _length(self, x: Tensor) -> Tensor:
        if not self.dim:
            return x.abs()
        if not all(-x.ndim <= axis < x.ndim for axis in self.dim):
            raise ValueError(f"{self!r} groups along axes {self.dim}, but its argument has shape {tuple(x.shape)}")
        square = x.square().sum(self.dim, keepdim=True)
        if x.requires_grad:  # the root of zero has no derivative
            return torch.where(square > 0, square.clamp_min(torch.finfo(x.dtype).tiny).sqrt(), 0)
        return square.sqrt_()

    def _shrink(self, x: Tensor, step: Step, delta: float) -> Tensor:
        """The resolvent for Huber's φ of width ``delta``, which at 0 is φ(t) = t."""
        length = self._length(x)
        cut = step * self._weight.like(length)
        longest = length.clamp(min=cut + max(delta, math.sqrt(torch.finfo(x.dtype).tiny)))
        return x * (1 - cut / longest) if delta else x * ((length - cut).clamp_min(0) / longest)
