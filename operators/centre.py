"""Where the axis of a parallel-beam scan meets the detector."""

from typing import Any

import numpy as np

from .constants import finite_tensor
from .radon import degrees_of

_NEAR, _FAR = 2.0, 20.0  # degrees between a view and a mirrored one: as good as opposite, and too far to compare
_LIT = 0.1  # of the highest line integral


def find_centre(sinogram: Any, angles: Any) -> float:
    """Find where the axis of rotation meets the detector.

    Views that are half a turn apart are each other's mirror image about the axis, which gives it where the scan has
    such views. Otherwise it is the mean of the sinusoid that the object's centre of mass follows, and the whole object
    must be in view.

    Args:
        sinogram: Line integrals, of shape (..., views, detectors).
        angles: As for ``Radon``.

    Returns:
        The ``centre`` for ``Radon``.

    Example:
        >>> import torch
        >>> from recon.operators import Radon, find_centre
        >>> sinogram = Radon((16, 16), 30, detectors=40, centre=22.5)(torch.ones(16, 16))
        >>> round(find_centre(sinogram, 30), 1)
        22.5
    """
    data = finite_tensor(sinogram, "the sinogram").double().numpy(force=True)
    degrees = degrees_of(angles).double().numpy(force=True)
    if data.ndim < 2 or data.shape[-2] != len(degrees) or min(data.shape[-2:]) < 3:
        raise ValueError(
            f"a sinogram of {len(degrees)} views has shape (..., {len(degrees)}, detectors), with at least three of "
            f"each, not {data.shape}"
        )
    data = data.reshape(-1, *data.shape[-2:]).mean(0)
    if not np.ptp(data, axis=1).any():
        raise ValueError("the sinogram is flat, so it shows no axis")
    is_cut = reaches_end(data)
    own, mirrored, gap = _across_the_seam(data, degrees)
    if gap <= _NEAR or is_cut and gap <= _FAR:
        return _mirror_axis(own, mirrored, gap)
    if is_cut:
        raise ValueError("the axis cannot be found: the object is wider than the detector, and no views are opposite")
    return _mean_of_mass(data - np.median(_ends(data)), degrees)


def reaches_end(sinogram: np.ndarray) -> bool:
    """Whether the object goes past an end of the detector, in any view of (..., views, detectors)."""
    return is_lit(_ends(sinogram).max(), sinogram.max())


def is_lit(reading: Any, highest: Any) -> bool:
    """Whether a line integral shows a part of the object, and not just air."""
    return bool(reading > _LIT * highest)


def _ends(sinogram: np.ndarray) -> np.ndarray:
    rim = max(sinogram.shape[-1] // 50, 1)
    return np.array([sinogram[..., :rim].mean(-1), sinogram[..., -rim:].mean(-1)])


def _mean_of_mass(data: np.ndarray, degrees: np.ndarray) -> float:
    if not (data.sum(1) > 0).all():
        raise ValueError("find_centre needs line integrals, which are zero in air: take −log(intensity / flat field)")
    radians = np.deg2rad(degrees)
    design = np.stack([np.ones_like(radians), np.cos(radians), np.sin(radians)], 1)
    return float(np.linalg.lstsq(design, data @ np.arange(data.shape[1]) / data.sum(1))[0][0])


def _across_the_seam(data: np.ndarray, degrees: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """Rows that would be each other's mirror image, and the least angle between a view and a mirrored one.

    Where a view and a mirrored one are neighbours, each is carried halfway to the other along its own trend.
    """
    count = len(degrees)
    turned = np.r_[degrees, degrees + 180] % 360
    order = np.argsort(turned, kind="stable")
    rows, gaps = list[list[np.ndarray]](), list[float]()
    for before, first, second, after in zip(*(np.roll(order, -shift) for shift in range(4)), strict=True):
        if first < count <= second:
            gaps.append(gap := (turned[second] - turned[first]) % 360)
            rows.append([])
            for near, far in ((first, before), (second, after)):
                step = abs((turned[near] - turned[far] + 180) % 360 - 180)
                trend = min(gap / 2 / step, 1) if step and (near < count) == (far < count) else 0
                rows[-1].append((1 + trend) * data[near % count] - trend * data[far % count])
    kept = np.array(rows)[np.array(gaps) <= 2 * min(gaps) + 1e-6]
    return kept[:, 0], kept[:, 1], min(gaps)


def _mirror_axis(own: np.ndarray, mirrored: np.ndarray, gap: float) -> float:
    """The c with own(d) ≈ mirrored(2c − d): the best correlation over the overlap, refined by a parabola."""
    from scipy import ndimage, signal  # slow to import

    # Detail that moves past itself between the two views cannot be compared.
    width = max(1.0, np.deg2rad(gap) * own.shape[1] / 16)
    own, mirrored = (ndimage.gaussian_filter1d(rows, width, mode="nearest") for rows in (own, mirrored))
    ones = np.ones_like(own)

    def overlap(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return signal.fftconvolve(first, second, axes=1).sum(0)

    count, squares = overlap(ones, ones), overlap(own**2, ones) + overlap(ones, mirrored**2)
    spread = squares - (overlap(own, ones) + overlap(ones, mirrored)) ** 2 / (2 * count)
    cost = (squares - 2 * overlap(own, mirrored)) / np.maximum(spread, 1e-3 * spread.max())
    cost[(count < count.max() / 8) | (spread < 0.02 * spread.max())] = np.inf  # little overlap, or only air
    best = int(cost.argmin())
    low, middle, high = np.r_[np.inf, cost, np.inf][best : best + 3]
    return float(best + ((low - high) / (2 * (low + high - 2 * middle)) if middle < low + high < np.inf else 0)) / 2
