"""Whether a picture can show its blur, and whether to believe the kernel that was found."""

import math

import numpy as np

from recon.estimate.blind import edges
from recon.estimate.blind.pyramid import Level, blur_by
from recon.estimate.blind.regions import directional_powers
from recon.estimate.blind.sample import Sample

FEATURELESS = "the image has too little structure to show its blur"
_ABOVE_NOISE, _ABOVE_STRONGEST = 0.15, 0.1  # the least RMS slope in the weakest direction, as shares of those
_FEWEST = 500  # valid pixels
# Edges are never perfect steps, so a sharp picture gives a kernel with a high peak, and not a single pixel. If it has a
# tail along the picture's main lines, the peak is lower. Either way it passes all that is coarser than four pixels.
_PEAK, _TAILED_PEAK, _TAILED_RADIUS = 0.18, 0.12, 2.0
_PASSED, _COARSE = 0.06, 0.25
_EDGELESS = 0.86  # a Gaussian random field has √π/2 = 0.886
_RIM = 0.02  # of the kernel's sum


def has_structure(sample: Sample) -> bool:
    if int(sample.valid.sum()) < _FEWEST:
        return False
    weakest, strongest = np.sqrt(directional_powers(sample.images.where(sample.valid, math.nan).cpu().numpy()))
    return bool(weakest > max(_ABOVE_NOISE * sample.sigma, _ABOVE_STRONGEST * strongest))


def rejection(sample: Sample, kernel: np.ndarray) -> str | None:
    """The reason to leave the picture as it is, if there is one."""
    if _is_sharp(kernel):
        return "the image looks sharp already"
    return None if _evenness(sample, kernel) < _EDGELESS else FEATURELESS


def _is_sharp(kernel: np.ndarray) -> bool:
    places, side = np.indices(kernel.shape).reshape(2, -1), max(128, 2 * max(kernel.shape))
    variance = np.linalg.eigvalsh(np.cov(places, aweights=kernel.ravel(), bias=True))[-1]
    coarse = np.hypot(np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side)) < _COARSE
    passed = abs(np.fft.rfft2(kernel, (side, side)))[coarse].min()
    return bool(passed > _PASSED and kernel.max() > (_TAILED_PEAK if variance > _TAILED_RADIUS**2 else _PEAK))


def _evenness(sample: Sample, kernel: np.ndarray) -> float:
    """The mean slope over the RMS slope, once a linear filter has undone the kernel. Few, steep edges make it small."""
    level, blur = Level(sample, 1.0, kernel.shape), blur_by(kernel, sample.images)
    level.settle(blur)
    image = edges.fitted(blur, level.data, blur.adjoint(level.data), 0.02)
    squares = (edges.GRADIENT(image) * level.trusted).square().sum(-1)
    return float(squares.sqrt().sum() / (squares.sum() * level.trusted.sum()).sqrt())


def is_cramped(kernel: np.ndarray, reach: int) -> bool:
    """Whether the kernel presses against the limit of its size."""
    whole = np.pad(kernel, [(reach - length // 2,) * 2 for length in kernel.shape])
    return bool(1 - whole[1:-1, 1:-1].sum() > _RIM)
