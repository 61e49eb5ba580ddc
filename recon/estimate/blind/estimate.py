"""From a picture to its PSF."""

import warnings

import numpy as np
import torch

from recon.estimate.blind import acceptance
from recon.estimate.blind.evidence import Evidence
from recon.estimate.blind.pyramid import coarse_to_fine
from recon.estimate.blind.regions import Reader, best_regions
from recon.estimate.blind.sample import Denoiser, sample_of

_SMALLEST = 32  # pixels a side
_REACHES = (15, 30)  # that are tried below the widest: each leads the search another way
# The evidence that a kernel can pick up from the textures of a sharp picture, and more for each unit of its peak, since
# that is what the search returns there: a spike with a faint tail.
_BY_CHANCE, _FOR_PEAK = 0.008, 0.09


def estimate(
    read: Reader, size: tuple[int, ...], widest: int, saturation: str | float, is_srgb: bool, denoise: Denoiser
) -> np.ndarray:
    """The PSF of one picture, up to ``widest`` pixels across. If no blur shows it is one pixel, with a warning."""
    if min(size) < _SMALLEST:
        return _no_blur(f"the image is under {_SMALLEST} pixels a side, too small to show its blur")
    with torch.no_grad():
        sample = sample_of(best_regions(read, size, widest), saturation, is_srgb, denoise)
        if sample is None or not acceptance.has_structure(sample):
            return _no_blur(acceptance.FEATURELESS)
        evidence, reach = Evidence(sample), (widest - 1) // 2
        kernels = [coarse_to_fine(sample, most) for most in sorted({reach, *(min(r, reach) for r in _REACHES)})]
        kernel = kernels[np.argmax(scores := list(map(evidence, kernels)))]
        if not max(scores) > _BY_CHANCE + _FOR_PEAK * kernel.max():
            cure = f"if it is blurred, try --psf-size (psf_size=) with about twice the blur's length, not {widest}"
            return _no_blur("the image looks sharp already, or no PSF that was tried explains it", f"; {cure}")
        if not acceptance.has_edges(sample, kernel):
            return _no_blur(acceptance.FEATURELESS)
    if acceptance.is_cramped(kernel, reach):
        message = f"the estimated PSF fills the {2 * reach + 1} pixels that it may take; try a larger psf_size"
        warnings.warn(f"{message} (--psf-size)", stacklevel=2)
    return kernel


def _no_blur(reason: str, cure: str = "") -> np.ndarray:
    warnings.warn(f"{reason}, so no blur is undone{cure}", stacklevel=3)
    return np.ones((1, 1))
