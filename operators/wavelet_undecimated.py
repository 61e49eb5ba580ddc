"""The undecimated (stationary) wavelet transform."""

import itertools
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from .wavelet_base import WaveletTransform


class UndecimatedWavelet(WaveletTransform):
    """x ↦ its stationary wavelet bands, from (..., H, W) to (..., bands, H, W).

    The bands are the approximation, then the 2^ndim − 1 details of each level from coarse to fine. An orthogonal family
    gives a Parseval frame.

    Args:
        name: A discrete wavelet of PyWavelets.
        shape: If it is given, inputs are checked against it.
        levels: The number of scales.
        ndim: The number of last axes to transform.

    Example:
        >>> import torch
        >>> from recon.operators import UndecimatedWavelet
        >>> UndecimatedWavelet("haar", levels=2)(torch.ones(8, 8)).shape
        torch.Size([7, 8, 8])

    References:
        The bands are those of ``pywt.swtn(norm=True, trim_approx=True)``, but at any size.
    """

    stride = 1
    shift_invariant = True

    @property
    def bands(self) -> int:
        return 1 + self.levels * (2**self.ndim - 1)

    def apply(self, x: Tensor) -> Tensor:
        size, axis = self._size(x.shape), -1 - self.ndim
        y = x.new_empty((*x.shape[: -self.ndim], self.bands, *size))
        for level in range(1, self.levels + 1):
            coarse = x.new_empty(x.shape) if level < self.levels else y.select(axis, 0)
            self.split(x, itertools.chain([coarse], self._details(y, level)), 2 ** (level - 1))
            x = coarse
        return y

    def adjoint(self, y: Tensor) -> Tensor:
        size, axis = self._size(y.shape), -1 - self.ndim
        if y.ndim <= self.ndim or y.shape[axis] != self.bands:
            raise ValueError(f"{self!r} needs {self.bands} bands before the spatial axes, not shape {tuple(y.shape)}")
        x = y.select(axis, 0)
        for level in range(self.levels, 0, -1):
            x = self.merge([x, *self._details(y, level)], size, 2 ** (level - 1))
        return x

    def detail_weights(self, shape: Sequence[int] | None = None) -> Tensor:
        """0 on the approximation band and 1 elsewhere, to broadcast against the bands of an image of any ``shape``."""
        weights = torch.ones(self.bands, *(1,) * self.ndim, dtype=torch.float32, device="cpu")
        weights[0] = 0
        return weights

    def _details(self, y: Tensor, level: int) -> Iterator[Tensor]:
        count = 2**self.ndim - 1
        first = self.bands - level * count
        return (y.select(-1 - self.ndim, band) for band in range(first, first + count))
