"""The blurs of a lens, a disc and a Gaussian. A free search finds them badly, but each has only one parameter."""

import math
from collections.abc import Callable

import numpy as np

_SMALLEST, _WIDEST_DISC = 1.0, 30  # pixels of radius or of standard deviation
_DISC_STEP, _GAUSSIAN_STEP = 1.1, 1.4  # the zeros of a disc's spectrum have to be met
_GAUSSIAN_REACH = 4  # standard deviations


def best_fit(evidence: Callable[[np.ndarray], float], reach: int) -> list[np.ndarray]:
    """The disc or the Gaussian with the most evidence, if any goes at most ``reach`` pixels from its centre."""
    kinds = (_disc, min(reach, _WIDEST_DISC), _DISC_STEP), (_gaussian, reach // _GAUSSIAN_REACH, _GAUSSIAN_STEP)
    fits = [_best(evidence, make, largest, step) for make, largest, step in kinds if largest >= _SMALLEST]
    return sorted(fits, key=evidence)[-1:]


def _best(
    evidence: Callable[[np.ndarray], float], make: Callable[[float], np.ndarray], largest: float, step: float
) -> np.ndarray:
    sizes = np.geomspace(_SMALLEST, largest, 1 + math.ceil(math.log(largest / _SMALLEST, step)))
    roughly = max(sizes, key=lambda size: evidence(make(size)))
    nearby = np.minimum(roughly * step ** np.linspace(-0.5, 0.5, 5), largest)
    return max(map(make, nearby), key=evidence)


def _disc(radius: float) -> np.ndarray:
    kernel = np.clip(radius + 0.5 - _distances(math.ceil(radius - 0.5)), 0, 1)
    return kernel / kernel.sum()


def _gaussian(width: float) -> np.ndarray:
    kernel = np.exp(-0.5 * (_distances(int(_GAUSSIAN_REACH * width)) / width) ** 2)
    return kernel / kernel.sum()


def _distances(reach: int) -> np.ndarray:
    return np.hypot(*np.ogrid[-reach : reach + 1, -reach : reach + 1])
