"""The indicator of a box."""

import math
from typing import Any

import torch
from torch import Tensor

from recon.functions.base import Function, Parameter, Step, indicator


class Box(Function):
    """f(x) = 0 if lower ≤ x ≤ upper everywhere, and +∞ otherwise. Its resolvent clips x.

    Args:
        lower: A number, or a tensor that broadcasts to x. None or −∞ is no bound.
        upper: Likewise.

    Example:
        >>> import torch
        >>> from recon.functions import Box
        >>> Box(0, 1).resolvent(torch.tensor([-1.0, 2.0]), step=1.0)
        tensor([0., 1.])
    """

    coupled_axes = ()

    def __init__(self, lower: Any = None, upper: Any = None) -> None:
        self._lower = Parameter(-math.inf if lower is None else lower, "the lower bound", signed=True)
        self._upper = Parameter(math.inf if upper is None else upper, "the upper bound", signed=True)
        shapes = [tuple(getattr(bound, "shape", ())) for bound in (self.lower, self.upper)]
        if any(1 not in pair and pair[0] != pair[1] for pair in zip(shapes[0][::-1], shapes[1][::-1], strict=False)):
            raise ValueError(f"the bounds have shapes {shapes[0]} and {shapes[1]}, which do not fit each other")
        crossed = self.lower > self.upper
        if (
            bool(torch.as_tensor(crossed, device="cpu").any())
            or self._lower.high == math.inf
            or self._upper.low == -math.inf
        ):
            raise ValueError("the box is empty: its lower bound exceeds its upper bound")

    @property
    def lower(self) -> float | Tensor:
        return self._lower.value

    @property
    def upper(self) -> float | Tensor:
        return self._upper.value

    def resolvent(self, x: Tensor, step: Step) -> Tensor:
        return x.clamp(min=self._lower.like(x)).clamp(max=self._upper.like(x))

    def parts(self, x: Tensor) -> Tensor:
        return indicator(x, self._upper.like(x)) + indicator(-x, -self._lower.like(x))

    def conjugate_parts(self, v: Tensor) -> Tensor:
        return torch.where(v == 0, 0, torch.where(v > 0, v * self._upper.like(v), v * self._lower.like(v)))
