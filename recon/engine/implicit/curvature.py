"""The second derivative of a norm or a box in closed form. It takes any step, so the engine can balance it."""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from recon.functions import L1, L21, Box, Huber
from recon.functions.base import Step
from recon.functions.norm import Norm

_AS_CURVATURE = 3.0  # balancing starts a square at about a third of its weight


class Curvature(Norm):
    """A quadratic form on each group: ``along`` in the direction ``normal``, and ``across`` it. Both may be ∞."""

    quadratic = True

    def __init__(self, rho: Step, dim: tuple[int, ...], across: Tensor, along: Tensor, normal: Tensor | None) -> None:
        super().__init__(_AS_CURVATURE * rho, dim)
        self._across, self._along, self._normal = across, along, normal

    @classmethod
    def of(cls, penalty: Any, centre: Tensor, step: Step) -> Curvature | None:
        """At the point that the resolvent makes of ``centre``. None for a penalty of another kind."""
        if type(penalty) not in (Box, L1, L21, Huber):
            return None
        point = penalty.resolvent(centre, step)
        if type(penalty) is Box:
            along = torch.zeros_like(centre).masked_fill_(point != centre, math.inf)
            return cls(1 / step, (), along, along, None)
        length = penalty._length(point)
        slope = penalty.slope(length.clamp_min(penalty.delta))
        across = torch.where(slope > 0, slope / length.clamp_min(penalty.delta), 0)
        along = torch.where(length <= penalty.delta, across, 0)
        return cls(
            1 / step, penalty.dim, across, along, torch.where(length > 0, point / length, 0) if penalty.dim else None
        )

    def resolvent(self, x: Tensor, step: Step) -> Tensor:
        along = 1 / (1 + step * self._along)
        if self._normal is None:
            return x * along
        across = 1 / (1 + step * self._across)
        return torch.addcmul(
            x * across, (x * self._normal).sum(self.dim, keepdim=True) * (along - across), self._normal
        )
