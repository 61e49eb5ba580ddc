"""A blur with a PSF for each region of a grid."""

import math
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from .base import LinearMap
from .constants import Cache, Constant, finite_tensor
from .precision import summed_at
from .sizes import fast_size
from .structure import Basis, Shape

_GRID = (-2, -1)
_MOST_VALUES = 1 << 22  # in the whole-image spectra that are held at once


class VaryingBlur(LinearMap):
    """x ↦ the valid part of psfs[i, j] ∗ x in each region (i, j).

    The result is smaller than x by the PSF's size less one. Its last two axes, of lengths H and W, are cut at
    ``i * H // rows`` and ``j * W // columns``. Each region is blurred with just the margin that its PSF needs, all in
    one batch of FFTs.

    Args:
        psfs: An array (rows, columns, h, w), or with more axes for the PSFs of a volume.

    Example:
        >>> import torch
        >>> from recon.operators import VaryingBlur
        >>> VaryingBlur(torch.ones(2, 2, 3, 3) / 9)(torch.ones(10, 10)).shape
        torch.Size([8, 8])
    """

    def __init__(self, psfs: Any) -> None:
        kernels = finite_tensor(psfs, "the grid of PSFs")
        if kernels.ndim not in (4, 5):
            raise ValueError(f"a grid of PSFs has rows, columns and 2 or 3 more axes, not shape {tuple(kernels.shape)}")
        self.psfs = kernels if kernels.is_floating_point() else kernels.double()
        self.grid, self.taps, self.ndim = tuple(kernels.shape[:2]), tuple(kernels.shape[2:]), kernels.ndim - 2
        self._kernels, self._cache = Constant(self.psfs), Cache()

    def output_shape(self, shape: Shape, like: Tensor) -> Shape:
        frame = [length - taps + 1 for length, taps in zip(shape[-self.ndim :], self.taps, strict=False)]
        if len(frame) < self.ndim or min(frame) < 1 or any(frame[axis] < self.grid[axis] for axis in _GRID):
            raise ValueError(f"{self!r} needs a pixel for each region beyond its PSFs' margin, not shape {shape}")
        return (*shape[: -self.ndim], *frame)

    def apply(self, x: Tensor) -> Tensor:
        frame = self.output_shape(tuple(x.shape), x)
        for axis in _GRID:
            x = x.index_select(axis, self._seen(frame[axis], axis, x.device))
        x = self._filtered(x, adjoint=False)
        for axis in _GRID:
            x = x.index_select(axis, self._kept(frame[axis], axis, x.device))
        return x if self.ndim == 2 else x[..., self.taps[0] - 1 :, :, :]

    def adjoint(self, y: Tensor) -> Tensor:
        frame = y.shape
        y = y if self.ndim == 2 else torch.nn.functional.pad(y, (0, 0, 0, 0, self.taps[0] - 1, 0))
        for axis in _GRID:
            length = self.grid[axis] * self._pitch(frame[axis], axis)
            y = summed_at(y, axis, self._kept(frame[axis], axis, y.device), length)
        y = self._filtered(y, adjoint=True)
        for axis in _GRID:
            y = summed_at(y, axis, self._seen(frame[axis], axis, y.device), frame[axis] + self.taps[axis] - 1)
        return y

    def gram_envelope(self, shape: Shape, basis: Basis, like: Tensor) -> Tensor | None:
        """The largest gain of any region at each frequency. Under their mean, the sharpest region would ring."""
        if basis != "fourier":
            return None
        kernels, size = self._kernels.like(like).detach().flatten(0, 1), shape[-self.ndim :]
        chunks = kernels.split(max(_MOST_VALUES // math.prod(size), 1))
        gains = (torch.fft.rfftn(chunk, size, tuple(range(-self.ndim, 0))).abs().amax(0) for chunk in chunks)
        return reduce(torch.maximum, gains).square()

    def _pitch(self, length: int, axis: int) -> int:
        """The length of a patch, which holds any region and its margin."""
        return fast_size(math.ceil(length / self.grid[axis]) + self.taps[axis] - 1)

    def _seen(self, length: int, axis: int, device: torch.device) -> Tensor:
        """The scene's pixel for each of the patches', which lie end to end."""

        def make() -> Tensor:
            starts = torch.arange(self.grid[axis], device=device) * length // self.grid[axis]
            places = starts[:, None] + torch.arange(self._pitch(length, axis), device=device)
            return places.flatten().clamp_max(length + self.taps[axis] - 2)

        return self._cache.get(("seen", length, axis, device), make)

    def _kept(self, length: int, axis: int, device: torch.device) -> Tensor:
        """Where each pixel of the result lies in the blurred patches."""

        def make() -> Tensor:
            pixels, count = torch.arange(length, device=device), self.grid[axis]
            region = ((pixels + 1) * count - 1) // length
            return region * self._pitch(length, axis) + pixels - region * length // count + self.taps[axis] - 1

        return self._cache.get(("kept", length, axis, device), make)

    def _filtered(self, patches: Tensor, adjoint: bool) -> Tensor:
        """Each patch convolved periodically with its PSF, or correlated."""
        wide = patches if patches.dtype in (torch.float32, torch.float64) else patches.float()
        wide = wide.unflatten(-1, (self.grid[1], -1)).unflatten(-3, (self.grid[0], -1))
        wide = wide.movedim((-4, -2), (-2 - self.ndim, -1 - self.ndim))
        size, axes = tuple(wide.shape[-self.ndim :]), tuple(range(-self.ndim, 0))
        key = size, wide.dtype, wide.device
        transfer = self._kernels.derived(key, lambda: torch.fft.rfftn(self._kernels.like(wide), size, axes))
        spectrum = torch.fft.rfftn(wide, dim=axes) * (transfer.conj() if adjoint else transfer)
        blurred = torch.fft.irfftn(spectrum, size, axes).movedim((-2 - self.ndim, -1 - self.ndim), (-4, -2))
        return blurred.reshape(patches.shape).to(patches.dtype)

    def __repr__(self) -> str:
        return f"VaryingBlur({self.grid[0]}×{self.grid[1]} PSFs)"
