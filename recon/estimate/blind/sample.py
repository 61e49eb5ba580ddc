"""The regions as the estimate needs them: grey, denoised, of a standard contrast, and with a mask of valid pixels."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy import ndimage
from torch import Tensor

from recon.estimate import defects, srgb

#: Takes (region, Y, X) on the CPU, and whether they show print. It returns them on the device to work on, with their
#: noise level.
Denoiser = Callable[[Tensor, bool], tuple[Tensor, float]]

_CONTRAST = 0.22  # the standard deviation for which all thresholds are set
_SPIKE = 0.5  # standard deviations of the picture by which a hot pixel exceeds all of its neighbours
# The search magnifies the last digits, which change with the picture's scale. So values go onto a grid this fine.
_STEPS = 512
_FLANK = 7  # pixels across
_PRINT_SKEW, _PAPER = -0.25, 0.95  # dark marks on a bright ground skew the values; and that ground's quantile
_RING = np.array([[[1, 1, 1], [1, 0, 1], [1, 1, 1]]], bool)


@dataclass(frozen=True)
class Sample:
    """``images`` and ``valid`` are (region, Y, X). ``sigma`` is the level of the noise that was taken out."""

    images: Tensor
    valid: Tensor
    sigma: float
    #: The images with their noise, on the CPU.
    noisy: Tensor
    #: The value of the paper, if the picture may be print.
    paper: float | None = None


def sample_of(regions: np.ndarray, saturation: str | float, is_srgb: bool, denoise: Denoiser) -> Sample | None:
    """None if nothing varies. ``regions`` is (region, channel, Y, X), with NaN at missing pixels."""
    values = torch.from_numpy(regions.astype(np.float64))
    clipped = _clipped(values, saturation).any(1).numpy()
    # The steep flanks of a highlight are no edges of the scene either. A white page, though, is no highlight.
    flanks = ndimage.maximum_filter(clipped, (1, _FLANK, _FLANK))
    clipped = flanks if flanks.mean() < 0.5 else np.zeros_like(clipped)
    if is_srgb:
        srgb.check_white(values)
        values = srgb.decoded(values)
    grey = values.mean(1).numpy()
    missing = np.isnan(grey)
    known = grey[~(missing | clipped)]
    if not known.size:
        return None
    # Neither a star nor a hot pixel may set the scale.
    spread = known.clip(*np.quantile(known, [0.001, 0.999])).std()
    if not spread > 1e-6 * abs(known.mean()):
        return None
    if missing.any():
        nearest = ndimage.distance_transform_edt(missing, (1e4, 1, 1), return_distances=False, return_indices=True)
        grey = grey[tuple(nearest)]
    grey = _without_spikes(np.rint((grey - known.mean()) / spread * _STEPS) / _STEPS) * _CONTRAST
    valid = ~(missing | clipped)
    centred = grey[valid] - grey[valid].mean()
    is_print = bool(np.mean(centred**3) < _PRINT_SKEW * centred.std() ** 3)  # scipy.stats is slow to import
    images, sigma = denoise(noisy := torch.from_numpy(grey).float(), is_print)
    paper = float(np.quantile(images.cpu().numpy()[valid], _PAPER)) if is_print else None
    return Sample(images, torch.from_numpy(valid).to(images.device), sigma, noisy, paper)


def _clipped(values: Tensor, saturation: str | float) -> Tensor:
    level = saturation if not isinstance(saturation, str) else None
    if saturation == "auto":
        level = defects.pile_up(values.nan_to_num(), values.isfinite())
    if level is None:
        return torch.zeros_like(values, dtype=torch.bool)
    return values >= level - 0.01 * (level - float(values.nan_to_num(level).min()))  # JPEG leaves some just below


def _without_spikes(grey: np.ndarray) -> np.ndarray:
    """A hot pixel is an edge that no blur has touched, and would speak for no blur."""
    low, high = (
        rank(grey, footprint=_RING, mode="mirror") for rank in (ndimage.minimum_filter, ndimage.maximum_filter)
    )
    return np.where((grey > high + _SPIKE) | (grey < low - _SPIKE), (low + high) / 2, grey)
