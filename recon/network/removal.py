"""Run the denoiser on planes of any size, in bounded memory."""

import itertools

import numpy as np
import torch
from torch import Tensor

from recon.kernels.frame_basis import mirrored
from recon.network.bands import summary
from recon.network.denoiser import PERIOD, Denoiser
from recon.network.weights import trained

#: How far the network looks, but for a few ten-thousandths of the noise.
HALO = 2 * PERIOD
_BLOCK = 1024  # pixels a side that are taken at once


def denoised(planes: Tensor, variance: Tensor, spectrum: np.ndarray) -> Tensor:
    """``planes``, (N, C, H, W), without noise of this ``variance``, which is positive and has half their size.

    ``spectrum`` has 64 factors for each decorrelated channel. Unless there are three, the channels are taken apart.
    """
    if planes.shape[1] not in (1, 3):
        return denoised_apart(planes, variance, spectrum)
    level, amplitudes = summary(spectrum)
    bands = torch.from_numpy(amplitudes[None]).float().to(planes.device, non_blocking=True)
    out, (height, width) = planes.clone(memory_format=torch.contiguous_format), planes.shape[2:]
    count = max(_BLOCK**2 // 4 // ((height + PERIOD) * (width + PERIOD)), 1)
    with trained(Denoiser, planes.device) as network:
        for first, rows, columns in itertools.product(range(0, len(planes), count), _spans(height), _spans(width)):
            some, seen = slice(first, first + count), (rows[0], columns[0])
            y = _padded(planes[some, :, *seen], PERIOD)
            halves = (slice(part.start // 2, (part.stop + 1) // 2) for part in seen)
            sigma = _padded(variance[some, :, *halves], PERIOD // 2).sqrt() * level
            noise = network(y.float(), sigma.float(), bands)
            out[some, :, *seen][..., rows[1], columns[1]] -= noise[..., rows[1], columns[1]]
    return out


def denoised_apart(planes: Tensor, variance: Tensor, spectrum: np.ndarray) -> Tensor:
    """The same, with each channel as a grey image."""
    apart, variance = (part.flatten(0, 1)[:, None] for part in (planes, variance))
    return denoised(apart, variance, spectrum.mean(0, keepdims=True)).view(planes.shape)


def _spans(length: int) -> list[tuple[slice, slice]]:
    """What each block sees along an axis, and the part of that which it answers for."""
    cuts = [0, *range(_BLOCK, length - HALO, _BLOCK), length]
    starts = [max(cut - HALO, 0) for cut in cuts]
    return [
        (slice(start, min(stop + HALO, length)), slice(own - start, stop - start))
        for start, own, stop in zip(starts, cuts, cuts[1:], strict=False)
    ]


def _padded(x: Tensor, period: int) -> Tensor:
    for axis in (2, 3):
        if lacking := -x.shape[axis] % period:
            x = x.index_select(
                axis, torch.from_numpy(mirrored(x.shape[axis], 0, lacking)).to(x.device, non_blocking=True)
            )
    return x
