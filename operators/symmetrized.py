"""The symmetrised derivative of a vector field."""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .base import LinearMap
from .gradient import Gradient
from .structure import Basis, Shape


class SymmetrizedGradient(LinearMap):
    """w ↦ (∇w + ∇wᵀ)/2 with periodic differences, for a field w such as ``Gradient`` gives.

    The last axis of the result holds the diagonal, then √2 times each entry above it, so that its length is the
    Frobenius norm. Diagonal entries take backward differences and the others forward ones: on a gradient, the
    two halves of each entry then lie at one point.

    Args:
        ndim: The number of spatial axes, and the length of the last axis of w.
        spacing: The step along each axis, by default one.

    Example:
        >>> import torch
        >>> from recon.operators import SymmetrizedGradient
        >>> SymmetrizedGradient()(torch.ones(8, 8, 2)).shape
        torch.Size([8, 8, 3])

    References:
        It is the second operator of total generalised variation (Bredies, Kunisch and Pock, 2010).
    """

    shift_invariant = True

    def __init__(self, ndim: int = 2, spacing: Sequence[float] | None = None) -> None:
        self.spacing = Gradient(ndim, spacing=spacing).spacing
        self.ndim = ndim
        self._pairs = list(itertools.combinations(range(ndim), 2))

    def _forward(self, x: Tensor, axis: int) -> Tensor:
        return (x.roll(-1, axis - self.ndim) - x) / self.spacing[axis]

    def _backward(self, x: Tensor, axis: int) -> Tensor:
        return (x - x.roll(1, axis - self.ndim)) / self.spacing[axis]

    def _check(self, x: Tensor, components: int) -> None:
        if x.ndim <= self.ndim or x.shape[-1] != components:
            raise ValueError(f"{self!r} needs {self.ndim} axes and a last one of {components}, not {tuple(x.shape)}")

    def apply(self, x: Tensor) -> Tensor:
        self._check(x, self.ndim)
        parts = [self._backward(x[..., a], a) for a in range(self.ndim)]
        parts += [(self._forward(x[..., a], b) + self._forward(x[..., b], a)) / math.sqrt(2) for a, b in self._pairs]
        return torch.stack(parts).movedim(0, -1)

    def adjoint(self, y: Tensor) -> Tensor:
        self._check(y, self.ndim + len(self._pairs))
        parts = [-self._forward(y[..., a], a) for a in range(self.ndim)]
        for index, (a, b) in enumerate(self._pairs, self.ndim):
            parts[a] = parts[a] - self._backward(y[..., index], b) / math.sqrt(2)
            parts[b] = parts[b] - self._backward(y[..., index], a) / math.sqrt(2)
        return torch.stack(parts).movedim(0, -1)

    def gram(self, shape: Shape, basis: Basis, like: Tensor) -> None:
        return None  # L*L mixes the components: at each frequency it is a matrix, not a number

    def inside(self, size: Sequence[int]) -> Tensor:
        """Which entries of this map, applied to the gradient of an image of ``size``, cross no border."""
        mask = torch.ones((self.ndim + len(self._pairs), *size), dtype=torch.bool, device="cpu")
        for a in range(self.ndim):
            mask[a].select(a, 0).fill_(False)
            mask[a].select(a, -1).fill_(False)
        for index, pair in enumerate(self._pairs, self.ndim):
            for axis in pair:
                mask[index].select(axis, -1).fill_(False)
        return mask.movedim(0, -1)
