"""Least squares on a window, which is what a blur with unknown borders leaves. It needs no padded copy of the data."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from recon.engine.geometry.graph import Graph
from recon.engine.geometry.lifting import Selected
from recon.engine.iterations.term_state import TermState
from recon.functions import SquaredL2
from recon.kernels import pointwise
from recon.kernels.buffers import NumpyView, flat, span, starts


class WindowState(TermState):
    def __init__(self, geometry: Graph, k: int, data: Tensor, weights: np.ndarray) -> None:
        super().__init__(geometry, k)
        *lines, columns = self.block.penalty.index
        places = np.full(self.shape[:-1], -1, np.int64)
        places[tuple(lines)] = starts(data, 1).reshape(data.shape[:-1])
        self._window = span(data), places.reshape(-1), np.array(columns.indices(self.shape[-1])[:2])
        self._weights, self._sums = weights, np.empty(places.size)
        self._numbers = np.empty((self.batch.size, 3), self._window[0].dtype)
        length = self.shape[-1]
        self._image, self._q = (NumpyView(lambda tensor: flat(tensor).view(-1, length)) for _ in range(2))

    @classmethod
    def of(cls, geometry: Graph, k: int) -> WindowState | None:
        selected, shape, batch = geometry.terms[k].penalty, geometry.shapes[geometry.count + k], geometry.batch
        if not isinstance(selected, Selected) or type(selected.penalty) is not SquaredL2 or selected.mask is not None:
            return None
        data, window = selected.offset, selected.window or ()
        if data is None or not window or any(part.step not in (None, 1) for part in window):
            return None
        weight = torch.as_tensor(selected.penalty.weight, dtype=torch.float64, device="cpu").detach()
        for_each = batch.batched and weight.shape == (batch.size, *(1,) * (len(shape) - 1))
        fits = data.shape == torch.empty(shape, device="meta")[selected.index].shape and data.stride(-1) == 1
        if not fits or (weight.ndim and not for_each) or len(shape) < 2:
            return None
        return cls(geometry, k, data.detach(), weight.reshape(-1).numpy())

    def begin(self, primal: list[Tensor], dual: Tensor | None) -> None:
        super().begin(primal, dual)
        self.arrange()

    def arrange(self) -> None:
        self.coordinate = self.coordinate.contiguous()

    def _weighed(self) -> None:
        self._numbers[:, 0], self._numbers[:, 1] = self._weights / (self._weights + self.rho), self.ratio

    def update(self, primal: list[Tensor], relaxation: float) -> np.ndarray:
        self._numbers[:, 2], image, sums = relaxation, self._image(self.image(primal)), self._sums
        pointwise.update_window(
            len(sums), image.size, image, self._q(self.coordinate), *self._window, self._numbers, sums
        )
        return sums
