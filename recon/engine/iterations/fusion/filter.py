"""The frame prior on the image itself. Fresh temporaries would cost a large image more than the filter does."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from recon.engine.geometry.graph import Graph
from recon.engine.geometry.lifting import Selected
from recon.engine.iterations.term_state import TermState
from recon.functions.decorrelated import Decorrelated
from recon.functions.frame import AdaptiveFrame
from recon.operators import Identity


class FilterState(TermState):
    has_buffer = True

    def __init__(self, geometry: Graph, k: int, frame: AdaptiveFrame, decorrelated: bool, window: Any) -> None:
        super().__init__(geometry, k)
        self._frame, self._decorrelated, self._window = frame, decorrelated, window
        self._gap, self._spare = (
            geometry.normal.scratch(self.shape, self.batch.like, right) for right in (False, True)
        )

    @classmethod
    def of(cls, geometry: Graph, k: int) -> FilterState | None:
        term = geometry.terms[k]
        penalty, window = term.penalty, ...
        if geometry.count > 1 or type(term.operators[0]) is not Identity or term.shift is not None:
            return None
        if isinstance(penalty, Selected) and penalty.offset is None and penalty.mask is None:
            penalty, window = penalty.penalty, penalty.index
        decorrelated = type(penalty) is Decorrelated
        frame = penalty.inner if decorrelated else penalty
        return cls(geometry, k, frame, decorrelated, window) if type(frame) is AdaptiveFrame else None

    def update(self, primal: list[Tensor], relaxation: float) -> Tensor | np.ndarray:
        image, gap = primal[0], self._gap
        torch.sub(image, self.coordinate, out=gap)
        if self._stale:
            gap *= self.batch.step(self.ratio, image.ndim)
            torch.sub(image, gap, out=self.coordinate)
        point = torch.add(image, gap, out=self._spare)
        self._frame.subtract_lost(gap[self._window], point[self._window], self._decorrelated)
        self.coordinate.add_(gap, alpha=relaxation)
        square = self.batch.square(gap)
        return self.batch.host(square) if square.is_cpu else square

    def release(self) -> None:
        self._gap = self._spare = self._gap.new_empty(0)

    def push(self, right: list[Any], owned: list[bool], filtered: dict[int, Tensor]) -> None:
        if right[0] is None:
            weight = self.batch.step(self.coordinate_rho, len(self.shape))
            right[0], owned[0] = torch.mul(self.coordinate, weight, out=self._spare), True
        else:
            right[0], owned[0] = right[0] if owned[0] else self._spare.copy_(right[0]), True
            super().push(right, owned, filtered)
