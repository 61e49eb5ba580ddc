"""Keep a kernel clean and centred, in a window that follows its size. Every kernel here has odd sides."""

import math

import numpy as np
from scipy import ndimage

_FAINT, _STRAY = 0.04, 0.03  # shares of the peak for a value, and of the sum for a connected piece


def pruned(kernel: np.ndarray, faint: float = _FAINT) -> np.ndarray:
    """Without faint values and stray specks, and with a sum of one."""
    labels, count = ndimage.label(kernel > faint * kernel.max(), np.ones((3, 3)))
    sums = np.bincount(labels.ravel(), kernel.ravel(), count + 1)
    sums[0] = 0
    kept = kernel * (sums >= min(_STRAY * sums.sum(), sums.max()))[labels]
    return kept / kept.sum()


def framed(kernel: np.ndarray, margin: int, reach: int) -> np.ndarray:
    """Centred on its centroid, with ``margin`` zeros to grow into, and at most ``reach`` pixels to either side.

    A kernel with a long tail goes off centre before it loses that tail.
    """
    box = []
    for places, centroid in zip(np.nonzero(kernel), ndimage.center_of_mass(kernel), strict=True):
        first, last = int(places.min()), int(places.max())
        low, high = sorted((last + 1 - reach, first - 1 + reach))
        centre = min(max(round(centroid), low), high)
        radius = min(max(centre - first, last - centre) + margin, reach)
        box.append(slice(centre - radius + 2 * reach, centre + radius + 1 + 2 * reach))
    cut = np.pad(kernel, 2 * reach)[tuple(box)]
    return cut / cut.sum() if cut.any() else np.ones((1, 1))


def enlarged(kernel: np.ndarray, factor: float) -> np.ndarray:
    """The same blur on pixels that are ``factor`` times finer."""
    reaches = [math.ceil((length // 2 + 1) * factor) for length in kernel.shape]
    places = [np.arange(-r, r + 1) / factor + length // 2 for r, length in zip(reaches, kernel.shape, strict=True)]
    return ndimage.map_coordinates(kernel, np.meshgrid(*places, indexing="ij"), order=1, mode="grid-constant")
