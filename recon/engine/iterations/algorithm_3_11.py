"""Algorithm 3.11, which is (3.56). It is Algorithm 3.4 up to θ, and differs in the step to the next iterate."""

import numpy as np
import torch
from torch import Tensor

from recon.engine.geometry.base import HalfSpace
from recon.engine.iterations.algorithm_3_4 import Fejer, finite


class Haugazeau(Fejer):
    """Project the start onto the half-space, cut by the one that the last iterate defines.

    Let w be the part of x_0 − x_n that is orthogonal to the normal, so that ρ_n = ν_n‖w‖². The three cases of
    Lemma 2.8 are then one formula, x_{n+1} = x_{n+1/2} + min(1, χ_n/‖w‖²)·w, in which ρ_n cannot cancel.
    """

    def begin(self, parts: list[Tensor | None], weights: np.ndarray) -> None:
        super().begin(parts, weights)
        self.origin = self.current

    def next_iterate(self, half_space: HalfSpace, theta: Tensor) -> list[Tensor]:
        inner, normal = self.geometry.inner, half_space.normal
        back = [first - part for first, part in zip(self.origin, self.current, strict=True)]
        overlap = inner(back, normal)
        shadow = finite(overlap / half_space.size)
        across = self._along(back, -shadow, normal)
        width = inner(across, across)
        parallel = width <= (16 * self.batch.eps) ** 2 * (width + shadow * overlap)  # ρ_n = 0, up to rounding
        share = torch.where(parallel, 0, finite(theta * overlap / width).clamp_max(1))
        return self._along(super().next_iterate(half_space, theta), share, across)
