"""The automatic weight, and the constants behind the default prior. All act on images divided by their range.

The constants were fitted on crops of scikit-image's camera, astronaut, chelsea, rocket, coins, brick, moon, gravel,
text and hubble_deep_field.
"""

import math

import numpy as np
import torch
from torch import Tensor

from recon.tasks.forward import Forward

#: An inverse problem needs some regularisation even without noise. This is about the rounding of 8-bit data.
LEAST_SIGMA = 1e-3
#: Impulse noise has no size that a filter could be set for; this level stands in for one.
IMPULSE_LEVEL = 0.04
#: Poisson noise takes this much more weight than Gaussian noise of its typical level.
POISSON_FACTOR = 1.1
_MASKED_LEVEL, _UNSAMPLED_LEVEL = 0.2, 0.06  # what a filter is set for as all pixels go missing in either way


def contrast(image: Tensor, variance: float) -> float:
    """The RMS difference between neighbouring 2×2 blocks of one image, less the part that noise explains."""
    if min(image.shape[-2:]) < 4:
        return 0.0
    blocks = torch.nn.functional.avg_pool2d(image.reshape(-1, *image.shape[-2:]), 2)
    power = (blocks.diff(dim=-1).square().mean() + blocks.diff(dim=-2).square().mean()) / 2
    return math.sqrt(max(float(power) - variance / 2, 0))


def tv_weight(sigma: float, contrast: float, gain: float, sharpness: float) -> float:
    """The weight of total variation against ½‖Ax − y‖².

    It lies between the noise that reaches one pixel through Aᵀ, and the σ²/contrast of a Laplace prior.
    """
    if sigma == 0:
        return 0.0
    return 0.7 * sigma * gain * sharpness**0.87 * (sigma / gain / max(contrast, 0.1 * sigma)) ** 0.39


def impulse_tv_weight(share: float, forward: Forward) -> float:
    """The weight of total variation against ‖Ax − y‖₁."""
    return (0.47 + 1.2 * share) * forward.gain * forward.sharpness**1.1


def pilot_weight(level: np.ndarray, gain: np.ndarray, sharpness: float) -> np.ndarray:
    """``tv_weight`` for a frame's pilot. It ignores the picture, so that all tiles of one image share a model."""
    return 1.42 * level * gain * sharpness**0.91 * (level / gain) ** 0.25


def filter_level(level: np.ndarray, observed: np.ndarray, forward: Forward) -> np.ndarray:
    """The noise level that a filter is set for: roughly the error of a first restoration."""
    gaps = _MASKED_LEVEL * (1 - observed) + _UNSAMPLED_LEVEL * forward.missing
    return np.hypot(level * forward.sharpness**-0.66 / max(forward.gain, 1), gaps)
