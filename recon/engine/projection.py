"""The coordination phase: from a half-space that holds every solution to the next iterate."""

from typing import Any

import torch
from torch import Tensor

from recon.engine.geometry.base import Geometry, HalfSpace


class Fejer:
    """Algorithm 3.4: a relaxed projection onto the half-space."""

    def __init__(self, geometry: Geometry) -> None:
        self.geometry, self.batch = geometry, geometry.batch

    def step(
        self, iterate: list[Tensor], half_space: HalfSpace, relaxation: float, start: list[Tensor]
    ) -> list[Tensor]:
        return self._along(iterate, -self._theta(half_space, relaxation), half_space.normal)

    def _theta(self, half_space: HalfSpace, relaxation: float) -> Tensor:
        # Zero where τ is zero, or has overflowed. No branch, so that a device need not be waited for.
        return _finite(relaxation * half_space.excess.clamp_min(0) / half_space.size)

    def _along(self, origin: list[Tensor], length: Tensor, direction: list[Tensor]) -> list[Tensor]:
        pairs = zip(origin, direction, strict=True)
        return [torch.addcmul(part, self.batch.spread(length, part), move) for part, move in pairs]


class Haugazeau(Fejer):
    """Algorithm 3.11: project the start onto the half-space, cut by the one that the last iterate defines.

    Let w be the part of x_0 − x_n that is orthogonal to the normal, so that ρ_n = ν_n‖w‖². The three cases of
    Lemma 2.8 are then one formula, x_{n+1} = x_{n+1/2} + min(1, χ_n/‖w‖²)·w, in which ρ_n cannot cancel.
    """

    def step(
        self, iterate: list[Tensor], half_space: HalfSpace, relaxation: float, start: list[Tensor]
    ) -> list[Tensor]:
        inner, normal = self.geometry.inner, half_space.normal
        theta = self._theta(half_space, relaxation)
        back = [first - part for first, part in zip(start, iterate, strict=True)]
        overlap = inner(back, normal)
        shadow = _finite(overlap / half_space.size)
        across = self._along(back, -shadow, normal)
        width = inner(across, across)
        parallel = width <= (16 * self.batch.eps) ** 2 * (width + shadow * overlap)  # ρ_n = 0, up to rounding
        share = torch.where(parallel, 0, _finite(theta * overlap / width).clamp_max(1))
        return self._along(self._along(iterate, -theta, normal), share, across)


def _finite(scalar: Any) -> Tensor:
    return torch.nan_to_num(scalar, nan=0.0, posinf=0.0, neginf=0.0)
