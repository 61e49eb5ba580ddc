"""Bars around a blurred picture, as in a letterbox. They were added after the blur, and so end in a sharp step."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from recon.estimate.blind.regions import Window

_STRIP = 128  # pixels of each row that are looked at
_FLAT, _NEARLY_FLAT = 0.003, 0.03  # of the range: in a bar's outer row, and where JPEG rings in it
_SHARP, _BEYOND = 4.0, 6  # times the usual step between so many rows of the picture


def picture_of(read: Callable[[Window], np.ndarray], size: tuple[int, ...]) -> Window:
    """The rows and columns within any bars. ``read`` gives a window of the frame, with Y and X last."""
    (rows, columns), (down, across) = (slice(0, n) for n in size), (_middle(n) for n in size)
    strips = np.moveaxis(read((rows, across)), -2, 0), np.moveaxis(read((down, columns)), -1, 0)
    down, across = (slice(_bar(strip), len(strip) - _bar(strip[::-1])) for strip in strips)
    return (down, across) if down.start < down.stop and across.start < across.stop else (rows, columns)


def find_bars(images: Tensor) -> Tensor | None:
    """Their pixels in (batch, channel, *space), or None if there are none."""
    size, found = images.shape[-2:], None
    for index, image in enumerate(images.detach()):
        picture = picture_of(lambda window, image=image: image[..., *window].cpu().numpy(), size)  # type: ignore[misc]
        if image[..., *picture].shape != image.shape:
            found = torch.zeros_like(images, dtype=torch.bool) if found is None else found
            found[index] = True
            found[index, ..., *picture] = False
    return found


def _middle(length: int) -> slice:
    return slice(max(length - _STRIP, 0) // 2, (length + min(_STRIP, length)) // 2)


def _bar(strip: np.ndarray) -> int:
    """How many of the first rows of (row, ..., column) are a bar."""
    if not np.isfinite(strip).all():
        return 0
    colour = np.median(strip[0], -1, keepdims=True)
    extent = float(np.ptp(np.quantile(strip[::2, ..., ::4], [0.02, 0.9])))
    if not abs(strip[0] - colour).mean() < _FLAT * extent:
        return 0
    end = int((abs(strip - colour).reshape(len(strip), -1).mean(1) > _NEARLY_FLAT * extent).argmax())
    if not 0 < end < len(strip) - _BEYOND:
        return 0
    steps = abs(np.diff(strip[max(end - 2, 0) : end + _BEYOND], axis=0))
    steps = steps.reshape(len(steps), -1)
    # The median is for a star field, and the mean for a picture that is mostly as dark as its bars.
    for typical in (np.median(steps, 1), steps.mean(1)):
        first, second, *beyond = typical[-_BEYOND:]
        usual = max(np.mean(beyond), *typical[:-_BEYOND], 1e-3 * extent)  # a blurred edge begins earlier, and goes on
        if first + second > _SHARP * usual:
            return end + int(second > _SHARP * usual)  # a bar that was resized ends in a row that is part picture
    return 0
