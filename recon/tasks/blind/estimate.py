"""From a picture and a task's options to its PSF."""

import warnings
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from recon.tasks.blind import verdict
from recon.tasks.blind.pyramid import coarse_to_fine
from recon.tasks.blind.regions import Reader, Window, best_regions
from recon.tasks.blind.sample import sample_of
from recon.tasks.declarations.keywords import WIDEST_PSF
from recon.tasks.layout import Layout
from recon.tasks.options import Options
from recon.tasks.psf import trimmed
from recon.tasks.ranges import extremes

_PSFS_A_SIDE = 3  # that a picture must hold
_SMALLEST = 32  # pixels a side


def require_plane(ndim: int) -> None:
    if ndim != 2:
        raise ValueError(
            "the PSF of a volume cannot be estimated from the volume: compute it from the optics, with "
            "recon.psf.widefield or recon.psf.confocal (--psf widefield:... or confocal:...), or measure a bead"
        )


def estimate(read: Reader, size: tuple[int, ...], options: Options, device: torch.device) -> np.ndarray:
    """The PSF of one picture. It is a single pixel, with a warning that says why, if no blur shows."""
    require_plane(len(size))
    widest = min(WIDEST_PSF, min(size) // _PSFS_A_SIDE) if options.psf_size is None else int(options.psf_size)
    if options.psf_size is not None and not 3 <= widest <= min(size) // 2:
        raise ValueError(f"psf_size must lie between 3 and half of the image's shorter side, {min(size)}, not {widest}")
    if min(size) < _SMALLEST:
        return _no_blur(f"the image is under {_SMALLEST} pixels a side, too small to show its blur")
    with torch.no_grad():
        sample = sample_of(best_regions(read, size, widest), options, device)
        if sample is None or not verdict.has_structure(sample):
            return _no_blur(verdict.FEATURELESS)
        reach = (widest - 1) // 2
        kernel = coarse_to_fine(sample, reach)
        if doubt := verdict.doubt(sample, kernel):
            return _no_blur(doubt)
    if verdict.is_cramped(kernel, reach):
        message = f"the estimated PSF fills the {2 * reach + 1} pixels that it may take; try a larger psf_size"
        warnings.warn(f"{message} (--psf-size)", stacklevel=2)
    return trimmed(kernel)


def _no_blur(reason: str) -> np.ndarray:
    warnings.warn(f"{reason}, so no blur is undone", stacklevel=3)
    return np.ones((1, 1))


def estimate_each(layout: Layout, options: Options) -> list[np.ndarray]:
    """One PSF for each image of a batch."""
    require_plane(layout.ndim)
    if options.prepare_psf:
        raise ValueError("prepare_psf is for a PSF that is given, and this one is to be estimated")
    observed = None if options.mask is None else layout.mask(options.mask)
    if observed is not None and not observed.flatten(2).any(2).all():
        raise ValueError("the mask leaves an image or a channel with no pixel: it must be true where y is observed")
    images = layout.images.detach()
    extremes([images], observed)  # refuses NaN
    masks: Any = [None] * len(images) if observed is None else observed
    readers = (partial(_window, image, mask) for image, mask in zip(images, masks, strict=True))
    return [estimate(read, layout.size, options, images.device) for read in readers]


def _window(image: Tensor, observed: Tensor | None, window: Window) -> np.ndarray:
    part = image[:, window[0], window[1]]
    return (part if observed is None else part.where(observed[:, window[0], window[1]], torch.nan)).cpu().numpy()
