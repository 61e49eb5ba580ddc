"""From a picture to its PSF."""

import warnings

import numpy as np
import torch

from recon.estimate.blind import acceptance
from recon.estimate.blind.pyramid import coarse_to_fine
from recon.estimate.blind.regions import Reader, best_regions
from recon.estimate.blind.sample import Denoiser, sample_of

_SMALLEST = 32  # pixels a side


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
        reach = (widest - 1) // 2
        kernel = coarse_to_fine(sample, reach)
        if rejection := acceptance.rejection(sample, kernel):
            return _no_blur(rejection)
    if acceptance.is_cramped(kernel, reach):
        message = f"the estimated PSF fills the {2 * reach + 1} pixels that it may take; try a larger psf_size"
        warnings.warn(f"{message} (--psf-size)", stacklevel=2)
    return kernel


def _no_blur(reason: str) -> np.ndarray:
    warnings.warn(f"{reason}, so no blur is undone", stacklevel=3)
    return np.ones((1, 1))
