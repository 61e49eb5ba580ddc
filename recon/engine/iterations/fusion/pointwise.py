"""SquaredL2, LopsidedSquare, L1, Box and KullbackLeibler, behind any operator."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from recon.engine.geometry.graph import Graph
from recon.engine.geometry.lifting import Selected
from recon.engine.iterations.term_state import TermState
from recon.functions import L1, Box, KullbackLeibler, SquaredL2
from recon.functions.lopsided import LopsidedSquare
from recon.kernels import pointwise
from recon.kernels.buffers import NumpyView, buffer, flat

_KINDS = {
    SquaredL2: pointwise.QUADRATIC,
    L1: pointwise.ABSOLUTE,
    Box: pointwise.BOX,
    KullbackLeibler: pointwise.POISSON,
    LopsidedSquare: pointwise.LOPSIDED,
}


class PointwiseState(TermState):
    def __init__(self, geometry: Graph, k: int) -> None:
        super().__init__(geometry, k)
        penalty = self.block.penalty
        self._selected = penalty if isinstance(penalty, Selected) else None
        penalty, offset = (penalty.penalty, penalty.offset) if self._selected else (penalty, self.block.shift)
        self._kind, centre = _KINDS[type(penalty)], 0.0 if offset is None else offset
        # Each parameter comes with its value where the entry is unpenalised; None if that does not matter.
        if isinstance(penalty, Box):
            parameters = [(penalty.lower + centre, -math.inf), (penalty.upper + centre, math.inf), (0.0, None)]
        elif isinstance(penalty, LopsidedSquare):
            parameters = [(penalty.weight, 0.0), (centre, None), (penalty.above, 0.0)]
        elif isinstance(penalty, KullbackLeibler):
            parameters = [(penalty.weight, -1.0), (centre - penalty.background, None), (penalty.counts, None)]
        else:
            parameters = [(penalty.weight, 0.0), (centre, None), (0.0, None)]
        # A window is the same in every plane, so with a row for each plane its table can be a single one.
        planes = math.prod(self.shape[: -len(self._selected.window)]) if self._selected and self._selected.window else 0
        self._rows = rows = planes if planes and planes % self.batch.size == 0 else self.batch.size
        self._parameters = [self._table(*parameter) for parameter in parameters]
        self._sums = np.empty(rows * -(-(math.prod(self.shape) // rows) // pointwise.CHUNK))
        self._numbers = np.empty((rows, 3), self._parameters[0].dtype)
        self._image, self._q = (NumpyView(lambda tensor: flat(tensor).view(rows, -1)) for _ in range(2))

    @classmethod
    def of(cls, geometry: Graph, k: int) -> PointwiseState | None:
        penalty = geometry.terms[k].penalty
        if type(penalty.penalty if isinstance(penalty, Selected) else penalty) not in _KINDS:
            return None
        try:
            return cls(geometry, k)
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
