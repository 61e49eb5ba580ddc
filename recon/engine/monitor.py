"""Decide when each problem of a batch is within ``tol`` of its solution.

The duality gap certifies that where the objective is strongly convex. Elsewhere the distance is estimated: the speed
of the iterate is fitted to a power of n and summed over all later iterations. A speed or a residual that does not
fall gives no estimate at all, so a problem without a solution is not reported as converged.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from recon.engine.gap import Gap
from recon.engine.geometry.graph import Graph
from recon.engine.iterate import Iterate
from recon.problem import Expression

_SPACING = 0.12  # between checks, as a share of the iterations so far
_SAFETY = 2.0  # on the estimate, for slow modes that hide under faster ones
_STEEPEST = 1.6  # in a long run the error is not believed to fall faster than this power of n; it can be as slow as 1
_PATIENCE = 3  # a certificate may take this many times the iterations that the estimate did
_REACH = 8  # unless it is this far from `tol`


class Monitor:
    saved = (
        *("age", "_next", "_times", "_speeds", "_lengths", "_snapshot", "_largest", "_estimated", "_quiet"),
        *(
            "_bound",
            "_bounded",
            "done",
            "stalled",
            "certified",
            "error",
            "gap",
            "primal_residual",
            "dual_residual",
            "frozen",
        ),
    )

    def __init__(
        self, iterate: Iterate, gap: Gap, tol: float, scale: np.ndarray | None, measure: Expression | None, stride: int
    ) -> None:
        self.iterate, self.batch, self._gap = iterate, iterate.geometry.batch, gap
        self.tol, self._scale, self._measure, self._stride = tol, scale, measure, stride
        #: The iterations that a warm start has behind it, since its slow modes are as slow as they were then.
        self.age = 0
        self._next, size = stride, self.batch.size
        self._times: list[int] = []
        self._speeds: list[np.ndarray] = []
        self._lengths: list[np.ndarray] = []
        self._snapshot: list[Tensor] = []
        self._largest, self._estimated, self._quiet = np.zeros(size), np.full(size, np.inf), np.zeros(size)
        self._bound, self._bounded = np.zeros(size), np.zeros(size)  # the last certificate, and its iteration
        self.done, self.stalled, self.certified = (np.zeros(size, bool) for _ in range(3))
        self.error, self.gap = np.full(size, np.inf), np.full(size, np.nan)
        self.primal_residual, self.dual_residual = np.full(size, np.inf), np.full(size, np.inf)
        #: The answers of the problems that are done, which later iterations must not touch.
        self.frozen: list[Tensor] = []

    def reopen(self) -> None:
        """After a resume: go on with whatever the present ``tol`` does not accept."""
        self.done = self.done & (self.error <= self.tol)
        self.stalled = self.stalled & self.done

    def due(self, n: int) -> bool:
        return n >= self._next

    def answer(self) -> list[Tensor]:
        """The current values of the variables, inside the domains of their penalties."""
        geometry, primal = self.iterate.geometry, self.iterate.estimate()
        chosen = [isinstance(geometry, Graph) and geometry.answers_with_point(i) for i in range(len(primal))]
        if any(chosen):
            primal = [p.point if pick else x for x, p, pick in zip(primal, self.iterate.points(), chosen, strict=False)]
        return self._gap.feasible(primal)

    def check(self, n: int) -> bool:
        """Measure iteration ``n``. Returns False if the iterates have overflowed."""
        self._next = n + max(self._stride * (1 if n < 4 * self._stride else 2), int(n * _SPACING))
        primal, dual, length = self.iterate.residuals()
        moved, spread, magnitude = self._movement()
        if not np.isfinite(length + moved + magnitude).all():
            return False
        self._largest = np.maximum(self._largest, magnitude)
        scale = self._scale
        if scale is None:
            scale = np.maximum(np.where(spread > 0, spread, magnitude), 1e-3 * self._largest)
            scale = np.where(scale > 0, scale, 1.0)
        estimate = self._estimate(n, moved, length, 4 * self.batch.eps * magnitude) / scale

        active = ~self.done
        passed = estimate <= self.tol if self.tol else np.zeros_like(active)
        self._estimated = np.where(passed, np.minimum(self._estimated, n), np.inf)
        certified, gap = np.zeros_like(active), np.full_like(estimate, np.nan)
        if self._gap.certifies and self._measure is None and self.tol:
            # A certificate costs an iteration, so ask only when the last one, falling fast, would pass by now.
            hoped = self._bound * (self._bounded / n) ** 4
            asked = active & np.where(self._bounded > 0, hoped <= self.tol, estimate <= 1.5 * self.tol)
            if asked.any():
                answer, bound, gap = self._gap.certify(
                    self.answer(), self.iterate.fused_slack() or self.iterate.points()
                )
                bound = (bound + self.batch.eps * magnitude) / scale
                self._bound, self._bounded = np.where(asked, bound, self._bound), np.where(asked, n, self._bounded)
                certified = asked & (bound <= self.tol)
                self._freeze(certified, answer)
            hopeless = ~(self._bound <= _REACH * self.tol) | (n >= _PATIENCE * self._estimated)
            passed, estimate = certified | (passed & hopeless), np.where(certified, self._bound, estimate)
        stalled = ~passed & (self._quiet >= 3) & bool(self.tol)
        self._freeze(active & (passed | stalled) & ~certified, self.answer)

        news = {"error": estimate, "gap": gap, "primal_residual": primal, "dual_residual": dual}
        for name, value in (news | {"certified": certified, "stalled": stalled, "done": passed | stalled}).items():
            setattr(self, name, np.where(active, value, getattr(self, name)))
        return True

    def result(self) -> list[Tensor]:
        self._freeze(~self.done, self.answer)
        return self.frozen

    def _freeze(self, which: np.ndarray, answer: Callable[[], list[Tensor]]) -> None:
        if not which.any():
            return
        values = answer()
        if which.all() or not self.frozen:
            self.frozen = [value.clone(memory_format=torch.contiguous_format) for value in values]
        else:
            index = torch.from_numpy(np.flatnonzero(which)).to(values[0].device)
            for frozen, value in zip(self.frozen, values, strict=True):
                frozen[index] = value[index]

    def _movement(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The RMS change of what is measured since the last check, its range, and its largest absolute value."""
        values, batch = self.iterate.estimate(), self.batch
        if self._measure is not None:
            values = [self._measure.linear_part(dict(zip(self.iterate.problem.variables, values, strict=True)))]
        if not self._snapshot:
            self._snapshot = [value.clone(memory_format=torch.contiguous_format) for value in values]
        found: list[Any] = []
        for value, old in zip(values, self._snapshot, strict=True):
            found.append(self.iterate.movement(value, old))
        squares, lows, highs = np.swapaxes(found, 0, 1)
        moved = np.sqrt(squares.sum(0) / sum(batch.count(value.shape) for value in values))
        return moved, highs.max(0) - lows.min(0), np.maximum(highs.max(0), -lows.min(0))

    def _estimate(self, n: int, moved: np.ndarray, length: np.ndarray, floor: np.ndarray) -> np.ndarray:
        times = self._times
        times.append(n)
        self._lengths.append(length)
        self._speeds.append(moved / (n - times[-2]) if len(times) > 1 else moved)
        still, closed = moved <= 2 * floor, length <= 2 * floor
        if len(times) < 3:  # only a start at the solution can be recognised yet
            return np.where(still & closed, 64 * floor, np.inf)
        back = max((j for j in range(1, len(times) - 1) if times[j] <= n / 2), default=1)
        middle, earlier = (times[-1] + times[-2]) / 2, (times[back] + times[back - 1]) / 2
        with np.errstate(all="ignore"):
            decay = np.log(self._speeds[back] / self._speeds[-1]) / np.log(middle / earlier)
        # A steep decay is believed only of a problem that is easy enough to be done early.
        steepest = min(4.0, max(_STEEPEST, 80 * self._stride / (n + self.age)))
        remaining = self._speeds[-1] * (middle + self.age) / np.clip(decay - 1, 0.3, steepest)
        remaining = np.where(still, floor, np.where(decay > 0.25, _SAFETY * remaining, np.inf))
        closing = (length <= 64 * floor) | (length < 0.95 * self._lengths[back])
        self._quiet = np.where(still & closed, self._quiet + 1, 0)
        return np.where(closing, np.maximum(np.maximum(remaining, length), floor), np.inf)
