"""The two bases in which a probed metric may be diagonal."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from recon.engine.geometry.cosine import dct, idct
from recon.operators.constants import Cache
from recon.operators.precision import product
from recon.operators.structure import Basis

_LONGEST_MATRIX = 384  # up to this length, one product with the DCT's matrix is quicker than the steps around an FFT


@dataclass(frozen=True)
class Transform:
    """The DCT-II or the real FFT along ``axes``, which count from the end and have ``lengths``. None is the identity.

    Each coefficient has a scale of its own, which a filter does not notice.
    """

    basis: Basis
    axes: tuple[int, ...]
    lengths: tuple[int, ...]
    _matrices: Cache = field(default_factory=Cache, repr=False, compare=False)

    def forward(self, x: Tensor) -> Tensor:
        if self.basis == "fourier" and self.axes:
            return torch.fft.rfftn(x, dim=self.axes)
        for axis in self.axes:
            x = self._cosines(x, axis, False)
        return x

    def inverse(self, coefficients: Tensor) -> Tensor:
        if self.basis == "fourier" and self.axes:
            return torch.fft.irfftn(coefficients, self.lengths, self.axes).contiguous()
        for axis in self.axes:
            coefficients = self._cosines(coefficients, axis, True)
        return coefficients.contiguous()

    def filter(self, x: Tensor, spectrum: Tensor) -> Tensor:
        return self.inverse(self.forward(x) * spectrum)

    def smooth(self, spectrum: Tensor) -> Tensor:
        """A weighted mean of each coefficient and its neighbours."""
        for axis in self.axes:
            length, wraps = spectrum.shape[axis], self.basis == "fourier" and axis != self.axes[-1]
            first, last = spectrum.narrow(axis, 0, 1), spectrum.narrow(axis, -1, 1)
            padded = torch.cat([last, spectrum, first] if wraps else [first, spectrum, last], axis)
            spectrum = (padded.narrow(axis, 0, length) + padded.narrow(axis, 2, length)).add_(spectrum, alpha=2).div_(4)
        if self.basis == "fourier" and len(self.axes) > 1:
            # The first and the last column hold both of each pair of opposite frequencies, and cuFFT needs them equal.
            *others, halved = self.axes
            for at in {0, -1 if self.lengths[-1] % 2 == 0 else 0}:
                column = spectrum.narrow(halved, at, 1)
                column.add_(column.flip(others).roll([1] * len(others), others)).div_(2)
        return spectrum

    def _cosines(self, x: Tensor, axis: int, back: bool) -> Tensor:
        length = x.shape[axis]
        if length > _LONGEST_MATRIX:
            return (idct if back else dct)(x.movedim(axis, -1), 1).movedim(-1, axis)
        matrix = self._matrices.get((length, back, x.dtype, x.device), lambda: _matrix(length, back, x))
        if axis == -1:
            return product(x, matrix.T)
        return product(matrix, x) if axis == -2 else product(matrix, x.flatten(axis + 1)).view(x.shape)


def _matrix(length: int, back: bool, like: Tensor) -> Tensor:
    """The orthogonal DCT-II, or its inverse."""
    index = torch.arange(length, dtype=torch.float64, device=like.device)
    matrix = torch.cos(index[:, None] * (index + 0.5) * (math.pi / length)) * math.sqrt(2 / length)
    matrix[0].div_(math.sqrt(2))
    return (matrix.T if back else matrix).to(like.dtype).contiguous()
