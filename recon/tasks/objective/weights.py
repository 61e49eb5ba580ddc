"""The automatic weight. All of it acts on images divided by their range.

The constants, here and in the priors, were fitted on crops of scikit-image's camera, astronaut, chelsea, rocket, coins,
brick, moon, gravel, text and hubble_deep_field.
"""

import math

import numpy as np
import torch
from torch import Tensor

from recon.priors import Filter
from recon.priors.filter import pilot_weight
from recon.tasks.objective.model import Model


def _contrast(image: Tensor, variance: float) -> float:
    """The RMS difference between neighbouring 2×2 blocks of one image, less the part that noise explains."""
    if min(image.shape[-2:]) < 4:
        return 0.0
    blocks = torch.nn.functional.avg_pool2d(image.reshape(-1, *image.shape[-2:]), 2)
    power = (blocks.diff(dim=-1).square().mean() + blocks.diff(dim=-2).square().mean()) / 2
    return math.sqrt(max(float(power) - variance / 2, 0))


def _tv_weight(model: Model, index: int, sigma: float) -> float:
    """The weight of total variation against ½‖Ax − y‖².

    It lies between the noise that reaches one pixel through Aᵀ, and the σ²/contrast of a Laplace prior.
    """
    if sigma == 0:
        return 0.0
    forward, image = model.forward, model.capture.complete[0][index]
    gain = forward.gain * math.sqrt(model.share[index])
    if forward.keeps_constants:
        image = image if np.isinf(model.extreme[index]) else image.clamp_max(model.extreme[index])
        lit = model.noise[index].lit(image)  # only that part counts, for its noise as for its contrast
        contrast = _contrast(image, lit * sigma**2) / math.sqrt(lit)
    else:  # the data need not look like the scene, nor be in its units
        contrast = _contrast(model.start[index], 0)
    return 0.7 * sigma * gain * forward.column_norm**0.87 * (sigma / gain / max(contrast, 0.1 * sigma)) ** 0.39


def automatic_weights(model: Model) -> np.ndarray:
    """The parts of a sum share the work equally. A filter does nearly all of it, so its partners get a tenth."""
    prior, setting, level, forward = model.prior, model.setting, model.level, model.forward
    filters = [isinstance(part, Filter) for part in prior.parts]
    stated = [noise.tv_weight(forward.gain, forward.column_norm) for noise in model.noise]
    if stated[0] is not None:
        tv = np.array(stated)
        own = tv / pilot_weight(level, forward.gain * np.sqrt(model.share), forward.column_norm) * level
    else:
        own = level / model.typical
        tv = own if all(filters) else np.array([_tv_weight(model, *pair) for pair in enumerate(level)]) / model.typical
    share = (0.1 if any(filters) else 1) / max(1, filters.count(False))
    columns = [own if isinstance(part, Filter) else share * part.relative_weight(setting) * tv for part in prior.parts]
    return np.stack(columns, 1) * model.kind.weight_factor * model.weight_unit
