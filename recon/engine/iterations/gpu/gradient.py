"""Total variation and its relatives: L21, L1 or Huber of a gradient."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from torch import Tensor

from recon.engine.geometry.graph import Graph
from recon.engine.iterations.patterns import gradient_norm
from recon.engine.iterations.term_state import TermState
from recon.kernels.gpu import gradient
from recon.kernels.gpu.launch import overwrite


class GradientState(TermState):
    """Between stopping checks, the gradient itself is never stored."""

    has_buffer = True

    def __init__(self, geometry: Graph, k: int, norm: Any, extent: tuple[int, ...] | None, weights: np.ndarray) -> None:
        super().__init__(geometry, k)
        core: Any = self.block.operators[0]
        self._core, self._delta, self._weights, self.certifies = core, norm.delta, weights, extent is None
        size = self.shape[-1 - core.ndim : -1]
        channels = self.shape[-2 - core.ndim] if len(norm.dim) == 2 else 1
        self._sizes = len(weights), *(1, *size)[-3:]
        flags = core.shift_invariant, extent is not None, not norm.dim
        self._layout = *self._sizes, *(1, *(extent or size))[-3:], core.ndim, channels, *flags
        self._programs = len(weights) // channels * gradient.shrink.chunks(math.prod(size))
        self._numbers, self._relaxation = self.batch.like.new_empty(5 + 4 * len(weights)), 0.0

    @classmethod
    def of(cls, geometry: Graph, k: int) -> GradientState | None:
        found = gradient_norm(geometry, k)
        return None if found is None else cls(geometry, k, *found)

    def _weighed(self) -> None:
        rho, ratio, held = (v.repeat(len(self._weights) // len(v)) for v in (self.rho, self.ratio, self.coordinate_rho))
        shared = [*(1 / step for step in (1, *self._core.spacing)[-3:]), self._relaxation, self._delta]
        overwrite(self._numbers, np.append(shared, np.stack([self._weights / rho, ratio, held, -rho], 1)))

    def begin(self, primal: list[Tensor], dual: Tensor | None) -> None:
        super().begin(primal, dual)
        self.arrange()

    def arrange(self) -> None:
        self.coordinate = self.coordinate.movedim(-1, 0).contiguous().movedim(0, -1)
        for axis in range(0 if self._core.shift_invariant else self._core.ndim):
            self.coordinate[..., axis].select(axis - self._core.ndim, -1).zero_()

    def _shrink(self, primal: Tensor, out: Tensor, certifying: bool) -> Tensor:
        sums = primal.new_empty((self.batch.size, self._programs // self.batch.size))
        arrays = primal.contiguous(), self.coordinate.movedim(-1, 0), out, self._numbers, sums
        gradient.shrink(self._programs, *arrays, *self._layout, certifying)
        return sums.sum(1) if self.batch.size > 1 else sums.sum()

    def _adjoint(self, field: Tensor, base: Tensor | None, certifying: bool) -> Tensor:
        out = field.new_empty(self.shape[:-1])
        arrays = field, out[:0] if base is None else base.expand_as(out).contiguous(), out, self._numbers
        programs = self._sizes[0] * gradient.adjoint.chunks(math.prod(self._sizes[1:]))
        gradient.adjoint(programs, *arrays, *self._sizes, self._core.ndim, base is not None, certifying)
        return out

    def update(self, primal: list[Tensor], relaxation: float) -> Tensor:
        if relaxation != self._relaxation:
            self._relaxation = relaxation
            self._weighed()
        return self._shrink(primal[0], self.coordinate.movedim(-1, 0), certifying=False)

    def push(self, right: list[Any], owned: list[bool], filtered: dict[int, Tensor]) -> None:
        right[0], owned[0] = self._adjoint(self.coordinate.movedim(-1, 0), right[0], certifying=False), True

    def slack(self, primal: Tensor, balance: Tensor | None) -> tuple[np.ndarray, Tensor]:
        dual = primal.new_empty((self.shape[-1], *self.shape[:-1]))
        slack = self.rho * self.batch.host(self._shrink(primal, dual, certifying=True))
        return np.maximum(slack, 0), self._adjoint(dual, balance, certifying=True)
