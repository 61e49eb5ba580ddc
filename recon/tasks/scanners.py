"""A simulated MRI scanner, for experiments."""

import math
from collections.abc import Sequence

import numpy as np

from recon.operators import FourierSampling

_CENTRE = 1 / 16  # the share of the lines, around the centre of k-space, that is always sampled


def mri(shape: Sequence[int], acceleration: float = 4.0, coils: int = 8, seed: int = 0) -> FourierSampling:
    """One row of k-space in ``acceleration``, at random but denser near the centre, seen by a ring of ``coils``.

    The squares of the coil maps sum to one. With ``coils=0`` there are no maps.
    """
    if len(shape) != 2 or min(shape) < 1 or not acceleration >= 1 or coils < 0:
        raise ValueError("a simulated scanner needs a shape of two lengths, acceleration ≥ 1 and coils ≥ 0")
    height, width = shape
    distance = np.abs(np.arange(height) - height // 2) / height
    odds = np.where(distance <= _CENTRE / 2, 1e9, 1 / (_CENTRE + distance))
    mask = np.zeros((height, width), bool)
    mask[np.random.default_rng(seed).choice(height, math.ceil(height / acceleration), False, odds / odds.sum())] = True
    if not coils:
        return FourierSampling(mask)
    down, across = np.ix_(np.linspace(-1, 1, height), np.linspace(-1, 1, width))
    angle = (2 * np.pi / coils * np.arange(coils))[:, None, None]
    squared = (down - 1.3 * np.sin(angle)) ** 2 + (across - 1.3 * np.cos(angle)) ** 2
    maps = np.exp(1j * (angle + across * np.sin(angle) - down * np.cos(angle))) / (0.3 + squared)
    return FourierSampling(mask, maps / np.linalg.norm(maps, axis=0))
