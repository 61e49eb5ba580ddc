"""Carry a PSF over to another pixel size."""

import math
from collections.abc import Sequence

import numpy as np

from recon.tasks.psf.shapes import symmetric
from recon.tasks.psf.sizes import MAX_TAPS, cropped

_MAX_RATIO = 50


def resampled(
    kernel: np.ndarray, from_spacing: float | Sequence[float], to_spacing: float | Sequence[float]
) -> np.ndarray:
    """``kernel`` on pixels of size ``to_spacing``, with odd sizes and the same sum, centre and width.

    Each old pixel shares its light among the new ones by Keys's cubic, as wide as the coarser of the two grids. That
    cubic has no variance, so it adds none, as linear interpolation or binning would. Its undershoot is cut off unless
    the kernel has negative values itself, which widens a kernel that is narrower than a coarse pixel.
    """
    kernel = np.asarray(kernel, dtype=float)
    ratios = _spacing(from_spacing, kernel.ndim) / _spacing(to_spacing, kernel.ndim)
    if (factor := max(ratios.max(), 1 / ratios.min())) > _MAX_RATIO:
        raise ValueError(
            f"the PSF's pixel size ({from_spacing}) and the image's ({to_spacing}) differ {factor:.3g} times, and the "
            f"limit is {_MAX_RATIO}; one of them is probably in the wrong unit"
        )
    if not kernel.sum() > 0:
        raise ValueError(f"a PSF to resample needs a positive sum, not {kernel.sum():g}")
    halves = [math.ceil(n // 2 * r + 2 * max(r, 1)) for n, r in zip(kernel.shape, ratios, strict=True)]
    shape = tuple(2 * half + 1 for half in halves)
    if max(math.prod(shape), *np.multiply(shape, kernel.shape)) > MAX_TAPS:
        raise ValueError(f"the resampled PSF would have the shape {shape}, which is too large; crop the PSF first")

    result = kernel
    for axis in np.argsort(ratios):  # shrink before growing
        n, ratio, half = kernel.shape[axis], ratios[axis], halves[axis]
        shares = _cubic((np.arange(-half, half + 1)[:, None] - (np.arange(n) - n // 2) * ratio) / max(ratio, 1))
        result = np.moveaxis(np.tensordot(shares / shares.sum(0), result, (1, axis)), 0, axis)
    if kernel.min() >= 0:
        result = np.maximum(result, 0)
    mirrored = [axis for axis, n in enumerate(kernel.shape) if n % 2 and np.array_equal(kernel, np.flip(kernel, axis))]
    return symmetric(cropped(result, 1e-12), mirrored) * kernel.sum()


def _spacing(spacing: float | Sequence[float], ndim: int) -> np.ndarray:
    sides = np.atleast_1d(np.asarray(spacing, dtype=float))
    if sides.shape not in ((1,), (ndim,)) or not (np.isfinite(sides) & (sides > 0)).all():
        raise ValueError(f"the pixel size for a {ndim}-D PSF is one positive number or {ndim} of them, not {spacing}")
    return np.broadcast_to(sides, ndim)


def _cubic(distance: np.ndarray) -> np.ndarray:
    d = np.minimum(abs(distance), 2)
    return np.where(d < 1, (1.5 * d - 2.5) * d**2 + 1, -0.5 * (d - 1) * (d - 2) ** 2)
