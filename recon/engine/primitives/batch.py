"""Inner products and scalars that are kept apart for each problem of a batch."""

import math
from collections.abc import Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

from recon.functions.base import Step
from recon.problem import Problem

_LONGEST_DOT = 1 << 22  # BLAS adds in one run for each lane, which loses digits that a sum by halves keeps


def along(origin: Tensor, length: Step, direction: Tensor, out: Tensor | None = None) -> Tensor:
    """origin + length·direction, in one pass."""
    if isinstance(length, Tensor):
        return torch.addcmul(origin, length, direction, out=out)
    return torch.add(origin, direction, alpha=length, out=out)


class Batch:
    """A problem that is not batched counts as a batch of one. On the host, a scalar is an array of ``size``."""

    def __init__(self, problem: Problem) -> None:
        self.like = problem.variables[0].start
        self.batched = problem.batched
        self.size = len(self.like) if self.batched else 1
        self.eps = torch.finfo(self.like.dtype).eps

    def total(self, values: Tensor) -> Tensor:
        if not self.batched:
            return values.sum()
        if values.shape[:1] != (self.size,):
            raise ValueError(f"a function of a batched problem must keep the batch axis, but gave {values.shape[:]}")
        return values.sum(tuple(range(1, values.ndim))) if values.ndim > 1 else values

    def dot(self, first: Tensor, second: Tensor) -> Tensor:
        if not self.batched and first.stride() == second.stride() and first.shape == second.shape:
            # No temporary, if the entries lie side by side in some order, as a gradient's do.
            if not first.is_contiguous():
                first, second = first.movedim(-1, 0), second.movedim(-1, 0)
            if first.is_contiguous() and first.numel() <= _LONGEST_DOT:
                return torch.dot(first.view(-1), second.view(-1))
        return self.total(first * second)

    def square(self, values: Tensor) -> Tensor:
        """‖values‖², without a temporary."""
        if not self.batched:
            return torch.linalg.vector_norm(values).square()
        return torch.linalg.vector_norm(self.rows(values), dim=1).square()

    def dots(self, first: Iterable[Tensor], second: Iterable[Tensor]) -> Tensor:
        head, *tail = (self.dot(a, b) for a, b in zip(first, second, strict=True))
        return sum(tail, head)

    def spread(self, scalar: Tensor, over: Tensor) -> Tensor:
        """A scalar on the device, shaped to broadcast against ``over``."""
        return scalar.view(-1, *(1,) * (over.ndim - 1)) if self.batched else scalar

    def factor(self, scalar: Tensor, over: Tensor) -> Step:
        """``spread``, but as a Python number where that is quicker and costs no wait."""
        return self.spread(scalar, over) if self.batched or not scalar.is_cpu else scalar.item()

    def step(self, scalar: np.ndarray, ndim: int) -> Step:
        """A scalar on the host, as a factor for tensors of ``ndim`` axes."""
        if not self.batched:
            return float(scalar[0])
        step = torch.tensor(scalar.tolist(), dtype=self.like.dtype, device="cpu")
        return step.to(self.like.device, non_blocking=True).view(-1, *(1,) * (ndim - 1))

    def host(self, scalar: Tensor) -> np.ndarray:
        return scalar.cpu().numpy().astype(np.float64).reshape(-1)

    def hosts(self, scalars: Sequence[Tensor]) -> np.ndarray:
        """Several scalars in one transfer, a row each."""
        return self.host(torch.stack(list(scalars))).reshape(len(scalars), self.size)

    def count(self, shape: Sequence[int]) -> int:
        """How many numbers a tensor of ``shape`` holds for each problem."""
        return math.prod(shape) // self.size

    def rows(self, values: Tensor) -> Tensor:
        return values.reshape(self.size, -1)
