"""Algorithm 3.4 in the graph geometry when every block is active, without lag, at μ_k = 1/ρ_k.

The numerator of θ then equals τ, so θ = λ and no inner product is needed. In the coordinates q_k the projection is
q_k ← q_k + λ(b_k − L_k x), followed by one solve with N. This coincides with relaxed ADMM.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from recon.engine.geometry.base import Points
from recon.engine.geometry.graph import Graph
from recon.engine.iterate import Faults, Iterate, Sequence
from recon.engine.sampling import Sample
from recon.engine.sweep import Sweep
from recon.problem import Problem


class Reduced(Iterate):
    saved = ("_primal", "sweeps")

    def __init__(self, problem: Problem, geometry: Graph, relaxation: Sequence, fuse: bool) -> None:
        self.problem, self.batch, self._relaxation = problem, geometry.batch, relaxation
        self.geometry: Graph = geometry
        if fuse:
            from recon.engine.fusion import fuse_patterns  # numba takes a quarter of a second to import

            self.sweeps, self.fused = fuse_patterns(geometry)
        else:
            self.sweeps = [Sweep(geometry, k) for k in range(len(geometry.terms))]
        self._by_block = {sweep.block.index: sweep for sweep in self.sweeps}
        self._pushes = sorted(self.sweeps, key=lambda sweep: not sweep.has_buffer)
        self.live = tuple(sorted(self._by_block))
        self._faults = Faults(geometry.terms)
        self._squares: dict[int, Any] = {}

    def first_images(self, parts: list[Tensor]) -> list[np.ndarray]:
        return [sweep.first_image(parts) for sweep in self.sweeps]

    def begin(self, parts: list[Any], weights: np.ndarray) -> None:
        self.geometry.weigh(weights)
        count = self.geometry.count
        self._primal = [part.contiguous() for part in parts[:count]]
        for sweep, dual in zip(self.sweeps, parts[count:], strict=True):
            sweep.begin(self._primal, dual)
        self.project(0)

    def reweigh(self, weights: np.ndarray) -> None:
        super().reweigh(weights)
        for sweep in self.sweeps:
            sweep.reweigh(sweep.held)

    def job(self, block: int, n: int) -> Callable[[], Any]:
        return partial(self._by_block[block].run, self._primal, self._relaxation(n))

    def accept(self, block: int, result: Any) -> None:
        if isinstance(result, Tensor):
            self._faults.note(block, result.sum())
        elif not math.isfinite(np.add.reduce(result)):
            raise self._by_block[block].block.not_finite()
        self._squares[block] = result

    def project(self, n: int) -> None:
        right, owned = list(self.geometry.target), [False] * self.geometry.count
        filtered: dict[int, Tensor] = {}
        for sweep in self._pushes:
            sweep.push(right, owned, filtered)
        shapes, like = self.geometry.lifted.shapes, self.batch.like
        whole = [like.new_zeros(shape) if part is None else part for part, shape in zip(right, shapes, strict=True)]
        self._primal, images = self.geometry.normal.solve(whole, filtered)
        for k, sweep in enumerate(self.sweeps):
            sweep.known_image = images.get(k)

    def parts(self) -> list[Tensor]:
        return [*(part.clone() for part in self._primal), *(sweep.dual(self._primal) for sweep in self.sweeps)]

    def estimate(self) -> list[Tensor]:
        return self.geometry.estimate(self._primal, {})

    def residuals(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        self._faults.check()
        gaps = np.empty((len(self.sweeps), self.batch.size))
        for row, sweep in zip(gaps, self.sweeps, strict=True):
            found = self._squares[sweep.block.index]
            row[:] = self.batch.host(found) if isinstance(found, Tensor) else found.reshape(len(row), -1).sum(1)
        return self.geometry.distances(np.concatenate([gaps, self.geometry.rho**2 * gaps]))

    def samples(self) -> list[Sample]:
        return [sweep.sample(self._primal) for sweep in self.sweeps]

    def points(self) -> Points:
        with torch.no_grad():
            found = {sweep.block.index: sweep.graph_point(self._primal) for sweep in self.sweeps}
            return self.geometry.points(self._primal, found)

    def movement(self, new: Tensor, old: Tensor) -> np.ndarray:
        if not self.fused:
            return super().movement(new, old)
        from recon.engine.fusion.movement import movement

        return movement(new, old, self.batch.size)

    def fused_slack(self) -> tuple[np.ndarray, Tensor] | None:
        if self.geometry.count > 1 or not self.sweeps or not all(sweep.certifies for sweep in self.sweeps):
            return None
        slack, balance = np.zeros(self.batch.size), self.geometry.target[0]
        for sweep in self.sweeps:
            part, balance = sweep.slack(self._primal[0], balance)
            slack += part
        assert balance is not None
        return slack, balance
