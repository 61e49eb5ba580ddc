"""The back end for CUDA tensors."""

import numpy as np
from torch import Tensor

from recon.engine.geometry.graph import Graph
from recon.engine.iterations.backend import Backend, Row
from recon.engine.iterations.fusion.filter import FilterState
from recon.engine.iterations.gpu.gradient import GradientState
from recon.engine.iterations.gpu.normal import solver_for
from recon.engine.iterations.gpu.pointwise import PointwiseState
from recon.engine.iterations.term_state import TermState
from recon.functions.base import Step
from recon.kernels.gpu import pointwise, projection
from recon.kernels.gpu.launch import Kernel
from recon.kernels.gpu.trust import MOST_VALUES


class Triton(Backend):
    projects = True

    def worth_fusing(self, geometry: Graph, ahead: int = 0) -> bool:
        return max(map(self.batch.count, geometry.shapes)) <= 4 * MOST_VALUES

    def fuse_patterns(self, geometry: Graph) -> tuple[list[TermState], bool]:
        solver = solver_for(geometry.normal, self.batch)
        geometry.normal = solver or geometry.normal
        states = [_state(geometry, k) for k in range(len(geometry.terms))]
        return states, solver is not None or any(type(state) is not TermState for state in states)

    def movement(self, new: Tensor, old: Tensor) -> np.ndarray:
        if not self._fits([old]) or not old.is_contiguous() or new.dtype != old.dtype:
            return super().movement(new, old)
        found = self._measure(pointwise.movement, 3, [new.contiguous(), old]).cpu().numpy().astype(np.float64)
        return np.array([found[..., 0].sum(1), found[..., 1].min(1), found[..., 2].max(1)])

    def separation(self, parts: list[Tensor], ends: list[Tensor], slopes: list[Tensor]) -> tuple[Tensor, list[Tensor]]:
        excesses, squares = [], []
        for part, end, slope in zip(parts, ends, slopes, strict=True):
            if flat := self._alike(part, end, slope):
                excess, square = self._totals(self._measure(projection.separation, 2, flat))
            else:
                excess, (square,) = super().separation([part], [end], [slope])
            excesses.append(excess)
            squares.append(square)
        return sum(excesses[1:], excesses[0]), squares

    def products(self, row: Row) -> Tensor:
        flat = self._alike(*row[:2])
        return self._totals(self._measure(projection.products, 3, flat)) if flat else super().products(row)

    def advance(self, row: Row, step: Step, theta: Step, rho: Step) -> None:
        flat, numbers = self._alike(*row), [part for part in (theta, step, rho) if isinstance(part, Tensor)]
        if not flat or len(numbers) < 3:
            return super().advance(row, step, theta, rho)
        length = self.batch.count(row[0].shape)
        programs = self.batch.size * projection.advance.chunks(length)
        projection.advance(programs, *flat, *(part.contiguous() for part in numbers), length)

    def _fits(self, tensors: list[Tensor]) -> bool:
        like = self.batch.like
        same = all(t.dtype == like.dtype and t.shape == tensors[0].shape for t in tensors)
        return same and 0 < self.batch.count(tensors[0].shape) <= 4 * MOST_VALUES

    def _alike(self, *tensors: Tensor) -> list[Tensor] | None:
        """Contiguous views with their entries in one order and a row for each problem, if there are such."""
        if not self._fits(list(tensors)):
            return None
        if all(tensor.is_contiguous() for tensor in tensors):
            return list(tensors)
        planar = [tensor.movedim(-1, 0) for tensor in tensors]  # as a gradient lies
        return planar if self.batch.size == 1 and all(tensor.is_contiguous() for tensor in planar) else None

    def _measure(self, kernel: Kernel, count: int, tensors: list[Tensor]) -> Tensor:
        """``count`` numbers for each chunk of each problem."""
        length = self.batch.count(tensors[0].shape)
        found = tensors[0].new_empty((self.batch.size, kernel.chunks(length), count))
        kernel(found.numel() // count, *tensors, found, length)
        return found

    def _totals(self, found: Tensor) -> Tensor:
        return found.sum(1).T if self.batch.batched else found[0].sum(0)


def _state(geometry: Graph, k: int) -> TermState:
    found = GradientState.of(geometry, k) or PointwiseState.of(geometry, k) or FilterState.of(geometry, k)
    return found or TermState(geometry, k)
