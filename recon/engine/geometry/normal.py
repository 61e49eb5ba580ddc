"""Solve N x = b for N = Q + Σ_k ρ_k L_k* L_k, with one variable, in plain torch."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from recon.engine.geometry.cosine import dct, idct
from recon.engine.geometry.lifting import Lifted
from recon.engine.primitives.batch import Batch
from recon.kernels.buffers import buffer
from recon.operators import Blur


class Normal:
    """The operator N of a lifted problem."""

    #: ‖L_k‖² for each term, and ‖Q‖.
    gains: list[float]
    quadratic_gain: float
    #: The terms whose L_k is a convolution that ``solve`` applies between its two transforms.
    filters: Mapping[int, Any] = {}

    def weigh(self, weights: np.ndarray) -> None:
        raise NotImplementedError

    def solve(self, right: list[Tensor], filtered: dict[int, Tensor]) -> tuple[list[Tensor], dict[int, Tensor]]:
        """x = N⁻¹(right + Σ_k ρ_k L_k* filtered[k]), and L_k x for those same terms k."""
        raise NotImplementedError

    def filter(self, primal: Tensor) -> dict[int, Tensor]:
        """L_k x for those of the ``filters`` that this applies faster than their operators do."""
        return {}

    def scratch(self, shape: tuple[int, ...], like: Tensor, right: bool = False) -> Tensor:
        """Memory of the variable's ``shape`` that a solve may overwrite; if ``right``, only after reading it."""
        return buffer(shape, like)

    def release(self) -> None:
        """There will be no more solves."""


class Diagonal(Normal):
    def __init__(self, lifted: Lifted, batch: Batch, grams: list[Tensor | float], fixed: Tensor | float) -> None:
        self.batch, self.grams, self.fixed = batch, grams, fixed
        self.basis, self.shape = lifted.basis, lifted.shapes[0]
        self.ndim = lifted.ndim if any(isinstance(gram, Tensor) for gram in (*grams, fixed)) else 0
        self.gains = [float(gram.max() if isinstance(gram, Tensor) else gram) or 1.0 for gram in grams]
        self.quadratic_gain = float(fixed.max() if isinstance(fixed, Tensor) else fixed)
        self.size = self.shape[len(self.shape) - self.ndim :]
        cores = {k: term.operators[0] for k, term in enumerate(lifted.terms)}
        self.filters = {
            k: core.transfer(self.size[-core.ndim :], batch.like)
            for k, core in cores.items()
            if isinstance(core, Blur) and self.basis == "fourier"
        }

    @classmethod
    def of(cls, lifted: Lifted, batch: Batch) -> Diagonal | None:
        """None unless N is diagonal and invertible."""
        blocks = lifted.terms + lifted.quadratics
        grams: list[Any] = [block.operators[0].gram(lifted.shapes[0], lifted.basis, batch.like) for block in blocks]
        if any(gram is None for gram in grams):
            return None
        count = len(lifted.terms)
        weighted = [block.penalty.weight * gram for block, gram in zip(lifted.quadratics, grams[count:], strict=True)]
        normal = cls(lifted, batch, grams[:count], sum(weighted, 0.0))
        parts = [*normal.grams, *weighted]
        if any(isinstance(part, float) and part > 0 for part in parts):
            return normal
        total = sum(part / part.max().clamp_min(1e-30) for part in parts if isinstance(part, Tensor))
        return normal if isinstance(total, Tensor) and float(total.min()) > 1e-10 else None

    def weigh(self, weights: np.ndarray) -> None:
        self._weights = [self.batch.step(row, len(self.shape)) for row in weights]
        self._inverse = self.inverse(weights)

    def inverse(self, weights: np.ndarray) -> Any:
        """The diagonal of N⁻¹."""
        steps = (self.batch.step(row, len(self.shape)) for row in weights)
        return 1 / sum((step * gram for step, gram in zip(steps, self.grams, strict=True)), self.fixed)

    def solve(self, right: list[Tensor], filtered: dict[int, Tensor]) -> tuple[list[Tensor], dict[int, Tensor]]:
        if not self.ndim:
            return [right[0] * self._inverse], {}
        if self.basis == "cosine":
            return [idct(dct(right[0], self.ndim) * self._inverse, self.ndim)], {}
        axes = tuple(range(-self.ndim, 0))
        spectrum = torch.fft.rfftn(right[0], dim=axes)
        for k, source in filtered.items():
            spectrum.addcmul_(torch.fft.rfftn(source, dim=axes).mul_(self._weights[k]), self.filters[k].conj())
        spectrum.mul_(self._inverse)
        images = {k: torch.fft.irfftn(spectrum * self.filters[k], self.size, axes).contiguous() for k in filtered}
        return [torch.fft.irfftn(spectrum, self.size, axes).contiguous()], images
