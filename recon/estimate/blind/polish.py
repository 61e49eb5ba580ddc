"""Fit the kernel once more, to a picture with its textures.

The search sees flat areas and sharp edges, so its kernel has to be held smooth. A restored picture is nearer to the
scene, and shows the kernel's detail. It has lost some of its own, though, which makes the new kernel too thin. So the
result is the mean of the two.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from torch import Tensor

from recon.estimate.blind import support
from recon.estimate.blind.edges import GRADIENT
from recon.estimate.blind.pyramid import Level, blur_by
from recon.estimate.blind.sample import Sample

#: Takes (region, Y, X), a kernel and a noise level.
Deblurrer = Callable[[Tensor, np.ndarray, float], Tensor]

# Added to the noise level, so that the picture does not take up the kernel's error, and hide it.
_ALLOWANCE = 0.015
_TRUST, _FAINT, _MARGIN = 16.0, 0.02, 2  # in the picture's slopes; of the kernel's peak; in pixels


def polished(sample: Sample, kernel: np.ndarray, reach: int, deblur: Deblurrer) -> np.ndarray:
    kernel = support.framed(kernel, _MARGIN, reach)
    level = Level(replace(sample, images=sample.noisy.to(sample.images.device)), 1.0, kernel.shape)
    blur = blur_by(kernel, level.data)
    level.settle(blur)
    image = deblur(level.data, kernel, sample.sigma + _ALLOWANCE)
    level.fill(blur, image)
    detailed = support.pruned(level.fitted_to(GRADIENT(image), kernel, blur, _TRUST), _FAINT)
    return support.framed((kernel + detailed) / 2, 0, reach)
