"""The state of a run, and the general iteration (3.46) or (3.56) on it."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from recon.engine.blocks import Block, GraphPoint, Job
from recon.engine.geometry.base import Geometry, Points
from recon.engine.inexact import is_inexact
from recon.engine.projection import Fejer, Haugazeau
from recon.engine.sampling import Sample, sample
from recon.problem import Problem

Sequence = Callable[[int], float]


class Iterate:
    """What the loop asks of the state: jobs to run, a place for their results, a projection, and measurements."""

    problem: Problem
    geometry: Geometry
    #: The blocks that have a resolvent to evaluate.
    live: tuple[int, ...]
    #: Whether compiled kernels do part of the work.
    fused = False
    #: The attributes that a checkpoint holds.
    saved: tuple[str, ...]

    def first_images(self, parts: list[Tensor]) -> list[np.ndarray]:
        """Some entries of L_k x − r_k at ``parts``, for each of the geometry's terms."""
        terms, batch = self.geometry.terms, self.geometry.batch
        return [sample(batch, term.gather(tuple(parts[i] for i in term.operators))) for term in terms]

    def begin(self, parts: list[Tensor | None], weights: np.ndarray) -> None:
        """Start from the point of the subspace nearest ``parts``, in the metric of ``weights``."""
        raise NotImplementedError

    def reweigh(self, weights: np.ndarray) -> None:
        """Change the metric and keep the point."""
        self.geometry.weigh(weights)

    def job(self, block: int, n: int) -> Callable[[], Any]:
        raise NotImplementedError

    def accept(self, block: int, result: Any) -> None:
        raise NotImplementedError

    def project(self, n: int) -> None:
        raise NotImplementedError

    def scores(self) -> dict[int, float]:
        raise NotImplementedError

    def parts(self) -> list[Tensor]:
        """The iterate itself: the variables, then the duals of the geometry's terms."""
        raise NotImplementedError

    def estimate(self) -> list[Tensor]:
        raise NotImplementedError

    def residuals(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """See ``Geometry.distances``."""
        raise NotImplementedError

    def samples(self) -> list[Sample]:
        """Some entries of L_k x and v_k* for each of the geometry's terms."""
        raise NotImplementedError

    def points(self) -> Points:
        raise NotImplementedError

    def movement(self, new: Tensor, old: Tensor) -> np.ndarray:
        """Copy ``new`` to ``old``. Returns ‖new − old‖², the least and the largest of ``new``, as three rows."""
        batch = self.geometry.batch
        square = batch.square(old.sub_(new))
        rows = batch.rows(old.copy_(new))
        return batch.hosts([square.view(-1), rows.amin(1), rows.amax(1)])

    def fused_slack(self) -> tuple[np.ndarray, Tensor] | None:
        """What ``gap.Certifier`` needs, if kernels can supply it."""
        return None


class Faults:
    """Names the first block that returned NaN. On a device that costs no wait until the next stopping check."""

    def __init__(self, blocks: list[Block]) -> None:
        self.blocks = {block.index: block for block in blocks}
        self._first: Tensor | None = None

    def note(self, block: int, checksum: Tensor | None) -> None:
        if checksum is None:
            return
        if checksum.device.type == "cpu":
            if not math.isfinite(checksum):
                raise self.blocks[block].not_finite()
            return
        mark = torch.where(torch.isfinite(checksum), -1, block)
        self._first = mark if self._first is None else torch.where(self._first < 0, mark, self._first)

    def check(self) -> None:
        if self._first is not None and (block := int(self._first)) >= 0:
            raise self.blocks[block].not_finite()


class General(Iterate):
    """Any blocks, lags, steps and projection. Tensors are replaced, never written to, so a job's inputs stay put."""

    saved = ("_parts", "_points", "_start", "_residuals")

    def __init__(
        self,
        problem: Problem,
        geometry: Geometry,
        method: str,
        relaxation: Sequence,
        steps: dict[int, Sequence],
        relative_error: float,
    ) -> None:
        self.problem, self.geometry, self.batch = problem, geometry, geometry.batch
        self._blocks = {block.index: block for block in geometry.blocks}
        self.live = tuple(sorted(self._blocks))
        self._count = len(problem.variables)
        self._slot = {term.index: self._count + k for k, term in enumerate(geometry.terms)}
        self._projection = Haugazeau(geometry) if method == "haugazeau" else Fejer(geometry)
        self._relaxation, self._steps, self._relative_error = relaxation, steps, relative_error
        self._points: dict[int, GraphPoint] = {}
        self._faults = Faults(geometry.blocks)

    def begin(self, parts: list[Tensor | None], weights: np.ndarray) -> None:
        self.geometry.weigh(weights)
        pairs = zip(parts, self.geometry.shapes, strict=True)
        self._parts = self.geometry.enter([self.batch.like.new_zeros(s) if p is None else p for p, s in pairs])
        self._start = self._parts if isinstance(self._projection, Haugazeau) else []
        self._residuals: list[Tensor] = []

    def _inputs(self, block: Block) -> tuple[Tensor, tuple[Tensor, ...]]:
        if block.is_variable:
            return self._parts[block.index], tuple(self._parts[self._count + k] for k in block.operators)
        return self._parts[self._slot[block.index]], tuple(self._parts[i] for i in block.operators)

    def job(self, block: int, n: int) -> Job:
        data, push = self._blocks[block], self.geometry.needs_pushed
        step = getattr(data.penalty, "fixed_step", None)
        if step is None:
            step = self._steps[block](n) if block in self._steps else self.geometry.step(data)
        if self.batch.batched or not is_inexact(data.penalty):
            return Job(data, *self._inputs(data), step, push=push)
        warm = self._points[block].point if block in self._points else None
        return Job(data, *self._inputs(data), step, warm, self._relative_error, push)

    def accept(self, block: int, result: GraphPoint) -> None:
        self._faults.note(block, result.checksum)
        self._points[block] = result

    def project(self, n: int) -> None:
        half_space = self.geometry.half_space(self._parts, self._points)
        self._parts = self._projection.step(self._parts, half_space, self._relaxation(n), self._start)
        self._residuals = half_space.residuals

    def scores(self) -> dict[int, float]:
        scores = []
        for block in self._blocks.values():
            own, others = self._inputs(block)
            anchor, slope = (own, block.gather(others)) if block.is_variable else (block.gather(others), own)
            found = self._points[block.index]
            scores.append(((anchor - found.point) * (found.dual - slope)).sum())
        return dict(zip(self._blocks, torch.stack(scores).tolist(), strict=True))

    def parts(self) -> list[Tensor]:
        return self._parts

    def estimate(self) -> list[Tensor]:
        return self.geometry.estimate(self._parts, self._points)

    def residuals(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        self._faults.check()
        return self.geometry.distances(self.batch.hosts(self._residuals))

    def samples(self) -> list[Sample]:
        return self.geometry.samples(self._points)

    def points(self) -> Points:
        return self.geometry.points(self._parts, self._points)
