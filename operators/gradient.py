"""Forward differences."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .base import LinearMap
from .structure import Basis, Form, Shape


class Gradient(LinearMap):
    """x ↦ (x[i + e_a] − x[i]) / spacing[a]: the forward difference along each axis a, stacked on a new last axis.

    Args:
        ndim: The number of last axes to take differences along.
        boundary: With ``"neumann"`` the difference across the border is zero. With ``"periodic"`` it wraps around.
        spacing: The step along each axis, by default one.

    Example:
        >>> import torch
        >>> from recon.operators import Gradient
        >>> Gradient(ndim=1)(torch.tensor([1.0, 2.0, 4.0])).tolist()
        [[1.0], [2.0], [0.0]]
    """

    def __init__(self, ndim: int = 2, boundary: str = "neumann", spacing: Sequence[float] | None = None) -> None:
        if not isinstance(ndim, int) or ndim < 1:
            raise ValueError(f"ndim must be a positive integer, not {ndim!r}")
        if boundary not in ("neumann", "periodic"):
            raise ValueError(f"unknown boundary {boundary!r}: a gradient is 'neumann' or 'periodic'")
        self.ndim, self.boundary = ndim, boundary
        self.spacing = (1.0,) * ndim if spacing is None else tuple(float(step) for step in spacing)
        if len(self.spacing) != ndim or not all(0 < step < math.inf for step in self.spacing):
            raise ValueError(f"spacing must be {ndim} positive numbers, not {spacing!r}")
        self.shift_invariant = boundary == "periodic"

    def apply(self, x: Tensor) -> Tensor:
        parts = []
        for axis, step in enumerate(self.spacing, -self.ndim):
            beyond = x.narrow(axis, 0 if self.shift_invariant else -1, 1)
            part = torch.diff(x, dim=axis, append=beyond)
            parts.append(part if step == 1 else part / step)
        return torch.stack(parts).movedim(0, -1)  # each component stays contiguous in memory

    def adjoint(self, y: Tensor) -> Tensor:
        if y.ndim <= self.ndim or y.shape[-1] != self.ndim:
            raise ValueError(f"a {self.ndim}-D gradient has a last axis of {self.ndim}, not shape {tuple(y.shape)}")
        x = torch.zeros_like(y[..., 0], memory_format=torch.contiguous_format)
        for axis, step in enumerate(self.spacing, -self.ndim):
            part, inner = y[..., axis], x.shape[axis] - 1
            x.narrow(axis, 0, inner).sub_(part.narrow(axis, 0, inner), alpha=1 / step)
            x.narrow(axis, 1, inner).add_(part.narrow(axis, 0, inner), alpha=1 / step)
            if self.shift_invariant:
                x.narrow(axis, inner, 1).sub_(part.narrow(axis, inner, 1), alpha=1 / step)
                x.narrow(axis, 0, 1).add_(part.narrow(axis, inner, 1), alpha=1 / step)
        return x

    def output_shape(self, shape: Shape, like: Tensor) -> Shape:
        return (*shape, self.ndim) if len(shape) >= self.ndim else super().output_shape(shape, like)

    def axis_grams(self, shape: Shape, basis: Basis, like: Tensor) -> list[Tensor]:
        """The eigenvalues of D*D for the difference D along each axis, shaped to broadcast; ``gram`` is their sum."""
        grams = []
        for axis, step in enumerate(self.spacing, -self.ndim):
            size = shape[axis]
            count = size // 2 + 1 if basis == "fourier" and axis == -1 else size
            angle = torch.arange(count, dtype=torch.float64, device=like.device) * (math.pi / size)
            gram = (2 / step * torch.sin(angle if basis == "fourier" else angle / 2)).square()
            grams.append(gram.to(like.dtype).view(-1, *(1,) * (-1 - axis)))
        return grams

    def gram(self, shape: Shape, basis: Basis, like: Tensor) -> Tensor | None:
        if self.shift_invariant != (basis == "fourier"):
            return None
        first, *others = self.axis_grams(shape, basis, like)
        return sum(others, first)

    def form(self, shape: Shape, padded: Shape, basis: Basis) -> Form[LinearMap] | None:
        if self.shift_invariant == (basis == "fourier"):
            return Form(self) if shape == padded else None
        if self.shift_invariant:
            return None
        size = shape[-self.ndim :]
        inside = torch.ones((self.ndim, *size), dtype=torch.bool, device="cpu")
        for axis in range(self.ndim):
            inside[axis].select(axis, -1).fill_(False)
        window = None if shape == padded else tuple(slice(0, length) for length in (*size, self.ndim))
        return Form(Gradient(self.ndim, "periodic", self.spacing), window, inside.movedim(0, -1))
