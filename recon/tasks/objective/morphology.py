"""What lies within a PSF's width of each pixel of (batch, channel, *space), to the nearest block of pixels."""

from collections.abc import Sequence

import torch
from torch import Tensor

_BLOCK = 2


def _blocks(images: Tensor, pool: str) -> Tensor:
    sides = [min(_BLOCK, length) for length in images.shape[2:]]
    return getattr(torch.nn.functional, f"{pool}_pool{len(sides)}d")(images, sides, ceil_mode=True)


def _widest(blocks: Tensor, widths: Sequence[int]) -> Tensor:
    """The greatest of the blocks within half of ``widths`` pixels."""
    for axis, width in enumerate(widths, 2):
        half = -(-width // (2 * _BLOCK))
        index = torch.arange(-half, blocks.shape[axis] + half, device=blocks.device).clamp_(0, blocks.shape[axis] - 1)
        blocks = blocks.index_select(axis, index).unfold(axis, 2 * half + 1, 1).amax(-1)
    return blocks


def _at_pixels(blocks: Tensor, like: Tensor) -> Tensor:
    for axis in range(2, like.ndim):
        blocks = blocks.index_select(axis, torch.arange(like.shape[axis], device=blocks.device) // _BLOCK)
    return blocks


def near(marks: Tensor, widths: Sequence[int]) -> Tensor:
    """The pixels with a mark in any channel within a window of ``widths``, in one channel."""
    return _at_pixels(_widest(_blocks(marks.any(1, keepdim=True).float(), "max"), widths), marks) > 0


def opened(images: Tensor, widths: Sequence[int]) -> Tensor:
    """The images without anything bright that is narrower than ``widths``."""
    return _at_pixels(_widest(-_widest(-_blocks(images, "avg"), widths), widths), images)
