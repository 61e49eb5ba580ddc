"""The scalar metric Σ_i m_i‖x_i‖² + Σ_k ‖v_k*‖²/ρ_k. It needs no inverse, so it serves every problem."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from recon.engine.geometry.base import Geometry, Points
from recon.engine.geometry.subspaces import Projector, make_subspace
from recon.engine.primitives.batch import Batch
from recon.engine.primitives.block import Block, GraphPoint
from recon.engine.primitives.sampling import Sample, sample
from recon.functions.base import Step
from recon.operators import LinearMap
from recon.problem import Problem

STEP = 0.7  # γ_i·m_i and μ_k·ρ_k
_MOST_COMPARED = 40


class Scalar(Geometry):
    """m_i ≈ ‖Σ_k ρ_k L_ki* L_ki‖. With ``euclidean``, m_i = ρ_k = γ_i = μ_k = 1, which is (3.46) as printed."""

    def __init__(
        self, problem: Problem, blocks: list[Block], batch: Batch, euclidean: bool, subspace: str | Projector | None
    ) -> None:
        self.name = "euclidean" if euclidean else "scalar"
        self.relaxation = 1.0 if euclidean else 1.5
        self.batch, self.blocks, self._euclidean = batch, blocks, euclidean
        self.shapes = [tuple(v.start.shape) for v in problem.variables] + [tuple(t.shape) for t in problem.terms]
        self._count = len(problem.variables)
        self.terms = blocks[self._count :]
        self._gains = np.zeros((len(self.terms), self._count))
        self._overlaps = []
        for i, variable in enumerate(problem.variables):
            feeds = blocks[i].operators
            overlap = np.zeros((len(feeds), len(self.terms)))
            measured = [self._as_measured(operator, k, i) for k, operator in feeds.items()]
            overlap[:, list(feeds)] = _overlap(measured, variable.start, batch)
            self._gains[:, i] = overlap.max(0)
            self._overlaps.append(overlap)
        self.gains = self._gains.sum(1).tolist()
        self._subspace = make_subspace(subspace, blocks, batch)

    def _as_measured(self, operator: LinearMap, k: int, i: int) -> LinearMap:
        """L_ki in the units of the metric."""
        return operator

    def weigh(self, weights: np.ndarray) -> None:
        masses = np.array([(overlap @ weights).max(0) for overlap in self._overlaps])
        masses = np.ones_like(masses) if self._euclidean else masses
        inverse, self._inverse_masses = np.concatenate([1 / masses, weights]), 1 / masses
        steps = np.concatenate([1 / masses, 1 / weights]) * (1.0 if self._euclidean else STEP)
        self._inverse = [self.batch.step(row, len(shape)) for row, shape in zip(inverse, self.shapes, strict=True)]
        self._steps = [self.batch.step(row, len(shape)) for row, shape in zip(steps, self.shapes, strict=True)]

    def step(self, block: Block) -> Step:
        return self._steps[block.index]

    def embed(self, primal: Sequence[Tensor], duals: Sequence[Tensor | None]) -> list[Tensor | None]:
        return [*primal, *duals]

    def enter(self, iterate: list[Tensor]) -> list[Tensor]:
        return iterate if self._subspace is None else self._subspace.project(iterate, self._inverse, affine=True)

    def precondition(self, slopes: list[Tensor]) -> list[Tensor]:
        """The inverse of the metric, applied to a slope for each variable."""
        return [inverse * slope for inverse, slope in zip(self._inverse, slopes, strict=False)]

    def direction(self, slopes: list[Tensor], squares: list[Tensor]) -> tuple[list[Tensor], Tensor]:
        normal = [inverse * slope for inverse, slope in zip(self._inverse, slopes, strict=True)]
        if self._subspace is None:
            parts = [flat(inverse) * square for inverse, square in zip(self._inverse, squares, strict=True)]
            return normal, sum(parts[1:], parts[0])
        normal = self._subspace.project(normal, self._inverse, affine=False)
        return normal, self.inner(normal, normal)

    def inner(self, first: list[Tensor], second: list[Tensor]) -> Tensor:
        parts = [self.batch.dot(a, b) / flat(c) for a, b, c in zip(first, second, self._inverse, strict=True)]
        return sum(parts[1:], parts[0])

    def distances(self, squares: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        count = self._count
        sizes = [self.batch.count(shape) for shape in self.shapes]
        dual, primal = squares[:count].sum(0) / sum(sizes[:count]), squares[count:].sum(0) / sum(sizes[count:])
        lengths = np.concatenate([self._inverse_masses**2, np.ones_like(squares[count:]) / np.c_[self.gains]])
        return np.sqrt(primal), np.sqrt(dual), np.sqrt((lengths * squares).sum(0) / sum(sizes[:count]))

    def samples(self, points: dict[int, GraphPoint]) -> list[Sample]:
        """This metric charges ρ_k‖L_k‖²‖Δx‖² for a move, however little of it L_k sees, so that is what to balance."""
        primal = [sample(self.batch, points[i].point) for i in range(self._count)]
        return [
            (
                np.hstack([np.sqrt(gains[i]) * primal[i] for i in term.operators]),
                sample(self.batch, points[term.index].dual),
            )
            for term, gains in zip(self.terms, self._gains, strict=True)
        ]

    def estimate(self, iterate: list[Tensor], points: dict[int, GraphPoint]) -> list[Tensor]:
        return [points[i].point for i in range(self._count)]

    def points(self, iterate: list[Tensor], points: dict[int, GraphPoint]) -> Points:
        return [points[block.index] for block in self.blocks]


def flat(step: Step) -> Step:
    return step.view(-1) if isinstance(step, Tensor) else step


def _overlap(operators: list[LinearMap], like: Tensor, batch: Batch) -> np.ndarray:
    """‖L_k p_j‖² at [j, k], where the unit vector p_j is roughly the one that L_j stretches most.

    Terms that see different regions or frequencies then do not add up in the metric. No accuracy is needed.
    """
    shape = like.shape[1:] if batch.batched else like.shape  # every problem of a batch gets the same probe
    noise = torch.randn(shape, generator=torch.Generator().manual_seed(0), dtype=torch.float32, device="cpu")
    noise = noise.to(like).expand_as(like).contiguous()
    tiny, rows = torch.finfo(like.dtype).tiny, []
    for operator in operators:
        probe = noise / noise.norm()
        for _ in range(5 if operator.frame_bound(tuple(like.shape)) is None else 0):
            probe = operator.adjoint(operator(probe))
            if probe.shape != like.shape:
                raise ValueError(f"the adjoint of {operator!r} returns shape {probe.shape[:]}, not {like.shape[:]}")
            probe = probe / probe.norm().clamp_min(tiny)
        if not torch.isfinite(probe.sum()):
            raise ValueError(f"{operator!r} returns NaN or infinite values")
        others = operators if len(operators) <= _MOST_COMPARED else [operator]
        rows.append(torch.stack([other(probe).norm() for other in others]).double().square())
    overlap = torch.stack(rows).cpu().numpy()
    if overlap.shape[1] < len(operators):  # too many to compare: take them all to overlap
        overlap = np.repeat(overlap.T, len(operators), 0)
    return np.where(overlap.max(0) > 0, overlap, 1.0)
