"""The error of a PSF over a dark ground, from a short trial restoration of a few blocks.

A PSF that is too wide or has too much haze would need negative light to explain the image. Under a lower bound the
result then breaks up into specks, unless a Tikhonov term ties it to the image.

In a star field that error grows with each source. Taken for white noise, that of the bright stars would drown the faint
ones. So a star field gets the term in place of a model error, which costs all stars the same share of their sharpness.
A misfit too slight for that counts as model error in a volume of stars, where the network sees only slices.
"""

import math

import numpy as np
import torch
from torch import Tensor

from recon.engine import solve
from recon.estimate.calibration import Calibration
from recon.estimate.capture import Capture
from recon.estimate.sensor.windows import corners, cut
from recon.functions import Box, SquaredL2
from recon.noise import Noise
from recon.noise.blurred import Blurred
from recon.operators import Blur
from recon.problem import Problem, Term, Variable

_SIDES, _TAPS = (8, 96, 96), (9, 33, 33)  # of a block, and of the part of a PSF that is tried
_LOOKED_AT, _USED = 32, {2: 4, 3: 1}
_ITERATIONS, _STEP = 24, 0.02
_LEAST, _PLAIN = 0.005, 0.05  # the misfit that counts, and that from which the PSF is plainly too wide
_TIKHONOV, _MOST_TIKHONOV = 2.0, 0.05  # the weight as a multiple of the misfit, and the largest one
_PLAIN_ERROR = 2.0  # times the noise: so short a trial leaves less unexplained under any PSF


def with_misfit(part: Capture, found: Calibration, floor: float, has_stars: bool, fuse: bool) -> tuple[Noise, bool]:
    """The noise with a Tikhonov weight for what no scene above ``floor`` explains, and whether the PSF is too wide.

    ``part`` is one of the ``blurred_parts`` of an image.
    """
    noise, sensor = found.noise, found.noise.of_sensor
    share, left = _misfit(part, (floor - found.offset) / found.scale, found.in_model_units(sensor), fuse)
    sigma, error = sensor.sigma or 0.0, found.scale * left
    if share >= _LEAST:
        kept, tikhonov = 0.0 if has_stars else noise.traits.model_error, min(_TIKHONOV * share, _MOST_TIKHONOV)
        return Blurred(math.hypot(sigma, kept), sensor, kept, tikhonov=tikhonov), share > _PLAIN
    if has_stars and part.is_volume and math.hypot(sigma, error) > max(_PLAIN_ERROR * sigma, noise.sigma or 0.0):
        return Blurred(math.hypot(sigma, error), sensor, error), False
    return noise, False


def _blocks(pair: Tensor, count: int) -> Tensor:
    """Of an image and its weights, the ``count`` blocks with the most contrast: (2, count, Z, Y, X)."""
    stack = pair.reshape(2, -1, *pair.shape[-2:])
    sides = tuple(map(min, _SIDES, stack.shape[1:]))
    blocks = cut(stack, corners(stack.shape[1:], sides, _LOOKED_AT), sides).cpu().float()
    contrast = blocks.prod(1).flatten(1).var(1, correction=0)
    return blocks[contrast.argsort(descending=True, stable=True)[:count]].transpose(0, 1)


def _misfit(part: Capture, floor: float, sensor: Noise, fuse: bool) -> tuple[float, float]:
    """The share of the image's variance, beyond its noise, that no scene above ``floor`` explains, and its RMS.

    A PSF that is too wide, or has too much haze, would need negative light to give so sharp an image. Only its core is
    tried, which can fit more.
    """
    image = part.frames[0][0].mean(0)
    counts = torch.ones_like(image) if part.observed is None else part.observed[0].all(0).to(image)
    y, weight = _blocks(torch.stack([image - floor, counts]), _USED[image.ndim])
    kernel = np.array(part.kernel, ndmin=3)
    kernel = kernel[*(slice(max(n - m, 0) // 2, (n + m) // 2) for n, m in zip(kernel.shape, _TAPS, strict=True))]
    if not (weight.any() and kernel.sum() > 0):
        return 0.0, 0.0
    margins = [end for n in kernel.shape[::-1] for end in ((n - 1) // 2, n // 2)]
    x = Variable(torch.nn.functional.pad(y, margins, "replicate"), Box(0))
    blur = Blur(kernel / kernel.sum(), "valid")
    problem = Problem([fit := Term(SquaredL2(weight), blur @ x - y)])
    solution = solve(problem, max_iter=_ITERATIONS, tol=0, scale=1.0, balance={fit: 0.3, x: _STEP}, fuse=fuse)
    if solution.status == "interrupted":
        raise KeyboardInterrupt
    left = (blur(solution[x]) - y).square() - sensor.deviation(y.flatten() + floor).square().view(y.shape)
    power = float((weight * (y - (weight * y).sum() / weight.sum()).square()).sum())
    excess = max(float((weight * left).sum()), 0.0)
    return excess / power if power else 0.0, math.sqrt(excess / float(weight.sum()))
