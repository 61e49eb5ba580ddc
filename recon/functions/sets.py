"""What the indicators of balls and of the simplex have in common."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from recon.functions.base import Function, Parameter


class GroupSet(Function):
    """The indicator of a set of some ``size``, in which each group of entries along the axes ``dim`` must lie."""

    coupled_axes: tuple[int, ...]

    def __init__(self, size: Any, what: str, dim: int | Sequence[int]) -> None:
        self._size = Parameter(size, f"the {what} of {type(self).__name__}")
        self.coupled_axes = (dim,) if isinstance(dim, int) else tuple(dim)
        if not self.coupled_axes:
            raise ValueError(f"{type(self).__name__} needs at least one axis in dim; for single entries, use Box")

    def _axes(self, x: Tensor) -> tuple[int, ...]:
        if not all(-x.ndim <= axis < x.ndim for axis in self.coupled_axes):
            raise ValueError(f"{self!r} groups along axes {self.coupled_axes}, but its argument has shape {x.shape[:]}")
        return self.coupled_axes

    def _sum(self, x: Tensor) -> Tensor:
        return x.sum(self._axes(x), keepdim=True)

    def _largest(self, x: Tensor) -> Tensor:
        return x.amax(self._axes(x), keepdim=True)
