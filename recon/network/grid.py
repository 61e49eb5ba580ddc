"""Lay a frame on a larger, periodic grid."""

from collections.abc import Sequence

import torch
from torch import Tensor


def ramped(images: Tensor, size: Sequence[int], corner: Sequence[int]) -> Tensor:
    """The images at ``corner`` of a grid of ``size``. A ramp leads from each last line round to the first."""
    for axis, length, start in zip((-2, -1), size, corner, strict=True):
        if extra := length - images.shape[axis]:
            shares = torch.linspace(0, 1, extra + 2, dtype=images.dtype, device=images.device)[1:-1].view(
                -1, *(1,) * (-1 - axis)
            )
            ramp = images.narrow(axis, -1, 1).lerp(images.narrow(axis, 0, 1), shares)
            after, before = ramp.split([extra - start, start], axis)
            images = torch.cat([before, images, after], axis)
    return images
