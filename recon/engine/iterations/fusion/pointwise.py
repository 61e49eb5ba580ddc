"""SquaredL2, AsymmetricQuadratic, L1, Box and KullbackLeibler, behind any operator."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from recon.engine.geometry.graph import Graph
from recon.engine.geometry.lifting import Selected
from recon.engine.iterations.patterns import Entrywise, entrywise
from recon.engine.iterations.term_state import TermState
from recon.kernels import pointwise
from recon.kernels.buffers import NumpyView, buffer, flat


class PointwiseState(TermState):
    def __init__(self, geometry: Graph, k: int, pattern: Entrywise) -> None:
        super().__init__(geometry, k)
        penalty = self.block.penalty
        self._selected = penalty if isinstance(penalty, Selected) else None
        self._kind, parameters = pattern
        # A window is the same in every plane, so with a row for each plane its table can be a single one.
        planes = math.prod(self.shape[: -len(self._selected.window)]) if self._selected and self._selected.window else 0
        self._rows = rows = planes if planes and planes % self.batch.size == 0 else self.batch.size
        self._parameters = [self._table(*parameter) for parameter in parameters]
        self._sums = np.empty(rows * -(-(math.prod(self.shape) // rows) // pointwise.CHUNK))
        self._numbers = np.empty((rows, 3), self._parameters[0].dtype)
        self._image, self._q = (NumpyView(lambda tensor: flat(tensor).view(rows, -1)) for _ in range(2))

    @classmethod
    def of(cls, geometry: Graph, k: int) -> PointwiseState | None:
        try:
            pattern = entrywise(geometry.terms[k])
            return None if pattern is None else cls(geometry, k, pattern)
        except RuntimeError:  # a parameter does not fit, and the plain path has the better message
            return None

    def _table(self, value: Any, outside: float | None) -> np.ndarray:
        like, selected = self.batch.like, self._selected
        value = torch.as_tensor(value, dtype=like.dtype, device="cpu").detach()
        for_each = self.batch.batched and value.shape == (self.batch.size, *(1,) * (len(self.shape) - 1))
        if (value.ndim == 0 or for_each) and (selected is None or outside is None):
            return value.reshape(-1, 1).numpy().repeat(self._rows // self.batch.size if for_each else 1, 0)
        if selected is None:
            return self.batch.rows(value.expand(self.shape).contiguous()).numpy()
        rows, shape = self._rows, self.shape
        if value.ndim == 0 and selected.mask is None and rows > self.batch.size:
            rows, shape = 1, shape[-len(selected.window or ()) :]
        whole = buffer(shape, like).fill_(outside or 0.0)
        masked = selected.mask is not None and outside is not None
        whole[selected.index] = torch.where(selected.mask, value, outside) if masked else value  # type: ignore[arg-type]
        return whole.view(rows, -1).numpy()

    def begin(self, primal: list[Tensor], dual: Tensor | None) -> None:
        super().begin(primal, dual)
        self.arrange()

    def arrange(self) -> None:
        self.coordinate = self.coordinate.contiguous()

    def _weighed(self) -> None:
        numbers = self._numbers.reshape(self.batch.size, -1, 3)
        numbers[..., 0], numbers[..., 1] = self.rho[:, None], self.ratio[:, None]

    def update(self, primal: list[Tensor], relaxation: float) -> np.ndarray:
        self._numbers[:, 2], image, sums = relaxation, self._image(self.image(primal)), self._sums
        arguments = self._kind, image, self._q(self.coordinate), *self._parameters, self._numbers, sums
        pointwise.update(len(sums), image.size, *arguments)
        return sums
