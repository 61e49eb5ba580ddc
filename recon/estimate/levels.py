"""The level of a noise whose kind is known: the sigma of white noise, the gain of counts, the share of impulses."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from recon.estimate.calibration import Calibration
from recon.estimate.capture import Capture
from recon.estimate.patches import FEWEST, all_within, cut, energies, planes_of, quietest
from recon.noise import Gaussian, Impulse, Noise, Poisson
from recon.noise.impulse import median_filtered
from recon.noise.poisson import intensity
from recon.released import observation_of

_PERIODS = (2, 3, 4, 6)  # of mosaics and interlaced rows
_QUARTILE = 0.3186  # the lower quartile of |n| for a standard normal n


def with_level(image: Capture, found: Calibration) -> Noise:
    """The caller's model of one image, with the level that it lacks."""
    given = found.noise
    if isinstance(given, Poisson):
        return _counts(given, image, found.scale)
    if given.sigma is None and isinstance(given, Gaussian | Impulse):
        return white_noise(image, found) if isinstance(given, Gaussian) else Impulse(_pooled(impulse_share, image))
    return given if type(given).fitted is Noise.fitted else given.fitted(observation_of(image, found))


def white_noise(image: Capture, found: Calibration) -> Gaussian:
    return Gaussian(found.scale * _pooled(gaussian_sigma, image))


def _counts(given: Poisson, image: Capture, scale: float) -> Poisson:
    typical, sigma = scale * given.typical(image.complete[0][0]), given.sigma
    if given.gain:
        return replace(given, sigma=math.sqrt(given.gain) * math.sqrt(typical))
    if sigma is None:
        sigma = scale * _pooled(lambda *frame: math.sqrt(poisson_gain(*frame) * intensity(*frame)), image)
    return replace(given, sigma=sigma, gain=sigma * (sigma / typical))


def _pooled(measure: Callable[[Tensor, Tensor | None], float], image: Capture) -> float:
    """The RMS of a measure over the frames."""
    frames, observed = image.unbatched
    return math.sqrt(np.mean(np.square([measure(frame, observed) for frame in frames])))


def gaussian_sigma(image: Tensor, observed: Tensor | None = None) -> float:
    """The standard deviation of white noise. Of colour, the luminance is measured: JPEG smooths the rest."""
    if observed is not None and (planes := lattices(image, observed)) is not None:
        return gaussian_sigma(planes[None])
    known = image if observed is None else image[observed]
    if not known.numel():
        return 0.0
    extreme = ((image == known.min()) | (image == known.max())).any(0)
    luminance = planes_of(image.sum(0) / math.sqrt(len(image)))
    patches, clipped = cut(luminance), cut(planes_of(extreme)).flatten(1).sum(1) > 1
    if observed is not None:
        whole = cut(planes_of(observed.all(0))).flatten(1).all(1)
        if whole.sum() < FEWEST // 4:
            return _sigma_of_scattered(planes_of(image), planes_of(observed))
        patches, clipped = patches[whole], clipped[whole]
    # Padding, saturation and flat drawings hold no noise, and say nothing of the noise elsewhere.
    ties = (patches.flatten(1).diff() == 0).float().mean(1) > 0.6
    for usable in (~ties & ~clipped, ~ties):
        if usable.sum() > 0.05 * len(patches):
            low, high = energies(patches[usable])
            return math.sqrt(high[quietest(low)].mean())
    return 0.0


def lattices(image: Tensor, observed: Tensor) -> Tensor | None:
    """If only a regular pattern is observed, as in a Bayer mosaic: the whole planes that its samples make."""
    if all_within(observed, min(3, observed.shape[-2]), min(8, observed.shape[-1])).any():
        return None
    for step in _PERIODS:
        height, width = (length // step * step for length in image.shape[-2:])
        if min(height, width) >= 8 * step:
            planes, whole = (
                planes_of(torch.nn.functional.pixel_unshuffle(planes_of(part)[:, :height, :width], step))
                for part in (image, observed)
            )
            if (kept := whole.flatten(1).all(1)).any():
                return planes[kept]
    return None


def _sigma_of_scattered(planes: Tensor, observed: Tensor) -> float:
    """With no whole patch: the lower quartile of the second differences of observed neighbours."""
    bends = [
        planes.diff(2, axis)[observed.unfold(axis, 3, 1).all(-1)].abs() for axis in (1, 2) if planes.shape[axis] > 2
    ]
    if sum(map(len, bends)) < FEWEST // 4:
        return 0.0
    sizes = torch.cat(bends)
    return float(sizes.kthvalue(len(sizes) // 4).values) / (_QUARTILE * math.sqrt(6))


def poisson_gain(image: Tensor, observed: Tensor | None = None) -> float:
    """The ratio of variance to mean."""
    if observed is not None:
        return gaussian_sigma(2 * image.sqrt(), observed) ** 2  # the root has a variance of gain/4 at any mean
    patches = cut(planes_of(image))
    mean = patches.mean((1, 2))
    lit = (mean > 0) & ((patches == image.max()).flatten(1).float().mean(1) < 0.1)
    if not lit.any():
        return 0.0
    mean, (low, high) = mean[lit], energies(patches[lit])
    quiet = quietest(low / mean)
    return float(high[quiet].sum() / mean[quiet].sum())


def impulse_share(image: Tensor, observed: Tensor | None = None) -> float:
    """The share of values that lie more than a tenth of the range from their neighbours' median."""
    far = (image - median_filtered(median_filtered(image))).abs() > 0.1 * (image.max() - image.min())
    return float((far if observed is None else far[observed]).float().mean())
