"""What every iteration has in common."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

from recon.engine.geometry.base import Geometry, Points
from recon.engine.iterations.backend import Backend
from recon.engine.primitives.sampling import Sample, sample
from recon.problem import Problem

#: γ_n, μ_n or λ_n as a function of n.
ByIteration = Callable[[int], float]


class Iterate:
    """What the loop asks of the state: jobs to run, a place for their results, a projection, and measurements."""

    #: What a checkpoint calls this kind of iteration.
    name: str
    problem: Problem
    geometry: Geometry
    backend: Backend
    #: Whether a block may start again before its last job has joined, as in a record written by hand.
    jobs_overlap = False
    #: Whether compiled kernels do part of the work.
    fused = False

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

    def job_of_some(self, block: int, members: np.ndarray, n: int) -> Callable[[], Any]:
        """``job`` for some ``members`` of a family. The others keep their graph points."""
        raise NotImplementedError

    def accept_some(self, block: int, members: np.ndarray, result: Any) -> None:
        raise NotImplementedError

    def project(self, n: int) -> None:
        raise NotImplementedError

    def release(self) -> None:
        """The run is over: free what only further iterations would need."""

    def scores(self) -> list[float]:
        """One for each of the paper's blocks, in the order of their numbers."""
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

    def fused_slack(self) -> tuple[np.ndarray, Tensor] | None:
        """What ``Gap.certify`` needs, if kernels can supply it."""
        return None
