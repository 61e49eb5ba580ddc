"""Tell a detector's offset from its read noise.

A line of variance against brightness fixes only read_noise² − gain·offset. But counts are skewed and read noise is not:
the third cumulant is gain²·(brightness − offset), whatever the read noise.
"""

import numpy as np
from torch.nn import functional

from recon.estimate.sensor.windows import Windows
from recon.network.estimator import CELL
from recon.noise.curves import Photons

_LEVEL = 1.5  # times the scatter that noise alone gives the means of patches
_SIDE, _DARKEST = CELL // 2, 0.25  # of a patch, and the share of the patches that is looked at


def with_true_offset(curve: Photons, windows: Windows) -> Photons:
    """The same line, for a ``curve`` that has its offset at the darkest level and calls all noise there read noise."""
    values, count = windows.values.cpu().double(), _SIDE**2
    patches = values.unfold(2, _SIDE, _SIDE).unfold(3, _SIDE, _SIDE).flatten(4).numpy()
    whole = (windows.telling == 1).repeat(2, 2).repeat(2, 3)
    # They are chosen by their surroundings, since their own mean would choose among their counts.
    around = functional.avg_pool2d(functional.avg_pool2d(values, _SIDE), 3, 1, 1, count_include_pad=False).numpy()[
        whole
    ]
    if len(around) * _DARKEST < count:
        return curve
    dark = around <= np.quantile(around, _DARKEST)
    centred = patches[whole][dark] - patches[whole][dark].mean(1, keepdims=True)
    third = (centred**2 * centred).sum(1) * count / ((count - 1) * (count - 2))
    estimates = np.square(centred).sum(1) / (count - 1) - third / curve.gain
    bulk = 8 * np.median(abs(estimates - np.median(estimates)))
    estimates = estimates.clip(np.median(estimates) - bulk, np.median(estimates) + bulk)
    # Where the skew is too faint to show, a level background is taken to have no light.
    most = curve.read_noise**2
    means = patches[whole][dark].mean(1)
    spread = count * (np.median(abs(means - np.median(means))) / 0.6745) ** 2  # the noise's variance, if it is level
    level = min(_LEVEL * most / (spread + 1e-30), 1.0) ** 2
    error = estimates.var() / len(estimates)
    trust = most**2 / (most**2 + 40 * error + 1e-60)
    read = float(np.clip(trust * estimates.mean() + (1 - trust) * level * most, 0, most))
    return Photons(curve.gain, curve.offset - (most - read) / curve.gain, read**0.5)
