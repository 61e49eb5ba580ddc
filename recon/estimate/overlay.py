"""Find print that was laid over a blurred frame, such as a time stamp.

Its strokes have steps that are steeper than a blurred edge could be. So has the trail of a lamp, but that has the
shape of the PSF, and strokes do not: the PSF's core does not fit into them.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

_STEEP = 1.5  # times the steepest step of a blurred edge that spans the whole range
_CLEAR = 8.0  # standard deviations of the noise
_CORE, _MOST_TAPS = 0.25, 24  # the PSF's core is what has this share of its peak, and so many taps of it are tried
# The pixels within which steps form a group, the steps that it needs, and how many of them are tried.
_GAP, _FEWEST, _MOST_TRIED = 5, 40, 200
_MOST_FITTING = 0.25  # of the steps of print
_MOST_SHARE = 0.2  # of the frame. If more is too sharp, it is the PSF that is wrong.


def find_print(
    image: Tensor, observed: Tensor | None, kernels: Sequence[np.ndarray], span: float, noise: float
) -> Tensor | None:
    """The pixels of any print and around it, in a frame of (channel, H, W) with a range of ``span``."""
    planes = [plane / plane.sum() for kernel in kernels for plane in kernel.reshape(-1, *kernel.shape[-2:])]
    limits = [_STEEP * span * max(plane.sum(1 - axis).max() for plane in planes) + _CLEAR * noise for axis in range(2)]
    if min(image.shape[1:]) < 16 or not any(_has_steps(image, axis, limit) for axis, limit in enumerate(limits)):
        return None
    values = (image if observed is None else image.where(observed, torch.nan)).cpu().numpy()
    found = _print(values, min(planes, key=np.max), limits, noise)
    return None if found is None else torch.from_numpy(found).to(image.device).expand(image.shape)


def _has_steps(image: Tensor, axis: int, limit: float) -> bool:
    return bool(image.diff(dim=1 + axis).abs_().amax() > limit)


def _steps(values: np.ndarray, axis: int, limit: float) -> np.ndarray:
    """Rows of (channel, row, column) for the bright sides of the steps, and then the same for their dark sides.

    A step counts if the next line has it too, which rules out hot pixels.
    """
    rises = np.diff(values, axis=1 + axis)
    signs = (rises > limit).astype(np.int8) - (rises < -limit)
    first = np.argwhere((signs != 0) & (signs == np.roll(signs, 1, 2 - axis)))
    second, is_rising = first + np.eye(3, dtype=int)[1 + axis], signs[tuple(first.T)][:, None] > 0
    return np.c_[np.where(is_rising, second, first), np.where(is_rising, first, second)]


def _print(values: np.ndarray, kernel: np.ndarray, limits: list[float], noise: float) -> np.ndarray | None:
    steps = np.concatenate([_steps(values, axis, limit) for axis, limit in enumerate(limits)])
    if len(steps) < _FEWEST:
        return None
    from scipy import ndimage  # slow to import

    marks = np.zeros(values.shape[1:], bool)
    marks[steps[:, 1], steps[:, 2]] = True
    near = ndimage.maximum_filter(marks, 2 * _GAP + 1)
    if near.mean() > _MOST_SHARE:
        return None
    groups, count = ndimage.label(near)
    group_of, is_print = groups[steps[:, 1], steps[:, 2]], np.zeros(count + 1, bool)
    for group in np.flatnonzero(np.bincount(group_of) >= _FEWEST):
        own = steps[group_of == group]
        is_print[group] = _fits(values, own[:: len(own) // _MOST_TRIED + 1], kernel).mean() < _MOST_FITTING
    if not is_print.any():
        return None
    # Within a group, the fainter strokes belong to the print too, and so does the inside of a bold one.
    for axis, limit in enumerate(limits):
        faint = _steps(values, axis, max(limit / 2, _CLEAR * noise))
        marks[faint[:, 1], faint[:, 2]] = marks[faint[:, 4], faint[:, 5]] = True
    return ndimage.binary_fill_holes(ndimage.maximum_filter(marks & is_print[groups], 5))


def _fits(values: np.ndarray, steps: np.ndarray, kernel: np.ndarray) -> np.ndarray:
    """Whether the PSF's core can be laid on each side of each step so that half of the step lies under all of it."""
    taps = np.argwhere(kernel >= _CORE * kernel.max())
    taps = taps[:: -(-len(taps) // _MOST_TAPS)]
    weights = kernel[tuple(taps.T)]
    offsets, shares = taps - taps[:, None], np.minimum(weights / weights[:, None], 1)  # from each tap to each other
    fits = np.ones(len(steps), bool)
    for own, other in ((steps[:, :3], steps[:, 3:]), (steps[:, 3:], steps[:, :3])):
        rows, columns = (own[:, 1 + axis, None, None] + offsets[..., axis] for axis in range(2))
        under = values[own[:, :1, None], rows.clip(0, values.shape[1] - 1), columns.clip(0, values.shape[2] - 1)]
        top, foot = (values[tuple(side.T)][:, None, None] for side in (own, other))
        fits &= (~((under - foot) / (top - foot) < shares / 2)).all(2).any(1)
    return fits
