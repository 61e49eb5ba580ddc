"""What Algorithm 3.4 asks of a geometry. An iterate is a list: the variables, then the duals of ``terms``."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from recon.engine.primitives.batch import Batch
from recon.engine.primitives.block import Block, GraphPoint
from recon.engine.primitives.sampling import Sample, sample
from recon.functions.base import Step

#: A graph point for each block of the user's problem.
Points = list[GraphPoint]


class HalfSpace(NamedTuple):
    #: (t*, t), the gradient of the separator in the metric, projected onto the subspace.
    normal: list[Tensor]
    #: τ, its squared length.
    size: Tensor
    #: The separator at the iterate: the numerator of θ.
    excess: Tensor
    #: ‖a_i* + Σ_k L_ki* b_k*‖² for each variable, then ‖b_k − Σ_i L_ki a_i‖² for each term.
    residuals: list[Tensor]


class Geometry:
    """A metric, set by one weight ρ_k for each of ``terms``, and a subspace that holds every solution."""

    name: str
    batch: Batch
    #: The blocks that have a resolvent to evaluate; and those of them that have a dual variable, in the duals' order.
    blocks: list[Block]
    terms: list[Block]
    #: The shapes of the variables and of the duals.
    shapes: list[tuple[int, ...]]
    #: Roughly ‖L_k‖² for each of ``terms``.
    gains: list[float]
    #: The default λ when all blocks are active, and ‖Q‖.
    relaxation: float
    quadratic_gain = 0.0

    def balanced(self, blocks: list[Block]) -> list[Block]:
        """Those of the user's blocks that may be given a weight ρ."""
        return self.terms

    def owner(self, term: Block) -> int:
        """The number of the user's block that one of ``terms`` stands for."""
        return term.index

    def weigh(self, weights: np.ndarray) -> None:
        """Set the metric from ρ, which has a row for each term and a column for each problem of the batch."""
        raise NotImplementedError

    def step(self, block: Block) -> Step:
        """The γ_i or μ_k that suits the metric."""
        raise NotImplementedError

    def given_step(self, block: Block, step: float) -> Step:
        """The user's γ_i or μ_k, as the block takes it."""
        return step

    def embed(self, primal: Sequence[Tensor], duals: Sequence[Tensor | None]) -> list[Tensor | None]:
        """The user's variables and duals as an iterate, in which None stands for a dual of zero."""
        raise NotImplementedError

    def enter(self, iterate: list[Tensor]) -> list[Tensor]:
        """The nearest point of the subspace."""
        raise NotImplementedError

    def direction(self, slopes: list[Tensor], squares: list[Tensor]) -> tuple[list[Tensor], Tensor]:
        """``HalfSpace.normal`` and ``size``, from the separator's Euclidean gradient and its parts' squared norms."""
        raise NotImplementedError

    def inner(self, first: list[Tensor], second: list[Tensor]) -> Tensor:
        """The metric's inner product of two directions in the subspace."""
        raise NotImplementedError

    def distances(self, squares: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """From ``HalfSpace.residuals``: the RMS primal and dual residuals, and their size in units of x."""
        raise NotImplementedError

    def samples(self, points: dict[int, GraphPoint]) -> list[Sample]:
        """For each of ``terms``, the primal and the dual side whose movements its ρ should balance."""
        found = (points[term.index] for term in self.terms)
        return [(sample(self.batch, point.point), sample(self.batch, point.dual)) for point in found]

    def estimate(self, iterate: list[Tensor], points: dict[int, GraphPoint]) -> list[Tensor]:
        """The best guess at the user's variables that costs nothing."""
        raise NotImplementedError

    def points(self, iterate: list[Tensor], points: dict[int, GraphPoint]) -> Points:
        """Graph points in the terms of the user's problem."""
        raise NotImplementedError
