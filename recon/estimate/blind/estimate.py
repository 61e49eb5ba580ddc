"""From a picture to its PSF."""

import warnings

import numpy as np
import torch

from recon.estimate.blind import acceptance
from recon.estimate.blind.evidence import Evidence
from recon.estimate.blind.pyramid import coarse_to_fine
from recon.estimate.blind.regions import Reader, best_regions
from recon.estimate.blind.sample import Denoiser, Sample, sample_of

_SMALLEST = 32  # pixels a side
_REACHES = (15, 30)  # that are tried below the widest: each leads the search another way
# The evidence that a kernel can pick up from the textures of a sharp picture, and more for each unit of its peak, since
# that is what the search returns there: a spike with a faint tail.
_BY_CHANCE, _FOR_PEAK = 0.008, 0.11
_FLATTER = 0.75  # a power of the kernel that is tried too, since the search leans toward a spike
_ALIKE = 0.003  # evidence within which two sizes have found the same blur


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
        score, kernel = _best(sample, reach)
        if not score > 0:
            cure = "if it is blurred, try --psf-size (psf_size=) at about twice the blur's length"
            return _no_blur("the image looks sharp already, or no PSF that was tried explains it", f"; {cure}")
        if not acceptance.has_edges(sample, kernel):
            return _no_blur(acceptance.FEATURELESS)
    if acceptance.is_cramped(kernel, reach):
        message = f"the estimated PSF fills the {2 * reach + 1} pixels that it may take; try a larger psf_size"
        warnings.warn(f"{message} (--psf-size)", stacklevel=2)
    return kernel


def _best(sample: Sample, reach: int) -> tuple[float, np.ndarray]:
    """The kernel with the most evidence beyond chance, and that. Sizes grow until two in a row agree on a blur."""
    evidence, found = Evidence(sample), []
    for most in sorted({reach, *(min(smaller, reach) for smaller in _REACHES)}):
        kernel = coarse_to_fine(sample, most)
        forms = kernel, kernel**_FLATTER / (kernel**_FLATTER).sum()
        scores = [evidence(form) - _BY_CHANCE - _FOR_PEAK * kernel.max() for form in forms]
        found.append((max(scores), forms[np.argmax(scores)]))
        if len(found) > 1 and found[-2][0] > 0 and abs(found[-1][0] - found[-2][0]) < _ALIKE:
            break
    return max(found, key=lambda pair: pair[0])


def _no_blur(reason: str, cure: str = "") -> np.ndarray:
    warnings.warn(f"{reason}, so no blur is undone{cure}", stacklevel=3)
    return np.ones((1, 1))
