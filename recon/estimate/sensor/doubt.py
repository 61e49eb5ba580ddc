"""Say so when the model of the noise would leave noisy parts as they are, or would take the whole picture away."""

import warnings

import numpy as np
import torch
from torch.nn import functional

from recon.estimate.sensor.windows import Windows
from recon.network.estimator import CELL, Reading
from recon.noise import Sensor

_NOISIER, _VISIBLE = 3.0, 0.01  # times the model's standard deviation, and of the range
_PARTS = 0.08  # of the cells
_NEARLY_ALL = 0.8  # of the picture's standard deviation


def warn_if_noisier(windows: Windows, reading: Reading, sensor: Sensor) -> None:
    """A cell counts if even the least that it may have, by the network's stated error, is far above the model."""
    least = (reading.level - 2 * reading.level_error).exp()
    allowed = sensor.deviation(functional.avg_pool2d(windows.values.cpu().double(), CELL))
    is_noisier = (least > torch.clamp_min(_NOISIER * allowed, _VISIBLE)).numpy()
    if (share := float(np.average(is_noisier, weights=windows.telling))) > _PARTS:
        warnings.warn(
            f"about {share:.0%} of the picture looks much noisier than the rest, and that noise is mostly left in. "
            "If it is noise, name a plain part of it with --noise-from Y0:Y1,X0:X1, or in Python pass "
            "noise=recon.denoise(part).noise",
            stacklevel=2,
        )


def warn_if_all_noise(windows: Windows, sensor: Sensor) -> None:
    """Nothing in the pixels tells correlated noise on a flat scene from a random texture."""
    if sensor.spectrum is not None and sensor.sigma > _NEARLY_ALL * float(windows.values.std((0, 2, 3)).max()):
        warnings.warn(
            "nearly all that this picture shows looks like grainy noise, and is removed. If it is texture, give the "
            "noise's level with --sigma (sigma=), or measure it elsewhere with --noise-from",
            stacklevel=2,
        )
