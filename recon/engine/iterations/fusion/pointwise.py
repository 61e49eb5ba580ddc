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
from recon.kernels.buffers import NumpyView, flat
from recon.kernels.launch import launch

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
        self._parameters = [self._table(*parameter) for parameter in parameters]
        self._sums = np.empty(self.batch.size * -(-self.batch.count(self.shape) // pointwise.CHUNK))
        self._numbers = np.empty((self.batch.size, 3), self._parameters[0].dtype)
        size = self.batch.size
        self._image, self._q = (NumpyView(lambda tensor: flat(tensor).view(size, -1)) for _ in range(2))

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
        value = torch.as_tensor(value, dtype=like.dtype).detach()
        for_each = self.batch.batched and value.shape == (self.batch.size, *(1,) * (len(self.shape) - 1))
        if (value.ndim == 0 or for_each) and (selected is None or outside is None):
            return value.reshape(-1, 1).contiguous().numpy()
        if selected is None:
            return self.batch.rows(value.expand(self.shape).contiguous()).numpy()
        whole = like.new_full(self.shape, outside or 0.0)
        masked = selected.mask is not None and outside is not None
        whole[selected.index] = torch.where(selected.mask, value, outside) if masked else value  # type: ignore[arg-type]
        return self.batch.rows(whole).numpy()

    def begin(self, primal: list[Tensor], dual: Tensor | None) -> None:
        super().begin(primal, dual)
        self.coordinate = self.coordinate.contiguous()

    def _weighed(self) -> None:
        self._numbers[:, 0], self._numbers[:, 1] = self.rho, self.ratio

    def update(self, primal: list[Tensor], relaxation: float) -> np.ndarray:
        self._numbers[:, 2], image, sums = relaxation, self._image(self.image(primal)), self._sums
        arguments = self._kind, image, self._q(self.coordinate), *self._parameters, self._numbers, sums
        launch(pointwise.update, pointwise.update_bands, len(sums), image.size, *arguments)
        return sums
