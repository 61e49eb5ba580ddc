"""Noise that was clipped at an end of the range, which brightens shadows and darkens highlights.

A clipped pixel would have lain past that end, by 0.8 standard deviations on average if the scene is at the end, and by
0.5 if it is one deviation inside. Putting every such pixel at one distance leaves a twentieth of a deviation as bias.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from recon.estimate.impulses import equal_to
from recon.noise import Noise, Sensor

OVERSHOOT = 0.75  # standard deviations
_FEWEST = 0.005  # of the pixels: the bias from fewer does not show
_SIDE = 4  # of a patch. One that lies mostly at an end is a flat ground or a saturated area.
# Clipped noise has at least this many values within a quarter of a deviation of the end, for each at the end.
# Counts of zero photons pile up too, but with no values near them.
_NEAR = 0.08


def clipped_ends(values: Tensor, counts: Tensor, sensor: Sensor) -> tuple[float, float]:
    """The least and the greatest of some windows' values, or infinity where their noise is not clipped."""
    patches, counts = (
        part.cpu().unfold(2, _SIDE, _SIDE).unfold(3, _SIDE, _SIDE).reshape(-1, _SIDE**2) for part in (values, counts)
    )
    ends = []
    for end, beyond in zip(patches.aminmax(), Sensor.clipped, strict=True):
        distances, width = (patches - end).abs_(), _deviation(sensor, float(end)) / 4
        at, near = (((distances <= reach) & counts).sum(1).numpy() for reach in (0, width))
        clipped, beside = (part[at < 0.75 * _SIDE**2].sum() for part in (at, near - at))
        ends.append(float(end) if clipped > _FEWEST * patches.numel() and beside > _NEAR * clipped else beyond)
    return ends[0], ends[1]


def _deviation(sensor: Sensor, brightness: float) -> float:
    at = torch.tensor([brightness], dtype=torch.float64, device="cpu")
    return sensor.sigma if sensor.curve is None else float(sensor.curve(at)) ** 0.5


def clipping_errors(images: Tensor, models: Sequence[Noise]) -> Tensor:
    """What to take from (batch, channel, *space) to undo the bias, with a model for each image."""
    if np.isinf(ends_of(models)).all():
        return images.new_zeros(1)
    found = torch.zeros_like(images)
    for errors, image, model in zip(found, images, models, strict=True):
        for end, inward in zip(ends_of([model]).ravel().tolist(), (1, -1), strict=True):
            if isinstance(model, Sensor) and math.isfinite(end):
                errors.masked_fill_(equal_to(image, end), inward * OVERSHOOT * _deviation(model, end))
    return found


def ends_of(models: Sequence[Noise]) -> np.ndarray:
    """Where each image was clipped, as two rows."""
    return np.array([model.traits.clipped for model in models]).T
