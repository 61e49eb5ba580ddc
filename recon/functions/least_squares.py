"""Least squares, with a resolvent found by conjugate gradients."""

from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from recon.functions.base import Function, Parameter, Step
from recon.operators import LinearMap
from recon.operators.constants import Constant, finite_tensor


class LeastSquares(Function):
    """f(x) = (weight / 2)·‖A x − data‖², with a resolvent that is found by conjugate gradients.

    The engine does not wait for the exact resolvent: it takes the first of ``approximations`` that is good enough, and
    starts the next solve from there. The function has no conjugate.

    Args:
        operator: The linear map A.
        data: A tensor shaped like A x.
        weight: A number.

    Example:
        >>> import torch
        >>> from recon.functions import LeastSquares
        >>> from recon.operators import Matrix
        >>> float(LeastSquares(Matrix([[1.0, 1.0]]), [1.0])(torch.tensor([1.0, 2.0])))
        2.0

    References:
        The tests for "good enough" are those of Remark 3.3 of Combettes and Eckstein.
    """

    def __init__(self, operator: LinearMap, data: Any, weight: float = 1.0) -> None:
        self.operator = operator
        self._data = Constant(finite_tensor(data, "the data"))
        self.weight = Parameter(float(weight), "the weight of LeastSquares").low
        self.constants = ("its weight",) if getattr(weight, "requires_grad", False) else ()

    def _residual(self, x: Tensor) -> Tensor:
        image, data = self.operator(x), self._data.like(x)
        if image.shape != data.shape:
            raise ValueError(f"{self.operator!r} gives shape {image.shape[:]}, but the data has {data.shape[:]}")
        return image - data

    def parts(self, x: Tensor) -> Tensor:
        return self.weight / 2 * self._residual(x).square()

    def approximations(self, x: Tensor, step: Step, start: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Points (u, ∇f(u)) from ``start`` on, with u + step·∇f(u) ever nearer x; it ends at the rounding level."""
        point = start
        gradient = self.weight * self.operator.adjoint(self._residual(point))
        direction = residual = x - point - step * gradient
        size = residual.square().sum()
        floor = torch.finfo(x.dtype).eps ** 2 * (x.square().sum() + (x - residual).square().sum())
        yield point, gradient
        for _ in range(20 * x.numel() + 100):  # exact arithmetic would need x.numel() at most
            if not size > floor:
                return
            curved = self.weight * self.operator.adjoint(self.operator(direction))
            pushed = direction + step * curved
            length = size / (direction * pushed).sum()
            point, gradient = point + length * direction, gradient + length * curved
            residual = residual - length * pushed
            previous, size = size, residual.square().sum()
            direction = residual + size / previous * direction
            yield point, gradient

    def resolvent(self, x: Tensor, step: Step) -> Tensor:
        point = x
        for point, _ in self.approximations(x, step, x):  # noqa: B007
            pass
        return point
