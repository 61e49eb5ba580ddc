"""From a picture to its PSF."""

import warnings
from dataclasses import replace

import numpy as np
import torch

from recon.estimate.blind import acceptance, lens
from recon.estimate.blind.evidence import Evidence
from recon.estimate.blind.polish import Deblurrer, polished
from recon.estimate.blind.pyramid import coarse_to_fine
from recon.estimate.blind.regions import Reader, best_regions
from recon.estimate.blind.sample import Denoiser, Sample, sample_of

_SMALLEST = 32  # pixels a side
# The evidence that a kernel can pick up from the textures of a sharp picture, and more for each unit of its peak, since
# that is what the search returns there: a spike with a faint tail.
_BY_CHANCE, _FOR_PEAK = 0.008, 0.11
_FLATTER = 0.75  # a power of the kernel that is tried too, since the search leans toward a spike
# The ringing that any kernel may show, and more for each unit of evidence if it is a free one, which is never exact.
_RINGING, _EXCUSED = 0.05, 3.0
_FOR_RINGING = 5.0  # the evidence that a unit of ringing outweighs
_REACH_ON_PRINT = 15  # a wider kernel starts from lines of type, which look like streaks
_UNEXPLAINED = "the image looks sharp already, or no PSF that was tried explains it"
_ADVICE = (
    "; if it is blurred, the usual cause is a blur that varies over the frame, as from depth, a moving subject or a "
    "turning camera: try a part of it (--crop), or give --psf-size (psf_size=) at about twice the blur's length"
)


def estimate(
    read: Reader,
    size: tuple[int, ...],
    widest: int,
    saturation: str | float,
    is_srgb: bool,
    denoise: Denoiser,
    deblur: Deblurrer,
) -> np.ndarray:
    """The PSF of one picture, up to ``widest`` pixels across. If no blur shows it is one pixel, with a warning."""
    if min(size) < _SMALLEST:
        return _no_blur(f"the image is under {_SMALLEST} pixels a side, too small to show its blur")
    with torch.no_grad():
        sample = sample_of(best_regions(read, size, widest), saturation, is_srgb, denoise)
        if sample is None or not acceptance.has_structure(sample):
            return _no_blur(acceptance.FEATURELESS)
        reach = (widest - 1) // 2
        kernel = _best(sample, reach, deblur)
        if kernel is None:
            return _no_blur(_UNEXPLAINED, _ADVICE)
        if not acceptance.has_edges(sample, kernel):
            return _no_blur(acceptance.FEATURELESS)
    if acceptance.is_cramped(kernel, reach):
        message = f"the estimated PSF fills the {2 * reach + 1} pixels that it may take; try a larger psf_size"
        warnings.warn(f"{message} (--psf-size)", stacklevel=2)
    return kernel


def _best(sample: Sample, reach: int, deblur: Deblurrer) -> np.ndarray | None:
    """The best of the kernels that have more evidence than chance gives, and do not ring."""
    evidence = Evidence(sample)

    def score(kernel: np.ndarray) -> float:
        return evidence(kernel) - _BY_CHANCE - _FOR_PEAK * kernel.max()

    free = [coarse_to_fine(replace(sample, paper=None), reach, score)]
    if sample.paper is not None:
        free.append(coarse_to_fine(sample, min(reach, _REACH_ON_PRINT), score))
    free = [max(kernel, kernel**_FLATTER / (kernel**_FLATTER).sum(), key=score) for kernel in free]
    merits = []
    for kernels, excused in (free, _EXCUSED), (lens.best_fit(evidence, reach), 0):
        for kernel in kernels:
            shown = score(kernel)
            if shown > 0 and (ringing := acceptance.ringing(sample, kernel)) < _RINGING + excused * shown:
                merits.append((shown - _FOR_RINGING * ringing, kernel, kernels is free))
    if not merits:
        return None
    _, kernel, is_free = max(merits, key=lambda candidate: candidate[0])
    return polished(sample, kernel, reach, deblur) if is_free else kernel


def _no_blur(reason: str, cure: str = "") -> np.ndarray:
    warnings.warn(f"{reason}, so no blur is undone{cure}", stacklevel=3)
    return np.ones((1, 1))
