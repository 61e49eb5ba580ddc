"""The frame's basis and borders, apart from its kernel so that using them does not import numba."""

import numpy as np


def dct_matrix(size: int) -> np.ndarray:
    """The orthonormal DCT-II; row k is frequency k."""
    matrix = np.cos(np.pi * np.outer(np.arange(size), np.arange(size) + 0.5) / size) * np.sqrt(2 / size)
    matrix[0] /= np.sqrt(2)
    return matrix


def mirrored(size: int, before: int, after: int) -> np.ndarray:
    """Indices that extend an axis by reflection with the edge repeated, however short the axis is."""
    index = np.arange(-before, size + after) % (2 * size)
    return np.minimum(index, 2 * size - 1 - index)
