"""The PSFs that are plain shapes, with lengths in pixels."""

import math
from collections.abc import Sequence

import numpy as np

from recon.tasks.psf.sizes import MAX_TAPS

_SAMPLES = 8  # for each pixel and axis, where a pixel holds the mean of a continuous shape


def _positive(value: float, what: str) -> float:
    if not 0 < value < math.inf:
        raise ValueError(f"{what} must be positive and finite, not {value:g}")
    return float(value)


def _check_size(halves: Sequence[int]) -> None:
    if math.prod(2 * half + 1 for half in halves) > MAX_TAPS:
        raise ValueError(f"this PSF would be {2 * max(halves) + 1:.4g} pixels wide; its lengths are meant in pixels")


def gaussian(width: float | Sequence[float], ndim: int = 2) -> np.ndarray:
    """A Gaussian of standard deviation ``width``, or one width for each axis, cut at four widths as SciPy does."""
    widths = [_positive(w, "the width of a Gaussian PSF") for w in np.atleast_1d(width)]
    widths = widths * ndim if len(widths) == 1 else widths
    halves = [int(4 * w + 0.5) for w in widths]
    _check_size(halves)
    kernel = np.ones(())
    for w, half in zip(widths, halves, strict=True):
        kernel = np.multiply.outer(kernel, np.exp(-0.5 * (np.arange(-half, half + 1) / w) ** 2))
    return kernel / kernel.sum()


def disk(radius: float) -> np.ndarray:
    """Defocus: a uniform disk, each pixel holding the area that it covers."""
    half = math.ceil(_positive(radius, "the radius of a disk PSF") - 0.5)
    _check_size([half * _SAMPLES] * 2)
    # The chord is exact along one axis and sampled along the other.
    count = 8 * _SAMPLES
    across = (np.arange((2 * half + 1) * count) + 0.5) / count - half - 0.5
    chord = np.sqrt(np.maximum(max(radius, 0.5) ** 2 - across**2, 0))[:, None]
    along = np.arange(-half, half + 1)
    covered = np.maximum(np.minimum(chord, along + 0.5) - np.maximum(-chord, along - 0.5), 0)
    kernel = covered.reshape(2 * half + 1, count, -1).sum(1)
    kernel = kernel + kernel.T
    return symmetric(kernel / kernel.sum())


def motion(length: float, angle: float = 0.0) -> np.ndarray:
    """Straight motion over ``length`` pixels, at ``angle`` degrees anticlockwise from the horizontal."""
    length = _positive(length, "the length of a motion PSF")
    if not math.isfinite(angle):
        raise ValueError(f"the angle of a motion PSF must be finite, not {angle}")
    _check_size([math.ceil(length / 2)] * 2)
    count = 2 * math.ceil(length) * 8 * _SAMPLES
    path = ((np.arange(count) + 0.5) / count - 0.5) * length
    rows, columns = (np.rint(path * f(math.radians(-angle))).astype(int) for f in (math.sin, math.cos))
    kernel = np.zeros((2 * abs(rows).max() + 1, 2 * abs(columns).max() + 1))
    np.add.at(kernel, (rows + kernel.shape[0] // 2, columns + kernel.shape[1] // 2), 1 / count)
    return kernel


def airy(radius: float) -> np.ndarray:
    """Diffraction by a round aperture, with its first dark ring at ``radius`` (0.61 λ/NA), cut at the fourth."""
    from scipy.special import j1, jn_zeros

    zeros = jn_zeros(1, 4)
    reach = _positive(radius, "the radius of an Airy PSF") * zeros[-1] / zeros[0]
    half = int(reach)
    _check_size([half] * 2)
    distance = np.hypot(*np.mgrid[-half : half + 1, -half : half + 1])
    phase = np.maximum(distance * zeros[0] / radius, 1e-8)
    kernel = np.where(distance <= reach, (j1(phase) / phase) ** 2, 0)
    return kernel / kernel.sum()


def symmetric(kernel: np.ndarray, axes: Sequence[int] | None = None) -> np.ndarray:
    """Symmetric to the last bit, which a reflecting blur needs in order to be diagonal in the cosine basis."""
    for axis in range(kernel.ndim) if axes is None else axes:
        kernel = (kernel + np.flip(kernel, axis)) / 2
    return kernel


def bicubic(factors: Sequence[int]) -> np.ndarray:
    """The blur that, with the mean of each block after it, is the antialiased reduction of MATLAB's ``imresize``.

    That reduction filters with Keys's cubic, widened by the factor. Its shifts by the factor sum to a constant, so the
    mean of a block divides it exactly.
    """
    kernel = np.ones(())
    for factor in factors:
        count = 4 * factor - factor % 2
        taps = cubic((np.arange(count) - (count - 1) / 2) / factor)
        blur = np.polydiv(taps, np.ones(factor))[0]
        kernel = np.multiply.outer(kernel, blur if factor > 1 else np.ones(1))
    return kernel


def cubic(distance: np.ndarray) -> np.ndarray:
    """Keys's interpolating kernel, with a = −1/2."""
    t = abs(distance)
    return np.where(t <= 1, (1.5 * t - 2.5) * t**2 + 1, np.where(t < 2, ((2.5 - 0.5 * t) * t - 4) * t + 2, 0))
