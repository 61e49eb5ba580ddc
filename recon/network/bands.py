"""The spectrum of noise: its variance at the 8×8 DCT frequencies of each decorrelated channel, row by row."""

import numpy as np

_DOWN, _ACROSS = np.divmod(np.arange(64), 8)
_RING = np.searchsorted([0.5, 1.5, 3.7, 6.05], np.hypot(_DOWN, _ACROSS))
# A patch's mean, four rings from the lowest frequency to the highest, and the two axes on which stripes lie.
_GROUPS = np.c_[np.eye(5)[_RING], (_DOWN == 0) & (_ACROSS > 1), (_ACROSS == 0) & (_DOWN > 1)]
_GROUPS /= _GROUPS.sum(0)
BANDS = 12


def summary(spectrum: np.ndarray) -> tuple[float, np.ndarray]:
    """The noise's level in its strongest decorrelated channel, and its ``BANDS`` amplitudes relative to that.

    ``spectrum`` has a row for each of one or three channels. A grey image counts as three equal channels.
    """
    luminance, chroma = (3 * spectrum[0], np.zeros(64)) if len(spectrum) == 1 else (spectrum[0], spectrum[1:].mean(0))
    variance = max(luminance.mean(), chroma.mean(), 1e-30)
    return float(variance**0.5), np.sqrt(np.r_[luminance @ _GROUPS, chroma @ _GROUPS[:, :5]] / variance)
