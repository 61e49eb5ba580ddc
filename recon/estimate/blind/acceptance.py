"""Whether a picture can show its blur, and whether a kernel sharpens it and had room."""

import math

import numpy as np

from recon.estimate.blind import edges
from recon.estimate.blind.pyramid import Level, blur_by
from recon.estimate.blind.regions import directional_powers
from recon.estimate.blind.sample import Sample

FEATURELESS = "the image has too little structure to show its blur"
_ABOVE_NOISE, _ABOVE_STRONGEST = 0.15, 0.1  # the least RMS slope in the weakest direction, as shares of those
_FEWEST = 500  # valid pixels
_EDGELESS = 0.86  # a Gaussian random field has √π/2 = 0.886
_RIM = 0.02  # of the kernel's sum


def has_structure(sample: Sample) -> bool:
    if int(sample.valid.sum()) < _FEWEST:
        return False
    weakest, strongest = np.sqrt(directional_powers(sample.images.where(sample.valid, math.nan).cpu().numpy()))
    return bool(weakest > max(_ABOVE_NOISE * sample.sigma, _ABOVE_STRONGEST * strongest))


def has_edges(sample: Sample, kernel: np.ndarray) -> bool:
    return _spread(sample, kernel) < _EDGELESS


def ringing(sample: Sample, kernel: np.ndarray) -> float:
    """The logarithm of the factor by which undoing the kernel spreads the slopes.

    The right kernel gathers them at the edges. A wrong one repeats each edge around it.
    """
    return math.log(_spread(sample, kernel) / _spread(sample, np.ones((1, 1))))


def _spread(sample: Sample, kernel: np.ndarray) -> float:
    """The mean slope over the RMS slope, once a linear filter has undone the kernel. Edges make that small."""
    level, blur = Level(sample, 1.0, kernel.shape), blur_by(kernel, sample.images)
    level.settle(blur)
    image = edges.fitted(blur, level.data, blur.adjoint(level.data), 0.02)
    squares = (edges.GRADIENT(image) * level.trusted).square().sum(-1)
    return float(squares.sqrt().sum() / (squares.sum() * level.trusted.sum()).sqrt())


def is_cramped(kernel: np.ndarray, reach: int) -> bool:
    """Whether the kernel presses against the limit of its size."""
    whole = np.pad(kernel, [(reach - length // 2,) * 2 for length in kernel.shape])
    return bool(1 - whole[1:-1, 1:-1].sum() > _RIM)
