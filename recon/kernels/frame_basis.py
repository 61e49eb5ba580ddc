"""The frame's basis and borders, apart from its kernel so that using them does not import numba."""

from functools import lru_cache
from typing import NamedTuple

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


class Mix(NamedTuple):
    """For each layer, some planes of a group and a weight for each."""

    planes: np.ndarray
    weights: np.ndarray


class Layers(NamedTuple):
    """The transforms across channels and slices, as sums of planes. The 2-D filter then acts on each sum, a layer."""

    #: How many planes make a group.
    planes: int
    image: Mix
    guide: Mix
    variance: Mix
    #: Where the filter's change to a layer goes.
    out: Mix
    #: For each layer: which table of bands it takes, and whether it holds the patches' means.
    kinds: np.ndarray
    keeps_mean: np.ndarray


@lru_cache(maxsize=16)
def layers_of(channels: int, slices: int, depth: int) -> Layers:
    """For patches ``depth`` slices deep, of an image whose ``channels`` are decorrelated. The guide's already are."""
    channel, place, frequency = np.indices((channels, slices + depth - 1, depth)).reshape(3, -1)
    reach = place[:, None] + np.arange(depth)
    near, taps = mirrored(slices, depth - 1, depth - 1)[reach], dct_matrix(depth)[frequency]
    own = channel[:, None] * slices + near
    every = (np.arange(channels)[:, None] * slices + near[:, None]).reshape(len(own), -1)
    mixed = dct_matrix(channels)[channel][:, :, None] * taps[:, None]
    inside = (near == reach - depth + 1)[:, None] / depth
    return Layers(
        channels * slices,
        Mix(every, mixed.reshape(every.shape)),
        Mix(own, taps),
        Mix(own, np.full(own.shape, 1 / depth)),
        Mix(every, (mixed * inside).reshape(every.shape)),
        channel * depth + frequency,
        frequency == 0,
    )
