"""Bound the error by the duality gap. That costs an iteration, so try seldom, and give up in time."""

from __future__ import annotations

import numpy as np

from recon.engine.iterations.base import Iterate
from recon.engine.stopping.answers import Answers
from recon.engine.stopping.estimator import Estimate
from recon.engine.stopping.gap import Gap

_LONGEST = 3  # a certificate may take this many times the iterations that the estimate did
_HOPELESS = 8  # unless its bound is over this many times `tol`


class Certifier:
    def __init__(self, iterate: Iterate, gap: Gap, answers: Answers, tol: float) -> None:
        self.iterate, self._gap, self._answers, self._tol = iterate, gap, answers, tol
        size = iterate.geometry.batch.size
        #: The last proven bound, as a share of the scale, and its iteration; zero before the first.
        self.bound, self.bound_at = np.zeros(size), np.zeros(size)
        #: The iteration since which the estimate has been within ``tol``.
        self.passing_since = np.full(size, np.inf)

    def certify(self, n: int, estimate: Estimate, active: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which ``active`` problems are proven within ``tol``, and their gaps or NaN. It keeps the proven answers."""
        # Ask only when the last bound, falling fast, would pass by now.
        hoped = self.bound * (self.bound_at / n) ** 4
        asked = active & np.where(self.bound_at > 0, hoped <= self._tol, estimate.error <= 1.5 * self._tol)
        if not asked.any():
            return asked, np.full_like(self.bound, np.nan)
        answer, bound, gap = self._gap.certify(
            self._answers.current(), self.iterate.fused_slack() or self.iterate.points()
        )
        bound = (bound + estimate.rounding) / estimate.scale
        self.bound, self.bound_at = np.where(asked, bound, self.bound), np.where(asked, n, self.bound_at)
        certified = asked & (bound <= self._tol)
        self._answers.keep(certified, answer)
        return certified, gap

    def gives_up(self, n: int, passing: np.ndarray) -> np.ndarray:
        """Which of the problems whose estimate is ``passing`` should stop without a certificate."""
        self.passing_since = np.where(passing, np.minimum(self.passing_since, n), np.inf)
        return passing & (~(self.bound <= _HOPELESS * self._tol) | (n >= _LONGEST * self.passing_since))
