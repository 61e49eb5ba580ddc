"""The flat ground on which a picture may lie, such as a page, padding, or what is outside an aperture.

It has no noise, so denoising returns it as it is. The picture is measured without it, and restored with its own
brightness continued over it, so that the step at its edge does no harm.
"""

import torch
from torch import Tensor
from torch.nn import functional

from recon.estimate.capture import filled
from recon.estimate.patches import all_within

_CELL = 8  # the side of the squares that make up a ground, though the frame's edge may cut them
_BLOCK = 4  # of the means that are continued


def find_ground(images: Tensor) -> Tensor | None:
    """Its pixels in (batch, channel, *space), or None if there are none. It reaches a corner of the frame."""
    if min(images.shape[-2:]) < 3 * _CELL:
        return None
    planes, found = images.detach().reshape(*images.shape[:2], -1, *images.shape[-2:]), None
    ends = (slice(0, 3), slice(-3, None))
    corners = torch.stack([planes[:, :, 0, rows, columns].flatten(2) for rows in ends for columns in ends], 1).cpu()
    for index, own in enumerate(corners):
        values = own[(own == own[..., :1]).flatten(1).all(1), :, 0].unique(dim=0).to(images.device)
        if len(values) and (ground := _ground_of(planes[index], values)) is not None:
            found = torch.zeros_like(images, dtype=torch.bool) if found is None else found
            found[index] = ground.view(images.shape[2:])
    return found


def _ground_of(planes: Tensor, values: Tensor) -> Tensor | None:
    """Print, line art and sparse photons are part of their ground: few of their cells are free of it."""
    equal = torch.stack([(planes == value.view(-1, 1, 1, 1)).all(0) for value in values]).any(0)
    if equal.all():
        return equal
    shares = functional.avg_pool2d(equal.float(), _CELL)
    if (shares < 0.1).sum() <= ((shares >= 0.1) & (shares < 1)).sum():
        return None
    # A morphological opening by a square.
    squares = all_within(functional.pad(equal, (_CELL - 1,) * 4, value=True), _CELL, _CELL)
    squares[..., [0, 1, -2, -1], :] = squares[..., [0, 1, -2, -1]] = False  # too little of these is in the frame
    return ~all_within(~squares, _CELL, _CELL)


def continued(images: Tensor, blank: Tensor) -> Tensor:
    """With the local means of the other pixels over the ``blank`` ones. Single pixels would carry their noise along."""
    size, counts = images.shape[-2:], (~blank).to(images.dtype)
    block = [min(_BLOCK, n) for n in size]
    total, share = (functional.avg_pool2d(x.flatten(1, -3), block, ceil_mode=True) for x in (images * counts, counts))
    means = filled(total / share.clamp_min(0.25), share >= 0.25)
    return images.where(~blank, functional.interpolate(means, size, mode="bilinear").view(images.shape))
