"""The spectrum of noise: its variance at the 8×8 DCT frequencies of each decorrelated channel, row by row."""

import numpy as np

_DOWN, _ACROSS = np.divmod(np.arange(64), 8)
_RING = np.searchsorted([0.5, 1.5, 3.7, 6.05], np.hypot(_DOWN, _ACROSS))
# A patch's mean, four rings from the lowest frequency to the highest, and the two axes on which stripes lie.
_GROUPS = np.c_[np.eye(5)[_RING], (_DOWN == 0) & (_ACROSS > 1), (_ACROSS == 0) & (_DOWN > 1)]
_GROUPS /= _GROUPS.sum(0)
BANDS = 12
#: The usual frequency in each of the five rings, in cycles per pixel.
RING_FREQUENCIES = (0.0, 0.07, 0.17, 0.31, 0.47)


def _split(spectrum: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return (3 * spectrum[0], np.zeros(64)) if len(spectrum) == 1 else (spectrum[0], spectrum[1:].mean(0))


def summary(spectrum: np.ndarray) -> tuple[float, np.ndarray]:
    """The noise's level in its strongest decorrelated channel, and its ``BANDS`` amplitudes relative to that.

    ``spectrum`` has a row for each of one or three channels. A grey image counts as three equal channels.
    """
    luminance, chroma = _split(spectrum)
    variance = max(luminance.mean(), chroma.mean(), 1e-30)
    return float(variance**0.5), np.sqrt(np.r_[luminance @ _GROUPS, chroma @ _GROUPS[:, :5]] / variance)


def rings(spectrum: np.ndarray) -> np.ndarray:
    """The variance in luminance and in chroma, as two rows of five rings. ``spectrum`` is as for ``summary``."""
    return np.stack(_split(spectrum)) @ _GROUPS[:, :5]
