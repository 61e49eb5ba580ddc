"""SquaredL2, AsymmetricQuadratic, L1, Box and KullbackLeibler, behind any operator, window or mask."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from recon.engine.geometry.graph import Graph
from recon.engine.geometry.lifting import Selected
from recon.engine.iterations.patterns import Entrywise, entrywise
from recon.engine.iterations.term_state import TermState
from recon.kernels.gpu import pointwise
from recon.kernels.gpu.launch import overwrite


class PointwiseState(TermState):
    def __init__(self, geometry: Graph, k: int, pattern: Entrywise) -> None:
        super().__init__(geometry, k)
        self._tables, self._length = [self._table(*parameter) for parameter in pattern[1]], self.batch.count(self.shape)
        self._options = pattern[0], *(table.numel() > self.batch.size for table in self._tables)
        self._numbers, self._relaxation = self.batch.like.new_empty((self.batch.size, 3)), 0.0

    @classmethod
    def of(cls, geometry: Graph, k: int) -> PointwiseState | None:
        try:
            pattern = entrywise(geometry.terms[k])
            return None if pattern is None else cls(geometry, k, pattern)
        except torch.OutOfMemoryError:
            raise
        except RuntimeError:  # a parameter does not fit, or lies elsewhere; the plain path copes, or says why not
            return None

    def _table(self, value: Any, outside: float | None) -> Tensor:
        """With a number for each problem, or for each entry."""
        like, size, selected = self.batch.like, self.batch.size, self.block.penalty
        value = value.detach().to(like) if isinstance(value, Tensor) else like.new_full((), value)
        uniform = value.ndim == 0 or value.shape == (size, *(1,) * (len(self.shape) - 1))
        if uniform and (outside is None or not isinstance(selected, Selected)):
            return value.reshape(-1).expand(size).contiguous()
        if not isinstance(selected, Selected):
            return value.expand(self.shape).contiguous()
        whole, masked = like.new_full(self.shape, outside or 0.0), selected.mask is not None and outside is not None
        whole[selected.index].copy_(torch.where(selected.mask, value, outside) if masked else value)  # type: ignore[arg-type]
        return whole

    def begin(self, primal: list[Tensor], dual: Tensor | None) -> None:
        super().begin(primal, dual)
        self.arrange()

    def arrange(self) -> None:
        self.coordinate = self.coordinate.contiguous()

    def _weighed(self) -> None:
        overwrite(self._numbers, np.stack([self.rho, self.ratio, np.full(self.batch.size, self._relaxation)], 1))

    def update(self, primal: list[Tensor], relaxation: float) -> Tensor:
        if relaxation != self._relaxation:
            self._relaxation = relaxation
            self._weighed()
        sums = self._numbers.new_empty((self.batch.size, pointwise.update.chunks(self._length)))
        arrays = self.image(primal).to(sums.dtype).contiguous(), self.coordinate, *self._tables, self._numbers, sums
        pointwise.update(sums.numel(), *arrays, self._length, *self._options)
        return sums.sum(1) if self.batch.size > 1 else sums.sum()
