"""Run the denoiser on planes of any size, in bounded memory."""

import itertools

import numpy as np
import torch
from torch import Tensor

from recon.kernels.frame_basis import mirrored
from recon.network.bands import summary
from recon.network.denoiser import PERIOD, Denoiser
from recon.network.own_weights import OwnWeights
from recon.network.weights import trained

#: How far the network looks, but for a few ten-thousandths of the noise.
HALO = 2 * PERIOD
_BLOCK = 1024  # pixels a side that are taken at once


def denoised(
    planes: Tensor, variance: Tensor, spectrum: np.ndarray, together: bool = True, weights: OwnWeights | None = None
) -> Tensor:
    """``planes``, (N, C, H, W), without noise of this ``variance``, which is positive and has half their size.

    Three channels may be taken ``together``, and ``spectrum`` then has 64 factors for each decorrelated channel.
    Otherwise each channel is a grey image with a row of its own.
    """
    if planes.shape[1] not in (1, 3 if together else 1):
        channels = zip(planes.split(1, 1), variance.split(1, 1), spectrum[:, None], strict=True)
        return torch.cat([denoised(*channel, weights=weights) for channel in channels], 1)
    level, amplitudes = summary(spectrum)
    bands = torch.from_numpy(amplitudes[None]).float().to(planes.device, non_blocking=True)
    out, (height, width) = planes.new_empty(planes.shape), planes.shape[2:]
    count = max(_BLOCK**2 // 4 // ((height + PERIOD) * (width + PERIOD)), 1)
    tracks = torch.is_grad_enabled() and (planes.requires_grad or variance.requires_grad)
    with trained(Denoiser, planes.device, tracks, weights) as network:
        for first, rows, columns in itertools.product(range(0, len(planes), count), _spans(height), _spans(width)):
            some, seen = slice(first, first + count), (rows[0], columns[0])
            y = _padded(planes[some, :, *seen], PERIOD)
            halves = (slice(part.start // 2, (part.stop + 1) // 2) for part in seen)
            sigma = _padded(variance[some, :, *halves], PERIOD // 2).sqrt() * level
            noise = network(y.float(), sigma.float(), bands)
            kept = (slice(view.start + own.start, view.start + own.stop) for view, own in (rows, columns))
            out[some, :, *kept] = (y - noise)[..., rows[1], columns[1]]
    return out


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
