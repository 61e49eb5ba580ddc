"""The graph metric on the subspace (3.48), Q x + Σ_k L_k* v_k* = z.

There the coordinates q_k = L_k x − v_k*/ρ_k determine the iterate, by x = N⁻¹(z + Σ_k ρ_k L_k* q_k) with
N = Q + Σ_k ρ_k L_k* L_k. The squared norm is Σ_k ρ_k‖q_k‖², which is ⟨x, (N + Q) x⟩ + Σ_k ‖v_k*‖²/ρ_k. The
resolvent of A returns x itself, so the variables need no block.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from recon.engine.geometry.base import Geometry, HalfSpace, Points
from recon.engine.geometry.coupled import Coupled
from recon.engine.geometry.lifting import Lifted, Selected, liftings
from recon.engine.geometry.normal import Diagonal, Normal
from recon.engine.primitives.batch import Batch
from recon.engine.primitives.block import Block, GraphPoint
from recon.functions import Box
from recon.functions.base import Step
from recon.problem import Problem


class Graph(Geometry):
    name = "graph"
    relaxation = 1.85

    def __init__(self, problem: Problem, blocks: list[Block], batch: Batch, lifted: Lifted, normal: Normal) -> None:
        self.batch, self.lifted, self.normal, self.gains = batch, lifted, normal, normal.gains
        self.blocks = self.terms = lifted.terms
        self.quadratic_gain = normal.quadratic_gain
        self.count, self.original = len(problem.variables), blocks
        self.sizes = [tuple(variable.start.shape) for variable in problem.variables]
        self._window: Any = (..., *(lifted.window or ()))
        self.shapes = [*lifted.shapes, *(self._dual_shape(problem, term) for term in self.terms)]
        self._place = {term.index: k for k, term in enumerate(self.terms)}
        #: z for each variable: z_i* and the data of the least-squares terms. None stands for zero.
        self.target: list[Tensor | None] = [
            None if block.shift is None else self._grow(block.shift, "zero") for block in blocks[: self.count]
        ]
        for block in lifted.quadratics:
            for i, operator in block.operators.items() if block.shift is not None else ():
                part, weight, known = operator.adjoint(block.shift), block.penalty.weight, self.target[i]  # type: ignore[arg-type]
                part = part if weight == 1 else weight * part
                self.target[i] = part if known is None else known + part

    @classmethod
    def of(cls, problem: Problem, blocks: list[Block], batch: Batch, by_blocks: bool = False) -> Graph | None:
        """None unless the problem's structure allows this geometry. Run ``by_blocks``, a family keeps its cut."""
        for lifted in liftings(blocks, [variable.start for variable in problem.variables]):
            if lifted.ndim > min(map(len, lifted.shapes)) - batch.batched:
                break
            if by_blocks and any(term.cut and isinstance(term.penalty, Selected) for term in lifted.terms):
                continue
            normal = Diagonal.of(lifted, batch) if len(lifted.shapes) == 1 else Coupled.of(lifted, batch)
            if normal is not None:
                return cls(problem, blocks, batch, lifted, normal)
        return None

    def balanced(self, blocks: list[Block]) -> list[Block]:
        return [block for block in blocks if block.penalty is not None]

    def _dual_shape(self, problem: Problem, term: Block) -> tuple[int, ...]:
        if not isinstance(term.penalty, Selected) or term.penalty.window is None:
            block: Any = problem.blocks[term.index]
            return tuple(block.start.shape if term.index < self.count else block.shape)
        ((i, core),) = term.operators.items()
        return core.output_shape(self.lifted.shapes[i], self.batch.like)

    def _grow(self, values: Tensor, fill: str) -> Tensor:
        for axis, length in enumerate(self.lifted.shapes[0] if self.lifted.window else ()):
            if extra := length - values.shape[axis]:
                first, last = values.narrow(axis, 0, 1), values.narrow(axis, -1, 1)
                ramp = torch.linspace(0, 1, extra + 2, dtype=values.dtype, device=values.device)[1:-1]
                bridge = last + (first - last) * ramp.view(-1, *(1,) * (values.ndim - 1 - axis))
                values = torch.cat([values, torch.zeros_like(bridge) if fill == "zero" else bridge], axis)
        return values

    def weigh(self, weights: np.ndarray) -> None:
        self.normal.weigh(weights)
        self.rho, shapes = weights, self.shapes[self.count :]
        self.weights = [self.batch.step(row, len(shape)) for row, shape in zip(weights, shapes, strict=True)]

    def step(self, block: Block) -> Step:
        return 1 / self.weights[self._place[block.index]]

    def embed(self, primal: Sequence[Tensor], duals: Sequence[Tensor | None]) -> list[Tensor | None]:
        parts: list[Tensor | None] = [self._grow(part, "bridge") for part in primal]
        for term, shape in zip(self.terms, self.shapes[self.count :], strict=True):
            dual = duals[term.index - self.count] if term.index >= self.count else self._implied(term.index, duals)
            selected = dual is not None and isinstance(term.penalty, Selected)
            parts.append(term.penalty.embed(dual, shape) if selected else dual)
        return parts

    def _implied(self, i: int, duals: Sequence[Tensor | None]) -> Tensor | None:
        """The dual of a variable's own penalty that balances the given ones: z_i* − Σ_k L_ki* v_k*."""
        block = self.original[i]
        given: Any = tuple(duals[k] for k in block.operators)
        return None if any(dual is None for dual in given) else block.gather(given)

    def images(self, primal: list[Tensor]) -> list[Tensor]:
        """L_k x for each term."""
        return [image(term, primal) for term in self.terms]

    def _solve(self, sources: list[Tensor], affine: bool = False) -> list[Tensor]:
        """N⁻¹ Σ_k ρ_k L_k* sources[k], with z added if ``affine``."""
        right = self.new_right() if affine else [self.batch.like.new_zeros(shape) for shape in self.lifted.shapes]
        for term, weight, source in zip(self.terms, self.weights, sources, strict=True):
            for i, operator in term.operators.items():
                right[i] += operator.adjoint(weight * source)
        return self.normal.solve(right, {})[0]

    def new_right(self) -> list[Tensor]:
        """A copy of z."""
        pairs = zip(self.target, self.lifted.shapes, strict=True)
        return [self.batch.like.new_zeros(shape) if part is None else part.clone() for part, shape in pairs]

    def _coordinates(self, parts: list[Tensor]) -> list[Tensor]:
        triples = zip(self.images(parts), parts[self.count :], self.weights, strict=True)
        return [image - dual / weight for image, dual, weight in triples]

    def _from_coordinates(self, coordinates: list[Tensor], affine: bool) -> list[Tensor]:
        primal = self._solve(coordinates, affine)
        triples = zip(self.images(primal), coordinates, self.weights, strict=True)
        return [*primal, *(weight * (image - coordinate) for image, coordinate, weight in triples)]

    def enter(self, iterate: list[Tensor]) -> list[Tensor]:
        return self._from_coordinates(self._coordinates(iterate), affine=True)

    def half_space(self, iterate: list[Tensor], points: dict[int, GraphPoint]) -> HalfSpace:
        """The half-space of (3.46), found in the coordinates q. It stands in for ``direction``."""
        found = [points[term.index] for term in self.terms]
        gaps = [
            t.gather(tuple(iterate[i] for i in t.operators)) - p.point for t, p in zip(self.terms, found, strict=True)
        ]
        turns = [point.dual - dual for point, dual in zip(found, iterate[self.count :], strict=True)]
        # A fresh graph point has turn = ρ·gap, and then the gaps are the gradient in q. A stale one adds to it.
        stale = [turn / weight - gap for turn, weight, gap in zip(turns, self.weights, gaps, strict=True)]
        slopes = [gap + image for gap, image in zip(gaps, self.images(self._solve(stale)), strict=True)]
        size = self.batch.dots(slopes, (w * slope for w, slope in zip(self.weights, slopes, strict=True)))
        residuals = [self.batch.dot(part, part) for part in gaps]
        residuals += [self.batch.dot(part, part) for part in turns]
        return HalfSpace(self._from_coordinates(slopes, affine=False), size, self.batch.dots(gaps, turns), residuals)

    def inner(self, first: list[Tensor], second: list[Tensor]) -> Tensor:
        weighted = (weight * part for weight, part in zip(self.weights, self._coordinates(second), strict=True))
        return self.batch.dots(self._coordinates(first), weighted)

    def distances(self, squares: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Here the squares are ‖L_k x − b_k‖² and ‖b_k* − v_k*‖², and the dual residual is an upper bound."""
        gaps, turns = squares[: len(self.terms)], squares[len(self.terms) :]
        gains, pixels, duals = self._units
        primal = np.sqrt(gaps.sum(0) / duals)
        return primal, np.sqrt(gains * turns / pixels).sum(0), np.sqrt((gaps / gains).sum(0) / pixels)

    @cached_property
    def _units(self) -> tuple[np.ndarray, int, int]:
        sizes = [self.batch.count(shape) for shape in self.shapes]
        return np.array(self.gains)[:, None], sum(sizes[: self.count]), max(1, sum(sizes[self.count :]))

    def estimate(self, iterate: list[Tensor], points: dict[int, GraphPoint]) -> list[Tensor]:
        whole = iterate[: self.count]
        return [part[self._window] for part in whole] if self.lifted.window else whole

    def points(self, iterate: list[Tensor], points: dict[int, GraphPoint]) -> Points:
        found = {term.index: self.restrict(term, points[term.index]) for term in self.terms}
        for block in self.lifted.quadratics:
            residual = block.gather(tuple(iterate[i] for i in block.operators))
            found[block.index] = GraphPoint(residual, block.penalty.weight * residual)
        for i, part in enumerate(self.estimate(iterate, points)):
            found.setdefault(i, GraphPoint(part, torch.zeros_like(part)))
        return [found[index] for index in range(len(found))]

    def restrict(self, term: Block, point: GraphPoint) -> GraphPoint:
        return term.penalty.restrict(point) if isinstance(term.penalty, Selected) else point

    def answers_with_point(self, i: int) -> bool:
        """Whether variable ``i`` is best read from its penalty's graph point, which lies in that penalty's domain."""
        return i in self._place and not isinstance(self.original[i].penalty, Box)


def image(term: Block, primal: list[Tensor]) -> Tensor:
    """Σ_i L_ki x_i"""
    first, *others = (operator(primal[i]) for i, operator in term.operators.items())
    return sum(others, first)
