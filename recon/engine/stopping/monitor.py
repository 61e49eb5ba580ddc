"""Decide when each problem of a batch is within ``tol`` of its solution.

The duality gap certifies that where the objective is strongly convex. Elsewhere the distance is estimated.
"""

from __future__ import annotations

import numpy as np
from torch import Tensor

from recon.engine.iterations.base import Iterate
from recon.engine.stopping.answers import Answers
from recon.engine.stopping.certifier import Certifier
from recon.engine.stopping.estimator import Estimator
from recon.engine.stopping.gap import Gap
from recon.engine.stopping.newton import hidden_distance
from recon.problem import Expression

_SPACING = 0.12  # between checks, as a share of the iterations so far


class Monitor:
    def __init__(
        self, iterate: Iterate, gap: Gap, tol: float, scale: np.ndarray | None, measure: Expression | None, stride: int
    ) -> None:
        self.iterate, self.tol, self._stride = iterate, tol, stride
        self.estimator = Estimator(iterate, scale, measure, stride)
        self.answers = Answers(iterate, gap)
        self.certifier = Certifier(iterate, gap, self.answers, tol)
        self._certifies = gap.certifies and measure is None and tol > 0
        self.next_check, size = stride, iterate.geometry.batch.size
        self.done, self.stalled, self.certified = (np.zeros(size, bool) for _ in range(3))
        self.error, self.gap = np.full(size, np.inf), np.full(size, np.nan)
        self.primal_residual, self.dual_residual = np.full(size, np.inf), np.full(size, np.inf)

    def reopen(self) -> None:
        """After a resume: go on with whatever the present ``tol`` does not accept."""
        self.done = self.done & (self.error <= self.tol)
        self.stalled = self.stalled & self.done

    def due(self, n: int) -> bool:
        return n >= self.next_check

    def check(self, n: int) -> bool:
        """Measure iteration ``n``. Returns False if the iterates have overflowed."""
        self.next_check = n + max(self._stride * (1 if n < 4 * self._stride else 2), int(n * _SPACING))
        primal, dual, length = self.iterate.residuals()
        estimate = self.estimator.estimate(n, length)
        if estimate is None:
            return False

        active, error = ~self.done, estimate.error
        passed = estimate.believed & (error <= self.tol) & bool(self.tol)
        if self.tol and (active & (passed | estimate.at_rest)).any():
            is_fast = bool((estimate.is_fast | estimate.at_rest)[active].any())
            hidden = hidden_distance(self.iterate, self.estimator.measured, self.tol * estimate.scale, n, is_fast)
            error = np.maximum(error, hidden / estimate.scale)
            passed &= error <= self.tol
        if self._certifies:
            certified, gap = self.certifier.certify(n, estimate, active)
            passed = certified | self.certifier.gives_up(n, passed)
            error = np.where(certified, self.certifier.bound, error)
        else:
            certified, gap = np.zeros_like(active), np.full_like(error, np.nan)
        stalled = ~passed & estimate.at_rest & bool(self.tol)
        if (self.done | passed | stalled).all():
            self.iterate.release()  # before the answer is copied, which would be the peak of memory
        self.answers.keep(active & (passed | stalled) & ~certified, self.answers.current)

        news = {"error": error, "gap": gap, "primal_residual": primal, "dual_residual": dual}
        news |= {"certified": certified, "stalled": stalled, "done": passed | stalled}
        some_done = self.done.any()
        for name, value in news.items():
            setattr(self, name, np.where(active, value, getattr(self, name)) if some_done else value)
        return True

    def result(self) -> list[Tensor]:
        self.iterate.release()
        self.answers.keep(~self.done, self.answers.current)
        return self.answers.kept
