"""A tensor cut into the blocks of a family, and the linear map that takes some of them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from recon.operators import LinearMap


@dataclass(frozen=True)
class Cut:
    """Each leading axis of ``shape`` in so many equal runs as ``counts`` says. Blocks are in row-major order."""

    shape: tuple[int, ...]
    counts: tuple[int, ...]

    @cached_property
    def axes(self) -> tuple[int, ...]:
        """Those that are cut, counted from the end."""
        return tuple(axis - len(self.shape) for axis, count in enumerate(self.counts) if count > 1)

    @cached_property
    def grid(self) -> tuple[int, ...]:
        return tuple(count for count in self.counts if count > 1)

    def split(self, x: Tensor) -> Tensor:
        """A view of shape (*grid, *the shape of one block)."""
        for done, (axis, count) in enumerate(zip(self.axes, self.grid, strict=True)):
            x = x.unflatten(axis, (count, -1)).movedim(axis - 1, done)
        return x

    def sums(self, x: Tensor) -> Tensor:
        """One for each block."""
        return self.split(x).reshape(math.prod(self.grid), -1).sum(1)

    def places(self, members: np.ndarray, device: torch.device) -> Tensor:
        """Where these blocks lie in the grid: a row for each of its axes."""
        return torch.from_numpy(np.stack(np.unravel_index(members, self.grid))).to(device, non_blocking=True)


class Selection(LinearMap):
    """x ↦ the blocks at ``places``, end to end along the first axis that is cut.

    The axes keep their meaning, so a penalty that separates along the cut applies to the result as it does to x.
    """

    def __init__(self, cut: Cut, places: Tensor) -> None:
        self.cut, self._index = cut, places.unbind()

    def apply(self, x: Tensor) -> Tensor:
        axis = self.cut.axes[0]
        return self.cut.split(x)[self._index].movedim(0, axis - 1).flatten(axis - 1, axis)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.write(y.new_zeros(self.cut.shape), y)

    def write(self, x: Tensor, y: Tensor) -> Tensor:
        """Put ``y`` in the place of these blocks of ``x``."""
        axis = self.cut.axes[0]
        self.cut.split(x)[self._index] = y.unflatten(axis, (len(self._index[0]), -1)).movedim(axis - 1, 0)
        return x

    def parameter(self, values: Tensor) -> Tensor:
        """These blocks' share of a tensor that broadcasts to the whole."""
        shape = [1] * (len(self.cut.shape) - values.ndim) + list(values.shape)
        if all(shape[axis] == 1 for axis in self.cut.axes):
            return values
        for axis in self.cut.axes:
            shape[axis] = self.cut.shape[axis]
        return self.apply(values.expand(shape))

    def after(self, operator: LinearMap, like: Tensor) -> LinearMap:
        """``self @ operator``, computing only these rows if the operator can."""
        if len(self.cut.axes) > 1:
            return self @ operator
        run = self.cut.shape[self.cut.axes[0]] // self.cut.grid[0]
        rows = (run * self._index[0][:, None] + torch.arange(run, device=like.device)).flatten()
        return operator.select_rows(self.cut.axes[0], rows, like) or self @ operator
