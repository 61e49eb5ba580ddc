"""A term that is known by its gradient."""

import math
from collections import deque
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from recon.functions.base import Function, Step
from recon.operators.modules import transposed_at

_MEMORY = 8  # a step must bring the residual below the largest of so many before it
_MOST_STEPS, _MOST_CUTS = 2000, 60  # of the inner solver, and of the length of one step


class Smooth(Function):
    """Any convex function with a Lipschitz gradient. No Lipschitz constant is needed.

    The engine takes forward steps with backtracking in place of its resolvent. A batched or unrolled solve needs the
    resolvent itself, which solves u + step·g(u) = x for the gradient g, by Barzilai and Borwein's steps.

    It can be cut into ``blocks`` where it separates, and treats all blocks alike. So put any data in the expression.

    Args:
        function: From a tensor to its value. Autograd takes the gradient.
        gradient: In place of that, any monotone Lipschitz map g. The term then has no value.

    Example:
        >>> import torch
        >>> from recon.functions import Smooth
        >>> Smooth(lambda x: x.square().sum()).resolvent(torch.tensor([3.0]), step=1.0).round(decimals=3)
        tensor([1.])

    References:
        Johnstone and Eckstein, "Projective splitting with forward steps" (2022).
    """

    def __init__(
        self, function: Callable[[Tensor], Tensor] | None = None, gradient: Callable[[Tensor], Tensor] | None = None
    ) -> None:
        given = [part for part in (function, gradient) if part is not None]
        if not given or not all(map(callable, given)):
            raise TypeError("Smooth takes a function of a tensor, its gradient=, or both")
        self._function, self._gradient = function, gradient

    def _scaled(self, factor: float) -> Function:
        function, gradient = self._function, self._gradient
        return Smooth(function and (lambda x: factor * function(x)), gradient and (lambda x: factor * gradient(x)))

    def parts(self, x: Tensor) -> Tensor:
        if self._function is None:
            raise ValueError("this Smooth has a gradient but no value, so there is no objective")
        return self._function(x)

    def gradient(self, x: Tensor) -> Tensor:
        if self._gradient is None:
            with torch.set_grad_enabled(torch.is_grad_enabled() and (x.requires_grad or self.parts(x).requires_grad)):
                return transposed_at(self, x, None, "write it in torch, or pass gradient=")
        found = self._gradient(x)
        if getattr(found, "shape", None) != x.shape:
            got = f"shape {tuple(found.shape)}" if hasattr(found, "shape") else type(found).__name__
            raise ValueError(f"the gradient was given shape {tuple(x.shape)} and returned {got}")
        return found.to(x)

    def separates(self, like: Tensor, axis: int, count: int) -> bool:
        """Whether its gradient at a random point is that of each of ``count`` runs along the axis, end to end."""
        x = torch.rand(like.shape, generator=torch.Generator().manual_seed(0), device="cpu").to(like)
        whole = self.gradient(x).detach()
        try:
            joined = torch.cat([self.gradient(run).detach() for run in x.chunk(count, axis)], axis)
        except (RuntimeError, ValueError, IndexError):  # as from data that it holds for the whole
            return False
        return bool((joined - whole).norm() <= 1e-4 * whole.norm())

    def approximations(self, x: Tensor, step: Step, start: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Points (u, g(u)) from ``start`` on, with u + step·g(u) ever nearer x; it ends at the rounding level."""
        point, gradient = start, self.gradient(start)
        residual, length = point + step * gradient - x, 1.0
        sizes = deque([_dot(residual, residual)], _MEMORY)
        if not math.isfinite(sizes[0]):
            raise ValueError("the gradient has NaN or infinite values")
        yield point, gradient
        for _ in range(_MOST_STEPS):
            if sizes[-1] <= (2 * torch.finfo(x.dtype).eps) ** 2 * (_dot(x, x) + _dot(point, point)):
                return
            # The residual is strongly monotone, so a short enough step against it makes it smaller.
            for _ in range(_MOST_CUTS):
                trial = point - length * residual
                slope = self.gradient(trial)
                left = trial + step * slope - x
                size, change = _dot(left, left), left - residual
                if not (turn := _dot(change, change)):
                    return
                best = -length * _dot(residual, change) / turn
                if size < max(sizes):
                    break
                length = min(best, length / 2) if best > 0 else length / 4
            else:
                return
            point, gradient, residual, length = trial, slope, left, best if best > 0 else length
            sizes.append(size)
            yield point, gradient

    def resolvent(self, x: Tensor, step: Step) -> Tensor:
        return deque(self.approximations(x, step, x), 1)[0][0]


def _dot(first: Tensor, second: Tensor) -> float:
    return float((first.detach() * second.detach()).sum(dtype=torch.float64))
