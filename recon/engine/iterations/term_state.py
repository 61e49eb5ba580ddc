"""One term's share of the reduced iteration, in plain torch. ``fusion`` replaces parts of it with kernels."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import Tensor

from recon.engine.geometry.graph import Graph, image
from recon.engine.primitives.block import GraphPoint
from recon.engine.primitives.sampling import Sample, sample
from recon.kernels.buffers import copied


class TermState:
    """Holds the term's coordinate q = L x − v*/ρ, where ρ is ``coordinate_rho``."""

    #: Whether ``slack`` is available.
    certifies = False
    #: Whether ``push`` writes into a buffer of its own, so that the terms after it need to allocate nothing.
    has_buffer = False

    def __init__(self, geometry: Graph, k: int) -> None:
        self.geometry, self.k, self.block, self.batch = geometry, k, geometry.terms[k], geometry.batch
        self.shape = geometry.shapes[geometry.count + k]
        self.known_image: Tensor | None = None

    def first_image(self, primal: list[Tensor]) -> np.ndarray:
        found, shift = sample(self.batch, self.image(primal)), self.block.shift
        return found if shift is None else found - sample(self.batch, shift)

    def reweigh(self, coordinate_rho: np.ndarray) -> None:
        """Take the geometry's ρ. The coordinate stays in ``coordinate_rho`` until the next update converts it."""
        self.rho, self.coordinate_rho = self.geometry.rho[self.k], coordinate_rho
        self.ratio = coordinate_rho / self.rho
        self._stale = bool((self.ratio != 1).any())
        self._weighed()

    def _weighed(self) -> None:
        """Derive what depends on ρ alone."""

    def begin(self, primal: list[Tensor], dual: Tensor | None) -> None:
        self.reweigh(self.geometry.rho[self.k])
        start = self.image(primal)
        self.coordinate = copied(start) if dual is None else start - dual / self.geometry.weights[self.k]

    def arrange(self) -> None:
        """Lay out a coordinate that another kind of state has left, in a checkpoint or earlier in the run."""

    def release(self) -> None:
        """Free what only further iterations would need."""

    def image(self, primal: list[Tensor]) -> Tensor:
        if self.known_image is None:
            self.known_image = image(self.block, primal)
        return self.known_image

    def dual(self, primal: list[Tensor]) -> Tensor:
        return (self.image(primal) - self.coordinate).mul_(self.batch.step(self.coordinate_rho, len(self.shape)))

    def _step(self) -> Any:
        fixed = getattr(self.block.penalty, "fixed_step", None)
        return self.geometry.step(self.block) if fixed is None else fixed

    def graph_point(self, primal: list[Tensor]) -> GraphPoint:
        image, shift = self.image(primal), self.block.shift
        return self.block.graph_point(image if shift is None else image - shift, self.dual(primal), self._step())

    def run(self, primal: list[Tensor], relaxation: float) -> Tensor | np.ndarray:
        """Evaluate the resolvent and update the coordinate. Returns ‖b − L x‖², as an array in parts."""
        try:
            with torch.no_grad():
                square = self.update(primal, relaxation)
        except Exception as error:
            raise self.block.failure(error) from error
        if self._stale:
            self.reweigh(self.rho)
        return square

    def update(self, primal: list[Tensor], relaxation: float) -> Tensor | np.ndarray:
        image, shift = self.image(primal), self.block.shift
        if self._stale:
            self.coordinate = image + (self.coordinate - image) * self.batch.step(self.ratio, image.ndim)
        anchor = image if shift is None else image - shift
        gap = self.block.resolvent((image - self.coordinate).add_(anchor), self._step()) - anchor
        self.coordinate = torch.add(self.coordinate, gap, alpha=relaxation)
        return self.batch.dot(gap, gap)

    def push(self, right: list[Any], owned: list[bool], filtered: dict[int, Tensor]) -> None:
        """Add ρ L* q to ``right``, whose entries may be None, and may be written to only if ``owned``."""
        if self.k in self.geometry.normal.filters:
            filtered[self.k] = self.coordinate
            return
        for i, operator in self.block.operators.items():
            part = operator.adjoint(self.coordinate)
            weight: Any = self.batch.step(self.coordinate_rho, part.ndim)
            out = right[i] if owned[i] else None
            if right[i] is None:
                right[i] = part * weight
            elif isinstance(weight, float):
                right[i] = torch.add(right[i], part, alpha=weight, out=out)
            else:
                right[i] = torch.addcmul(right[i], part, weight, out=out)
            owned[i] = True

    def sample(self, primal: list[Tensor]) -> Sample:
        image = sample(self.batch, self.image(primal))
        return image, self.coordinate_rho[:, None] * (image - sample(self.batch, self.coordinate))

    def slack(self, primal: Tensor, balance: Tensor | None) -> tuple[np.ndarray, Tensor]:
        """g(L x) + g*(b*) − ⟨L x, b*⟩ at the next graph point, and ``balance`` − L* b*."""
        raise NotImplementedError
