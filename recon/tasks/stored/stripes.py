"""The stripes that version 0.2 took off the data, so that its checkpoints go on with the data that they began with.

The median step from one column to the next is the difference of their offsets, but for an error that shows in how that
median changes down the column. The offsets are the Wiener estimate from those steps.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from recon.estimate.capture import filled
from recon.noise import Noise

_BANDS = 6  # runs of rows, each with a median of its own
_EDGE = 4.0  # standard deviations: a larger step is an edge of the picture


def stripe_offsets(images: Tensor, observed: Tensor | None, models: Sequence[Noise]) -> Tensor:
    """What to take from the observed pixels of (batch, channel, *space), with a model for each image."""
    levels = [model.traits.stripes for model in models]
    if not np.any(levels):
        return images.new_zeros(1)
    images, found = images if observed is None else filled(images, observed), torch.zeros_like(images)
    for offsets, image, (columns, rows) in zip(found, images, levels, strict=True):
        for into, view, level in ((offsets, image, columns), (offsets.mT, image.mT, rows)):
            if level and min(view.shape[-2:]) >= _BANDS:
                into += _of_columns(view, level)
    return found if observed is None else found * observed


def _of_columns(image: Tensor, level: float) -> Tensor:
    from scipy.linalg import solveh_banded  # slow to import

    steps = image.diff(dim=-1) / level
    medians = torch.stack([band.median(-2).values for band in steps.tensor_split(_BANDS, -2)]).cpu().double().numpy()
    common = steps.median(-2).values.cpu().double().numpy()
    # Six medians tell their spread poorly, so that of the whole plane counts as much.
    spread = medians.var(0, ddof=1) / _BANDS
    weights = 1 / ((spread + np.median(spread, -1, keepdims=True)) / 2 + (common**2 / (2 * _EDGE**2)) ** 4 + 1e-4)
    # (Id + DᵀWD) offsets = DᵀW steps, for all planes in one band matrix.
    after, pulls = (np.pad(part, [(0, 0)] * (part.ndim - 1) + [(0, 1)]) for part in (weights, weights * common))
    before = np.roll(after.ravel(), 1)
    offsets = solveh_banded([-before, 1 + before + after.ravel()], np.roll(pulls.ravel(), 1) - pulls.ravel())
    return torch.from_numpy(level * offsets.reshape(after.shape)).to(image)[..., None, :]
