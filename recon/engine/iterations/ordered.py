"""The projection of (3.46) in the probed geometry, at one pass of the operators where (3.46) takes two.

With every block active and no lag, the terms can go first. Since A_i = 0, every point is in its graph, and the
variables take a = x − γ t* with t* = M⁻¹(Σ_k L_k* b_k* − z*): the new duals stand where (3.46) has v*. Then L t* gives
both L a and the next L x by linearity, and L* v* is never needed. With μ_k = 1/ρ_k and g_k = L_k x − b_k,

    the numerator of θ = γ‖t*‖²_M + Σ_k ρ_k (‖g_k‖² − γ⟨L_k t*, g_k⟩).

γ is chosen last, as the largest number up to 1 with γ Σ_k ρ_k‖L_k t*‖² ≤ 2‖t*‖²_M. By Cauchy–Schwarz the numerator is
then at least 0.29·(γ‖t*‖²_M + Σ_k ρ_k‖g_k‖²), whatever M is, which is the bound that convergence rests on.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from recon.engine.geometry.probed import Probed
from recon.engine.iterations.algorithm_3_4 import Fejer, finite
from recon.engine.primitives.batch import along
from recon.engine.primitives.block import Block, GraphPoint
from recon.functions.base import Step

_REFRESH = 64  # iterations after which L x is computed anew, before rounding can add up


class Ordered(Fejer):
    name = "ordered"
    geometry: Probed

    def begin(self, parts: list[Tensor | None], weights: np.ndarray) -> None:
        super().begin(parts, weights)
        #: L_k x − r_k for each term, or nothing until they are next needed.
        self.images: list[Tensor] = []
        self._gaps: dict[int, Tensor] = {}
        self._slopes: list[Tensor] = []
        self.reweigh(weights)

    def reweigh(self, weights: np.ndarray) -> None:
        super().reweigh(weights)
        rho = torch.tensor(weights.tolist(), dtype=self.batch.like.dtype).to(self.batch.like.device, non_blocking=True)
        self._rho = rho if self.batch.batched else rho[:, 0]

    def job(self, block: int, n: int) -> Callable[[], Any]:  # type: ignore[override]
        if block < self._count:
            return tuple  # a variable's turn comes in `project`
        if not self.images:
            self.images = [term.gather(self._inputs(term)[1]) for term in self.geometry.terms]
        k = block - self._count
        return partial(_activate, self._blocks[block], self.images[k], self.current[block], self.geometry.weights[k])

    def accept(self, block: int, result: Any) -> None:
        if result:
            found, self._gaps[block] = result
            super().accept(block, found)

    def project(self, n: int) -> None:
        geometry, batch, count = self.geometry, self.batch, self._count
        found = [self.graph_points[term.index] for term in geometry.terms]
        pushed: list[list[Tensor]] = [[] if v.shift is None else [-v.shift] for v in geometry.variables]
        for term, point in zip(geometry.terms, found, strict=True):
            for i, part in zip(term.operators, point.pushed, strict=True):
                pushed[i].append(part)
            self.graph_points[term.index] = point._replace(pushed=())
        self._slopes = [_total(parts) for parts in pushed]
        normal = geometry.precondition(self._slopes)  # t*
        moves = [_total([op(normal[i]) for i, op in term.operators.items()]) for term in geometry.terms]  # L_k t*
        gaps = [self._gaps.pop(term.index) for term in geometry.terms]

        size = batch.dots(normal, self._slopes)
        pairs = zip([*moves, *moves, *gaps], [*moves, *gaps, *gaps], strict=True)
        table = torch.stack([batch.dot(*pair) for pair in pairs]).unflatten(0, (3, -1))
        stretch, overlap, gap = (table * self._rho).sum(1)
        step = torch.nan_to_num(2 * size / stretch, nan=1.0).clamp(0, 1)  # γ
        # t_k = ρ_k (b_k − L_k a) = ρ_k (γ L_k t* − g_k)
        excess = gap + step * (size - overlap)
        theta = finite(self._relaxation(n) * excess / (size + gap + step * (step * stretch - 2 * overlap)))
        self._sizes, back = (table, step), -theta

        for i, (x, move) in enumerate(zip(self.current, normal, strict=False)):
            self.graph_points[i] = GraphPoint(along(x, batch.factor(-step, x), move), x.new_zeros(()).expand_as(x))
        following = [along(x, batch.factor(back, x), move) for x, move in zip(self.current, normal, strict=False)]
        for k, (dual, move, gap) in enumerate(zip(self.current[count:], moves, gaps, strict=True)):
            along(gap, batch.factor(-step, gap), move, out=gap)
            following.append(along(dual, batch.factor(theta, gap) * geometry.weights[k], gap, out=gap))
            self.images[k] = along(self.images[k], batch.factor(back, move), move)
        self.current = following
        if (n + 1) % _REFRESH == 0:
            self.images = []

    def residuals(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        (stretch, overlap, gap), step = self._sizes
        duals = [torch.linalg.vector_norm(self.batch.rows(s), dim=1, dtype=torch.float64) ** 2 for s in self._slopes]
        primals = (gap + step * (step * stretch - 2 * overlap)).clamp_min(0).double().view(-1, self.batch.size)
        self.squares = [*duals, *primals]
        return super().residuals()


def _total(parts: list[Tensor]) -> Tensor:
    if len(parts) == 1:
        return parts[0]
    total = parts[0] + parts[1]
    for part in parts[2:]:
        total += part
    return total


def _activate(term: Block, image: Tensor, dual: Tensor, weight: Step) -> tuple[GraphPoint, Tensor]:
    """A term's graph point, and g_k."""
    try:
        with torch.no_grad():  # the mode is per thread
            step = getattr(term.penalty, "fixed_step", None)
            point = term.resolvent(along(image, 1 / weight, dual), 1 / weight if step is None else step)
            gap = image - point
            dual = along(dual, weight, gap)
            pushed = term.push(point, dual)
            return GraphPoint(point, dual, pushed, sum((part.sum() for part in pushed), point.sum())), gap
    except Exception as error:
        raise term.failure(error) from error
