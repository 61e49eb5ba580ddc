"""A variable or a term as the engine sees it, and a point in the graph of its operator."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from recon.engine.primitives.batch import along
from recon.engine.primitives.cut import Cut, Selection
from recon.functions.base import Step
from recon.operators import LinearMap
from recon.problem import Problem


class ResolventError(RuntimeError):
    """A block raised an exception, or returned something that is not a finite tensor of the right shape."""


class GraphPoint(NamedTuple):
    """``dual`` ∈ B(``point``). For a variable this is (a_i, z_i* + a_i*), and for a term (b_k − r_k, b_k*)."""

    point: Tensor
    dual: Tensor
    #: L_ki a_i for each term that a variable feeds, or L_ki* b_k* for each variable of a term.
    pushed: tuple[Tensor, ...] = ()
    #: A number that is finite only if the point is; it stays on the device.
    checksum: Tensor | None = None


@dataclass(frozen=True, eq=False)
class Block:
    """One operator A_i or B_k with its data, or a family of them. It never changes, so a worker can keep it."""

    index: int
    name: str
    penalty: Any
    #: L_ki, by the position k of the term for a variable, and by the position i of the variable for a term.
    operators: dict[int, LinearMap]
    #: z_i* for a variable, r_k for a term.
    shift: Tensor | None
    is_variable: bool
    cut: Cut | None = field(default=None, kw_only=True)

    @property
    def size(self) -> int:
        """How many of the paper's blocks this is."""
        return 1 if self.cut is None else math.prod(self.cut.grid)

    def select(self, selection: Selection, like: Tensor) -> Block:
        """Some members of this family, as one block."""
        penalty = self.penalty
        if hasattr(penalty, "for_blocks"):
            penalty = penalty.for_blocks(selection.parameter, like)
        operators = {
            other: operator @ selection.T if self.is_variable else selection.after(operator, like)
            for other, operator in self.operators.items()
        }
        shift = None if self.shift is None else selection(self.shift)
        return replace(self, penalty=penalty, operators=operators, shift=shift, cut=None)

    def gather(self, others: tuple[Tensor, ...]) -> Tensor:
        """z_i* − l_i* for a variable, l_k − r_k for a term."""
        maps = (operator.adjoint if self.is_variable else operator for operator in self.operators.values())
        first, *rest = (apply(other) for apply, other in zip(maps, others, strict=True))
        total = sum(rest, first)
        if self.is_variable:
            return -total if self.shift is None else self.shift - total
        return total if self.shift is None else total - self.shift

    def push(self, point: Tensor, dual: Tensor) -> tuple[Tensor, ...]:
        return tuple(op(point) if self.is_variable else op.adjoint(dual) for op in self.operators.values())

    def resolvent(self, centre: Tensor, step: Step) -> Tensor:
        point = self.penalty.resolvent(centre, step)
        if not isinstance(point, Tensor):
            raise TypeError(f"the resolvent returned {type(point).__name__}, not a tensor")
        if point.shape != centre.shape or point.device != centre.device:
            raise ValueError(
                f"the resolvent turned shape {tuple(centre.shape)} on {centre.device} "
                f"into shape {tuple(point.shape)} on {point.device}"
            )
        return point.to(centre.dtype)

    def graph_point(self, anchor: Tensor, slope: Tensor, step: Step) -> GraphPoint:
        """The point of the graph with point + step·dual = anchor + step·slope."""
        centre = along(anchor, step, slope)
        if self.penalty is None:
            return GraphPoint(centre, torch.zeros_like(centre))
        point = self.resolvent(centre, step)
        return GraphPoint(point, along(slope, 1 / step, anchor - point))

    def failure(self, error: Exception) -> ResolventError:
        return ResolventError(f"{self.name} failed: {type(error).__name__}: {error}")

    def not_finite(self) -> ResolventError:
        return ResolventError(f"{self.name} returned NaN or infinite values")


def make_blocks(problem: Problem) -> list[Block]:
    """The blocks of a problem, in the order of ``Problem.blocks``."""
    place = {variable: i for i, variable in enumerate(problem.variables)}
    blocks = []
    for i, variable in enumerate(problem.variables):
        feeds = {k: term.operators[variable] for k, term in enumerate(problem.terms) if variable in term.operators}
        name = _name("variable", i, variable.name, variable.penalty)
        cut = Cut(tuple(variable.start.shape), variable.blocks) if variable.blocks else None
        blocks.append(Block(i, name, variable.penalty, feeds, variable.linear, is_variable=True, cut=cut))
    for k, term in enumerate(problem.terms):
        reads = {place[variable]: operator for variable, operator in term.operators.items()}
        name = _name("term", k, term.name, term.penalty)
        cut = Cut(tuple(term.shape), term.blocks) if term.blocks else None
        blocks.append(Block(len(place) + k, name, term.penalty, reads, term.offset, is_variable=False, cut=cut))
    return blocks


def _name(kind: str, position: int, name: str | None, penalty: Any) -> str:
    label = f"{kind} {position}" if name is None else f"{kind} {position} {name!r}"
    return label if penalty is None else f"{label} ({type(penalty).__name__})"
