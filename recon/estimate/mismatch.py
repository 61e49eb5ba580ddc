"""Show blocks of a blurred image to the network that reads the model error."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from recon.estimate.sensor.windows import corners, cut
from recon.network.mismatch import Mismatch, features
from recon.network.weights import trained

_SMALLEST, _SIDE = 32, 202  # pixels a side: of an image that can tell, and of a block
_LOOKED_AT, _USED = 12, 4  # blocks
_FEWEST_CLEAR = 0.15  # of a block's pixels


class Reading(NamedTuple):
    #: The level of the whole error over that of the noise, and the chance that the PSF is plainly wrong.
    excess: float = 1.0
    doubt: float = 0.0
    #: The chance that the scene is sparse, as print and stars are. One that is too small to tell is taken to be.
    sparse: float = 1.0


def read_mismatch(
    image: Tensor, excluded: Tensor | None, variance: Tensor | None, kernel: np.ndarray, level: float
) -> Reading:
    """``image`` is (channel, *space), with noise of ``level`` in its luminance, times any relative ``variance``.

    A volume is read in slices, against the slice of its PSF that has the peak. That is the sharpest, so it can only
    make the error look smaller.
    """
    if min(image.shape[-2:]) < _SMALLEST:
        return Reading()
    slices = kernel.reshape(-1, *kernel.shape[-2:])
    plane = slices[slices.max((1, 2)).argmax()]
    if not plane.sum() > 0:
        return Reading()
    found = [described(*block, plane / plane.sum(), level) for block in _blocks(image, excluded, variance, plane.shape)]
    with trained(Mismatch, torch.device("cpu")) as network:
        excess, odds, sparse = network(torch.stack(found))
    return Reading(float(excess.mean().exp()), float(odds.mean().sigmoid()), float(sparse.mean().sigmoid()))


def described(block: Tensor, excluded: Tensor, variance: Tensor, kernel: np.ndarray, level: float) -> Tensor:
    """The network's input for a block, (channel, H, W). ``excluded`` and ``variance`` have one channel."""
    weights = _clear_of(excluded) * variance[0].clamp_min(0.1).rsqrt()
    luminance = block.sum(0) / (math.sqrt(len(block)) * level)
    return features(luminance - luminance.min(), weights, kernel)


def _blocks(
    image: Tensor, excluded: Tensor | None, variance: Tensor | None, taps: tuple[int, ...]
) -> list[tuple[Tensor, Tensor, Tensor]]:
    """Those with the most contrast among their pixels that count, on the host."""
    sides = (1, *(min(n, max(_SIDE, 2 * k)) for n, k in zip(image.shape[-2:], taps, strict=True)))
    shape = math.prod(image.shape[1:-2]), *image.shape[-2:]
    places = corners(shape, sides, _LOOKED_AT)

    def blocks_of(part: Tensor, at: np.ndarray) -> Tensor:
        return cut(part.reshape(-1, *shape), at, sides)[:, :, 0].cpu().float()

    values = blocks_of(image, places)
    marks = torch.zeros_like(values[:, :1]) if excluded is None else blocks_of(excluded, places).amax(1, keepdim=True)
    contrast = values[:, 0, ::4, ::4].flatten(1).std(1) * (1 - marks[:, 0, ::4, ::4].mean((1, 2)))
    best = contrast.argsort(descending=True, stable=True)[:_USED]
    variances = torch.ones_like(marks[best]) if variance is None else blocks_of(variance, places[best.numpy()])
    return list(zip(values[best], marks[best], variances, strict=True))


def _clear_of(excluded: Tensor) -> Tensor:
    """Zero at and next to the excluded pixels, and rising smoothly to one, lest the mask itself fill the spectrum.

    If too few pixels would be left, all count.
    """
    if not excluded.any():
        return 1 - excluded[0]
    marks = excluded
    for side in ((11, 1), (1, 11)):
        marks = functional.max_pool2d(marks, side, 1, (side[0] // 2, side[1] // 2))
    for side in ((5, 1), (1, 5)) * 2:
        marks = functional.avg_pool2d(marks, side, 1, (side[0] // 2, side[1] // 2), count_include_pad=False)
    clear = (1 - marks[0]).where(marks[0] < 0.999, 0)
    return clear if clear.mean() > _FEWEST_CLEAR else torch.ones_like(clear)
