"""Subspaces that hold every solution (Remark 3.5), for the scalar metric."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from recon.engine.primitives.batch import Batch
from recon.engine.primitives.block import Block
from recon.functions import LinearMonotone, SquaredL2
from recon.functions.base import Step
from recon.operators import Identity, LinearMap, Mask

Projector = Callable[[list[Tensor], list[Tensor]], tuple[Sequence[Tensor], Sequence[Tensor]]]


class Subspace:
    def project(self, parts: list[Tensor], inverse: list[Step], affine: bool) -> list[Tensor]:
        """Project in the metric whose inverse is ``inverse``: a point if ``affine``, otherwise a direction."""
        raise NotImplementedError


class _Own(Subspace):
    """The user's orthogonal projector."""

    def __init__(self, projector: Projector, count: int) -> None:
        self.projector, self.count = projector, count

    def project(self, parts: list[Tensor], inverse: list[Step], affine: bool) -> list[Tensor]:
        primal, duals = self.projector(parts[: self.count], parts[self.count :])
        projected = [*primal, *duals]
        if [part.shape for part in projected] != [part.shape for part in parts]:
            raise ValueError("a subspace projector must return (variables, duals) in the shapes that it was given")
        return projected


class _Sum(Subspace):
    """(3.55): Σ_k v_k* = 0, or = z* if there is one."""

    def __init__(self, blocks: list[Block]) -> None:
        variable, *terms = blocks
        if variable.penalty is not None or not all(
            not term.is_variable and type(term.operators[0]) is Identity for term in terms
        ):
            raise ValueError("subspace='sum' needs one variable without a penalty, and no operator in any term")
        self.target = variable.shift

    def project(self, parts: list[Tensor], inverse: list[Step], affine: bool) -> list[Tensor]:
        total = sum(parts[2:], parts[1])
        if affine and self.target is not None:
            total = total - self.target
        multiplier = total / sum(inverse[1:])
        return [parts[0], *(part - weight * multiplier for part, weight in zip(parts[1:], inverse[1:], strict=True))]


class _Linear(Subspace):
    """(3.48), for each variable: A_i x_i + Σ_k L_ki* v_k* = z_i*. Conjugate gradients find the multiplier."""

    def __init__(self, blocks: list[Block], batch: Batch) -> None:
        self.batch = batch
        self.variables = [block for block in blocks if block.is_variable]
        self.terms = blocks[len(self.variables) :]
        self.linear = [_as_linear(block) for block in self.variables]

    def _constraint(self, parts: list[Tensor]) -> list[Tensor]:
        duals = parts[len(self.variables) :]
        return [
            sum((operator.adjoint(duals[k]) for k, operator in block.operators.items()), linear(part))
            for block, linear, part in zip(self.variables, self.linear, parts, strict=False)
        ]

    def _correction(self, multipliers: list[Tensor], inverse: list[Step]) -> list[Tensor]:
        parts: list[Any] = [linear.adjoint(part) for linear, part in zip(self.linear, multipliers, strict=True)]
        parts += [sum(operator(multipliers[i]) for i, operator in term.operators.items()) for term in self.terms]
        return [weight * part for weight, part in zip(inverse, parts, strict=True)]

    def project(self, parts: list[Tensor], inverse: list[Step], affine: bool) -> list[Tensor]:
        batch, residual = self.batch, self._constraint(parts)
        if affine:
            residual = [r if b.shift is None else r - b.shift for r, b in zip(residual, self.variables, strict=True)]

        def along(origin: list[Tensor], length: Tensor, direction: list[Tensor]) -> list[Tensor]:
            return [part + batch.spread(length, part) * move for part, move in zip(origin, direction, strict=True)]

        direction, size = residual, batch.dots(residual, residual)
        floor = (8 * batch.eps) ** 2 * size
        for _ in range(20 * sum(part.numel() for part in residual) + 100):
            if not (unfinished := size > floor).any():
                break
            correction = self._correction(direction, inverse)
            pushed = self._constraint(correction)
            curvature = batch.dots(direction, pushed)
            length = torch.where(unfinished & (curvature > 0), size / curvature, 0)
            parts, residual = along(parts, -length, correction), along(residual, -length, pushed)
            previous, size = size, torch.where(length > 0, batch.dots(residual, residual), 0)
            direction = along(residual, torch.where(length > 0, size / previous, 0), direction)
        return parts


def _as_linear(block: Block) -> LinearMap:
    if block.penalty is None:
        return 0.0 * Identity()
    if type(block.penalty) is SquaredL2:
        return Mask(block.penalty.weight)
    if isinstance(block.penalty, LinearMonotone):
        return block.penalty.operator
    raise ValueError(f"subspace='linear' needs no penalty, SquaredL2 or LinearMonotone on each variable: {block.name}")


def make_subspace(subspace: str | Projector | None, blocks: list[Block], batch: Batch) -> Subspace | None:
    if subspace is None:
        return None
    if callable(subspace):
        return _Own(subspace, sum(block.is_variable for block in blocks))
    if subspace == "sum":
        return _Sum(blocks)
    if subspace == "linear":
        return _Linear(blocks, batch)
    raise ValueError(f"unknown subspace {subspace!r}: choose 'linear' or 'sum', or pass a projector")
