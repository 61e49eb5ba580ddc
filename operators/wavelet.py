"""The decimated wavelet transform."""

import copy
import itertools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .base import LinearMap
from .structure import Basis, Form, Shape
from .wavelet_base import WaveletTransform


class Wavelet(WaveletTransform):
    """x ↦ its wavelet coefficients, packed in one array.

    An odd length is extended by a zero, where PyWavelets repeats a sample, so that an orthogonal family is an isometry
    at every size. For a biorthogonal family ``adjoint`` is the adjoint, not the inverse.

    Args:
        name: A discrete wavelet of PyWavelets.
        shape: The size of the image. Lengths 2n − 1 and 2n give coefficients of one shape, so ``adjoint`` has to know
            which to return. Without ``shape`` it returns the size that the map has been applied to, and raises an error
            once it has met both. Before any call, it takes lengths that are multiples of 2^levels as the image's own.
        levels: The number of scales.
        ndim: The number of last axes to transform.

    Example:
        >>> import torch
        >>> from recon.operators import Wavelet
        >>> transform, x = Wavelet("db2", levels=2), torch.rand(16, 16)
        >>> torch.allclose(transform.adjoint(transform(x)), x, atol=1e-5)
        True

    References:
        The coefficients are those of ``pywt.wavedecn(mode="periodization")``, packed as by ``pywt.coeffs_to_array``.
    """

    stride = 2

    def __init__(self, name: str = "db4", shape: Sequence[int] | None = None, levels: int = 3, ndim: int = 2) -> None:
        super().__init__(name, shape, levels, ndim)
        self._met: dict[Shape, set[Shape]] = {}  # sizes of images, by the size of their coefficients

    def apply(self, x: Tensor) -> Tensor:
        size, leading = self._size(x.shape), x.shape[: -self.ndim]
        sizes, packed = self._pyramid(size), self._packed(size)
        self._met.setdefault(packed, set()).add(size)
        y = x.new_empty(leading + packed) if packed == size else x.new_zeros(leading + packed)
        for level in range(1, self.levels + 1):
            coarse = x.new_empty(leading + sizes[level]) if level < self.levels else y[_corner(sizes[level])]
            self.split(x, itertools.chain([coarse], (y[window] for window in details(sizes, level))), 1)
            x = coarse
        return y

    def adjoint(self, y: Tensor) -> Tensor:
        sizes = self._pyramid(self._source(tuple(y.shape)))
        x = y[_corner(sizes[-1])]
        for level in range(self.levels, 0, -1):
            x = self.merge([x, *(y[window] for window in details(sizes, level))], sizes[level - 1], 1)
        return x

    def output_shape(self, shape: Shape, like: Tensor) -> Shape:
        if self.shape is None:  # the map has to meet this size, for its adjoint
            return super().output_shape(shape, like)
        return (*shape[: -self.ndim], *self._packed(self._size(shape)))

    def detail_weights(self, shape: Sequence[int] | None = None) -> Tensor:
        """0 on the approximation and 1 on details, to broadcast against the coefficients of images of ``shape``."""
        size = self._size(shape)
        weights = torch.ones(self._packed(size), dtype=torch.float32, device="cpu")
        weights[_corner(self._pyramid(size)[-1])] = 0
        return weights

    def form(self, shape: Shape, padded: Shape, basis: Basis) -> Form[LinearMap] | None:
        if shape != padded or not self.orthogonal:
            return None
        core = copy.copy(self)  # tied to this size, whatever else the map meets during a solve
        core.shape = self._size(shape)
        return Form(core)

    def _pyramid(self, size: Shape) -> list[Shape]:
        """The size of the image, then that of a band at each level."""
        return [tuple(-(-length // 2**level) for length in size) for level in range(self.levels + 1)]

    def _packed(self, size: Shape) -> Shape:
        return _extent(self._pyramid(size), 0)

    def _source(self, shape: Shape) -> Shape:
        """The size of the image whose coefficients have ``shape``."""
        packed = shape[-self.ndim :]
        if len(packed) < self.ndim or 0 in shape:
            raise ValueError(f"{self!r} needs non-empty coefficients of at least {self.ndim} axes, not shape {shape}")
        if self.shape is not None:
            if packed != self._packed(self.shape):
                raise ValueError(f"{self!r} needs coefficients that end in {self._packed(self.shape)}, not {shape}")
            return self.shape
        if packed not in self._met and all(length % 2**self.levels == 0 for length in packed):
            self._met[packed] = {packed}
        sizes = sorted(self._met.get(packed, ()))
        if len(sizes) != 1:
            met = f"it has met both {sizes[0]} and {sizes[1]}" if sizes else "it has met no such image"
            raise ValueError(
                f"{self!r} cannot tell the size of the image behind coefficients of shape {shape}, since {met}: "
                "build it with shape="
            )
        return sizes[0]


def _corner(size: Shape) -> tuple[Any, ...]:
    return (..., *map(slice, size))


def _extent(sizes: list[Shape], level: int) -> Shape:
    """The room that the approximation and the details coarser than ``level`` take."""
    return tuple(map(sum, zip(sizes[-1], *sizes[level + 1 :], strict=True)))


def details(sizes: list[Shape], level: int) -> list[tuple[Any, ...]]:
    """Where the detail bands of ``level`` lie in the packed array."""
    spans = [(slice(n), slice(at, at + n)) for at, n in zip(_extent(sizes, level), sizes[level], strict=True)]
    return [(..., *window) for window in itertools.product(*spans)][1:]
