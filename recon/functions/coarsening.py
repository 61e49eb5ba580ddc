"""An image at a quarter of its size, as far as the means of its 8×8 patches show it."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from recon.kernels.frame_basis import mirrored

FACTOR = 4
#: The mean of 8, of 2 (which centres it on a pixel) and of each block, the last scaled to have a norm of one.
TAPS = np.convolve(np.convolve(np.ones(8) / 8, np.ones(2) / 2), np.ones(FACTOR) / np.sqrt(FACTOR))
_MARGIN = (len(TAPS) - FACTOR) // 2


def _index(length: int, like: Tensor) -> Tensor:
    return torch.from_numpy(mirrored(length, _MARGIN, _MARGIN)).to(like.device, non_blocking=True)


def as_rows(length: int) -> tuple[np.ndarray, np.ndarray]:
    """H along an axis of ``length``: the columns of each row, and their weights."""
    columns = mirrored(length, _MARGIN, _MARGIN)[FACTOR * np.arange(length // FACTOR)[:, None] + np.arange(len(TAPS))]
    return columns, np.broadcast_to(TAPS, columns.shape)


def coarsened(x: Tensor) -> Tensor:
    """H x, in the last two axes. Rows and columns that do not fill a block get no sample."""
    for _ in range(2):
        count, padded = x.shape[-2] // FACTOR, x.index_select(-2, _index(x.shape[-2], x))
        total = x.new_zeros((*x.shape[:-2], count, x.shape[-1]))
        for shift, tap in enumerate(TAPS.tolist()):
            total.add_(padded[..., shift : shift + FACTOR * count : FACTOR, :], alpha=tap)
        x = total.mT.contiguous()
    return x


def coarsened_adjoint(small: Tensor, size: Sequence[int]) -> Tensor:
    """H* small, of spatial ``size``."""
    for length in reversed(size):
        small = small.mT.contiguous()
        padded = small.new_zeros((*small.shape[:-2], length + 2 * _MARGIN, small.shape[-1]))
        for shift, tap in enumerate(TAPS.tolist()):
            padded[..., shift : shift + FACTOR * small.shape[-2] : FACTOR, :].add_(small, alpha=tap)
        small = padded[..., _MARGIN:-_MARGIN, :]
        small[..., :_MARGIN, :] += padded[..., :_MARGIN, :].flip(-2)
        small[..., -_MARGIN:, :] += padded[..., -_MARGIN:, :].flip(-2)
    return small
