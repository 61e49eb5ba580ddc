"""Keep the answer of each problem of a batch from the moment it is done, while the others go on."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from recon.engine.geometry.graph import Graph
from recon.engine.iterations.base import Iterate
from recon.engine.stopping.gap import Gap
from recon.kernels.buffers import copied


class Answers:
    def __init__(self, iterate: Iterate, gap: Gap) -> None:
        self.iterate, self._gap = iterate, gap
        #: Copies of the variables, which later iterations cannot touch. Only the rows given to ``keep`` count.
        self.kept: list[Tensor] = []

    def current(self) -> list[Tensor]:
        """The present values of the variables, inside the domains of their penalties."""
        geometry, primal = self.iterate.geometry, self.iterate.estimate()
        chosen = [isinstance(geometry, Graph) and geometry.answers_with_point(i) for i in range(len(primal))]
        if any(chosen):
            primal = [p.point if pick else x for x, p, pick in zip(primal, self.iterate.points(), chosen, strict=False)]
        return self._gap.feasible(primal)

    def keep(self, which: np.ndarray, answer: Callable[[], list[Tensor]]) -> None:
        """Keep ``answer()`` for the problems that ``which`` marks. If it marks none, that is not computed."""
        if not which.any():
            return
        values = answer()
        if which.all() or not self.kept:
            self.kept = [copied(value) for value in values]
        else:
            index = torch.from_numpy(np.flatnonzero(which)).to(values[0].device)
            for kept, value in zip(self.kept, values, strict=True):
                kept[index] = value[index]
