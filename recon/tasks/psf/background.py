"""Measure what lies under a PSF: an offset, and noise."""

import math
from dataclasses import dataclass

import numpy as np

_DARKEST = 0.05  # a widefield stack is dark only in a thin wedge around its focal plane
_FEWEST = 24  # pixels to measure on


@dataclass(frozen=True)
class Background:
    """``noise`` is one pixel's deviation, ``grain`` the deviation of white noise that averages down as slowly, and
    ``error`` the uncertainty of ``level``."""

    level: float
    noise: float = 0.0
    grain: float = 0.0
    error: float = 0.0


def measure_background(values: np.ndarray) -> Background | None:
    """The background of a picture without zero padding, or None if it is all PSF.

    A PSF's own tail is smooth, or symmetric, or zero, and it keeps falling. A background is rough, or else flat.
    """
    low, high = float(values.min()), float(values.max())
    if min(values.shape[-2:]) < 5 or low == high:
        return None
    is_noisy = not is_mirrored(values) and not _lies_on_zeros(values) and _is_bumpy(values)
    if is_noisy and (found := _darkest(values)):
        return found
    if abs(low) <= 1e-9 * (high - low):
        return None
    flat = values[values <= low + min(0.05 * abs(low), 0.01 * (high - low))]
    if flat.size < max(0.25 * values.size, _FEWEST):  # a tight crop has only its rim to show
        flat = np.concatenate([values.take([0, -1], axis).ravel() for axis, n in enumerate(values.shape) if n > 1])
        # A tail that falls as r⁻³ or faster at least doubles from the corners to the rim's median.
        if np.median(flat) - low > 0.35 * abs(low) or flat.std() > 0.02 * (high - low):
            return None
    level = float(np.median(flat))
    return Background(level, noise := 1.48 * float(np.median(abs(flat - level))), noise, noise)


def is_mirrored(values: np.ndarray) -> bool:
    """Whether each plane equals itself turned by half a turn, as noise never does."""
    tolerance = 1e-6 * np.ptp(values)
    # With an even size the centre is between two pixels or on one, and FFT code has it at index 0.
    parts = (values, values[..., 1:, 1:], values[..., 1:, :], values[..., 1:])
    return any(part.size and abs(part - part[..., ::-1, ::-1]).max() <= tolerance for part in parts)


def box_sum(values: np.ndarray, size: int | tuple[int, ...], mode: str = "constant") -> np.ndarray:
    from scipy import ndimage

    return ndimage.uniform_filter(values, size, mode=mode) * np.prod(np.broadcast_to(size, values.ndim))


def in_plane(size: int, ndim: int) -> tuple[int, ...]:
    return (1,) * (ndim - 2) + (size, size)


def _lies_on_zeros(values: np.ndarray) -> bool:
    """Zeros in a few unbroken areas surround a finished kernel. Noise that was clipped at zero leaves many specks."""
    from scipy import ndimage

    zeros = values == 0
    if zeros.mean() < 0.03:
        return False
    cross = np.zeros((3,) * values.ndim, bool)
    cross[(1,) * (values.ndim - 2)] = ndimage.generate_binary_structure(2, 1)
    areas = ndimage.label(zeros, cross)[1] + ndimage.label(~zeros, cross)[1]
    return bool(areas <= 6 * math.prod(values.shape[:-2]) + values.size / 200)


def _is_bumpy(values: np.ndarray) -> bool:
    """White noise makes one pixel in nine a local maximum, and grain fewer. A smooth PSF has one or two."""
    from scipy import ndimage

    around = np.ones(in_plane(3, values.ndim), bool)
    around[..., 1, 1] = False
    bumps = np.count_nonzero(values > ndimage.maximum_filter(values, footprint=around, mode="mirror"))
    return bool(bumps >= 2 * math.prod(values.shape[:-2]) + values.size / 400)


def darkest_plane(values: np.ndarray) -> tuple[np.ndarray, float]:
    """The plane whose edges are darkest, and their median."""
    planes = values.reshape(-1, *values.shape[-2:])
    edges = np.median(np.concatenate([planes[:, 0], planes[:, -1], planes[:, :, 0], planes[:, :, -1]], 1), 1)
    return planes[edges.argmin()], float(edges.min())


def _darkest(values: np.ndarray) -> Background | None:
    # Pixels are chosen by a ring around them. Chosen by their own values, the darkest would read too low.
    width = 2 * min(max(min(values.shape[-2:]) // 8, 2), 7) + 1
    near = box_sum(values, in_plane(3, values.ndim), "mirror")
    ring = (box_sum(values, in_plane(width, values.ndim), "mirror") - near) / (width**2 - 9)
    rounding = 1e-9 * np.ptp(values)
    dark = ring <= np.quantile(ring, min(max(_DARKEST, _FEWEST / values.size), 0.5)) + rounding
    dark |= ring <= _inliers(values[dark]).mean()  # half of the background, where that is flat
    sample = _inliers(values[dark])
    level, noise = float(sample.mean()), float(sample.std())
    if noise <= rounding:
        return None
    # The power carries what is measured on 3×3 pixels over to wide windows; it fits noise smoothed by a Gaussian.
    grain = noise * float(np.clip(_inliers(near[dark]).std() / 3 / noise, 1, 3)) ** 1.5
    return Background(level, noise, grain, grain / math.sqrt(sample.size))


def _inliers(sample: np.ndarray) -> np.ndarray:
    """Without hot pixels. The scale is from the tails, because sparse photon counts are mostly one value."""
    ordered = np.sort(sample)
    skip = min(max(2, len(ordered) // 50), (len(ordered) - 1) // 2)
    low, high = ordered[skip], ordered[-1 - skip]
    return ordered[(ordered >= low - (high - low)) & (ordered <= high + (high - low))]
