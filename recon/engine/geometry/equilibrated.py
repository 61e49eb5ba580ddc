"""The scalar metric of a problem whose rows and columns have been brought to like sizes, after Ruiz (2001).

With a positive d for each entry of a variable and e for each entry of a term, it is the diagonal metric

    Σ_i m_i Σ x_i²/d + Σ_k Σ v_k*²/(ρ_k e).

So each entry has its own step, which only a penalty that acts on each entry alone can take. Any other keeps d or e at
one. So does a square, since its curvature is the same in every row, and its ρ should be too.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from recon.engine.geometry.scalar import Scalar
from recon.engine.primitives.batch import Batch
from recon.engine.primitives.block import Block, GraphPoint
from recon.engine.primitives.sampling import Sample
from recon.functions.base import acts_on_entries
from recon.operators import Identity, LinearMap, Mask
from recon.problem import Problem

_SWEEPS = 10
_UNEVEN = 100.0  # the ratio of two of a block's d or e from which a problem is badly scaled. They are squares of sizes.


class Equilibrated(Scalar):
    def __init__(self, problem: Problem, blocks: list[Block], batch: Batch, scales: list[Tensor]) -> None:
        #: d for each variable, and then e for each term.
        self._scales, self._roots = scales, [scale.sqrt() for scale in scales]
        self._slopes: list[Tensor] = []
        super().__init__(problem, blocks, batch, False, None)

    @classmethod
    def of(cls, problem: Problem, blocks: list[Block], batch: Batch) -> Equilibrated | None:
        """None unless the entries of the problem's matrices show that it is badly scaled."""
        scales = _scales(problem, blocks)
        if scales is None or not all(bool((scale.log().isfinite()).all()) for scale in scales):
            return None
        is_uneven = any(bool(scale.max() > _UNEVEN * scale.min()) for scale in scales)
        return cls(problem, blocks, batch, scales) if is_uneven else None

    def _as_measured(self, operator: LinearMap, k: int, i: int) -> LinearMap:
        return Mask(self._roots[self._count + k]) @ operator @ Mask(self._roots[i])

    def weigh(self, weights: np.ndarray) -> None:
        super().weigh(weights)
        self._inverse = [inverse * scale for inverse, scale in zip(self._inverse, self._scales, strict=True)]
        for block, scale in zip(self.blocks, self._scales, strict=True):
            if _has_scale(block):
                self._steps[block.index] = self._steps[block.index] * (scale if block.is_variable else 1 / scale)

    def direction(self, slopes: list[Tensor], squares: list[Tensor]) -> tuple[list[Tensor], Tensor]:
        self._slopes = slopes
        normal = [inverse * slope for inverse, slope in zip(self._inverse, slopes, strict=True)]
        return normal, self.batch.dots(normal, slopes)

    def distances(self, squares: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Those of the scaled problem."""
        pairs = zip(self._slopes, self._roots, strict=True)
        return super().distances(self.batch.hosts([self.batch.square(slope * root) for slope, root in pairs]))

    def samples(self, points: dict[int, GraphPoint]) -> list[Sample]:
        roots = self._roots
        return super().samples({k: GraphPoint(p.point / roots[k], p.dual / roots[k]) for k, p in points.items()})


def _is_square(block: Block) -> bool:
    return not block.is_variable and getattr(block.penalty, "quadratic", False)


def _has_scale(block: Block) -> bool:
    return block.penalty is None or acts_on_entries(block.penalty) and not _is_square(block)


def _scales(problem: Problem, blocks: list[Block]) -> list[Tensor] | None:
    """Each sweep divides the rows and the columns by the roots of their lengths. None if no entries are known."""
    count, like = len(problem.variables), problem.variables[0].start
    squares = {(term.index, i): op.squared_entries() for term in blocks[count:] for i, op in term.operators.items()}
    shapes = [variable.start.shape for variable in problem.variables] + [term.shape for term in problem.terms]
    if not any(op is not None and op.frame_bound(tuple(shapes[i])) is None for (_, i), op in squares.items()):
        return None
    scales = [like.new_ones(shape) for shape in shapes]

    def summed(k: int, i: int, is_column: bool) -> Tensor:
        """The squares of the scaled entries of L_ki, along each row or column. Unknown ones are taken to be alike."""
        own, other = (i, k) if is_column else (k, i)
        if (square := squares[k, i]) is None:
            return scales[own] * scales[other].mean()
        return scales[own] * (square.adjoint if is_column else square)(scales[other])

    for _ in range(_SWEEPS):
        lengths = [_column_lengths(block, blocks, summed) for block in blocks[:count]]
        lengths += [torch.stack([summed(b.index, i, False) for i in b.operators]).sum(0) for b in blocks[count:]]
        scales = [
            _evened(scale, length) if _has_scale(block) else scale
            for block, scale, length in zip(blocks, scales, lengths, strict=True)
        ]
    return scales


def _column_lengths(variable: Block, blocks: list[Block], summed: Callable[[int, int, bool], Tensor]) -> Tensor:
    """Quadratic terms are summed by weight. That sum and each other term are then scaled to a peak of one."""
    terms = [block for block in blocks if not block.is_variable and variable.index in block.operators]
    # A term on the variable itself scales its rows to suit any columns, and so has no say in them.
    others = [term for term in terms if _is_square(term) or type(term.operators[variable.index]) is not Identity]
    terms = others or terms
    parts = [summed(term.index, variable.index, True) for term in terms if not _is_square(term)]
    if squares := [term for term in terms if _is_square(term)]:
        weights = (torch.as_tensor(term.penalty.weight, device="cpu").max().item() for term in squares)
        weighed = [w * summed(term.index, variable.index, True) for term, w in zip(squares, weights, strict=True)]
        parts.append(torch.stack(weighed).sum(0))
    return torch.stack([part / part.max().clamp_min(torch.finfo(part.dtype).tiny) for part in parts]).sum(0)


def _evened(scale: Tensor, squared_lengths: Tensor) -> Tensor:
    """With a geometric mean of one. An empty row or column stays at that."""
    filled = squared_lengths > 0
    logarithms = (scale.log() - squared_lengths.log() / 2).where(filled, 0)
    return (logarithms - logarithms.sum() / filled.sum().clamp_min(1)).where(filled, 0).exp()
