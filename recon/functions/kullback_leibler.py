"""The negative log-likelihood of Poisson counts."""

import math
from typing import Any

import torch
from torch import Tensor

from recon.functions.base import Function, Parameter, Step, indicator


class KullbackLeibler(Function):
    """f(x) = Σ weight·(m − counts + counts·log(counts / m)), where m = x + background is the expected count.

    This is the negative log-likelihood of Poisson counts. It is +∞ where m is negative, or zero under a positive count.

    Args:
        counts: The observed counts, which may be zero.
        weight: A number, or a tensor that broadcasts to x.
        background: The expected count at x = 0.

    Example:
        >>> import torch
        >>> from recon.functions import KullbackLeibler
        >>> float(KullbackLeibler([0.0, 4.0])(torch.tensor([2.0, 4.0])))
        2.0
    """

    coupled_axes = ()

    def __init__(self, counts: Any, weight: Any = 1.0, background: Any = 0.0) -> None:
        self._counts = Parameter(counts, "the counts")
        self._weight = Parameter(weight, "the weight of KullbackLeibler")
        self._background = Parameter(background, "the background", signed=True)
        if not (math.isfinite(self._background.low) and math.isfinite(self._background.high)):
            raise ValueError("the background has infinite values")

    @property
    def counts(self) -> float | Tensor:
        return self._counts.value

    @property
    def weight(self) -> float | Tensor:
        return self._weight.value

    @property
    def background(self) -> float | Tensor:
        return self._background.value

    def resolvent(self, x: Tensor, step: Step) -> Tensor:
        # The positive root of m² − shifted·m − product, in the form that does not cancel.
        pull, background = step * self._weight.like(x), self._background.like(x)
        shifted, product = x + background - pull, pull * self._counts.like(x)
        larger = (shifted.abs() + (shifted.square() + 4 * product).sqrt()) / 2
        return torch.where(shifted >= 0, larger, product / larger.clamp_min(torch.finfo(x.dtype).tiny)) - background

    def parts(self, x: Tensor) -> Tensor:
        mean = x + self._background.like(x)
        counts = self._counts.like(x) + torch.zeros_like(x)
        divergence = mean - counts + torch.xlogy(counts, counts) - torch.xlogy(counts, mean.clamp_min(0))
        weight = self._weight.like(x) + torch.zeros_like(x)
        return torch.where(weight > 0, weight * divergence, 0) + indicator(-mean, 0.0)

    def conjugate_parts(self, v: Tensor) -> Tensor:
        weight = self._weight.like(v)
        mass = weight * self._counts.like(v) + torch.zeros_like(v)
        logarithm = torch.where(mass > 0, mass * torch.log1p(-(v / weight).clamp_max(1)), 0)
        return indicator(v, weight) - logarithm - self._background.like(v) * v
