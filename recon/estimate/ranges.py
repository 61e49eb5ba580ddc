"""The range of each image, which sets the units of its model."""

import numpy as np
import torch
from torch import Tensor

from recon.io.image import not_finite

_SAMPLE, _TAIL = 8191, 1e-3  # values to look at, and the share of them at either end that may be extreme
# Stars may cover this larger share, if they lie this many times as far above the rest as the rest is wide.
_STARRY, _STAR = 0.04, 8.0


def extremes(frames: list[Tensor], observed: Tensor | None) -> tuple[np.ndarray, np.ndarray]:
    """The least and the greatest observed value of each image, which must be finite."""
    if observed is not None and not observed.flatten(2).any(2).all():
        raise ValueError("the mask leaves an image or a channel with no pixel: it must be true where y is observed")
    found = _ends(frames, [observed] * len(frames))
    if not np.isfinite(found).all():
        bad = sum(int((~frame.isfinite() & (True if observed is None else observed)).sum()) for frame in frames)
        raise not_finite(bad)
    return found


def _ends(frames: list[Tensor], masks: list[Tensor | None]) -> tuple[np.ndarray, np.ndarray]:
    space, pairs = tuple(range(1, frames[0].ndim)), list(zip(frames, masks, strict=True))
    lows = [(frame if mask is None else frame.where(mask, torch.inf)).amin(space) for frame, mask in pairs]
    highs = [(frame if mask is None else frame.where(mask, -torch.inf)).amax(space) for frame, mask in pairs]
    found = torch.stack(lows + highs).cpu().double().numpy()
    return found[: len(lows)].min(0), found[len(lows) :].max(0)


def fences(frame: Tensor, observed: Tensor | None) -> tuple[np.ndarray, np.ndarray]:
    """For each image, the values past which a pixel is extreme: further from the bulk than the bulk is wide."""
    rows = frame.flatten(1)
    if rows.shape[1] > _SAMPLE:  # at golden-ratio steps, which keep in step with no row length
        index = (np.arange(_SAMPLE) * 0.6180339887498949 % 1 * rows.shape[1]).astype(int)
        picked = torch.from_numpy(index).to(rows.device)
        rows, observed = rows[:, picked], None if observed is None else observed.flatten(1)[:, picked]
    values = np.sort((rows if observed is None else rows.where(observed.flatten(1), torch.nan)).cpu().numpy())
    counts = np.isfinite(values).sum(1)

    def bulk(share: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        tail = np.maximum(share * counts, 2).astype(int).clip(0, counts // 2)
        low, high = (values[np.arange(len(values)), at].astype(np.float64) for at in (tail, counts - 1 - tail))
        return np.nan_to_num(low), np.nan_to_num(high), np.where((high > low) & (counts >= 100), high - low, np.inf)

    (low, high, width), (_, sky, variation) = bulk(_TAIL), bulk(_STARRY)
    return low - width, np.minimum(high + width, sky + _STAR * variation)


def usual_extremes(
    frames: list[Tensor], observed: Tensor | None, low: np.ndarray, high: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """``low`` and ``high`` without a few extreme pixels, such as a hot one or a star."""
    lower, upper = fences(frames[0], observed)
    if ((lower <= low) & (high <= upper)).all():
        return low, high
    shape = (-1, *(1,) * (frames[0].ndim - 1))
    least, most = (torch.from_numpy(fence).to(frames[0]).view(shape) for fence in (lower, upper))
    inside = [(least <= frame) & (frame <= most) for frame in frames]
    return _ends(frames, [mask if observed is None else mask & observed for mask in inside])
