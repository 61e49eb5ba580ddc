"""Choose the range, noise level and weight once for a whole plane or volume, so that its tiles share one model."""

import math
from typing import Any

import numpy as np

from recon.app.restoration import Restoration
from recon.app.tiles.job import TileJob
from recon.io.image import Image, Region, spatial_axes, spatial_shape

_WHOLE_PIXELS = 1 << 22  # a plane up to this size is its own sample
_PATCHES, _PATCH_SIDE = 512, 64
_FAR_APART = 1e6  # a slice spacing at which no prior couples the slices


def value_range(job: TileJob, region: Region) -> tuple[float, float]:
    values = job.read(region).to_float()
    if job.restoration.mask is not None:
        values = values[~np.isnan(values)]
    if not np.isfinite(values).all():
        corner = ", ".join(str(part.start) for part in region)
        raise ValueError(f"the image has NaN or infinite pixels in the tile at ({corner}); replace them first")
    return float(values.min(initial=math.inf)), float(values.max(initial=-math.inf))


def calibrate(job: TileJob, budget: int, task: tuple[Region, float]) -> tuple[dict[str, Any], float]:
    """The task keywords for every tile of a plane, and their weight as a multiple of the usual one."""
    plane, data_range = task
    model, shape = job.restoration, spatial_shape(job.header)
    if math.prod(shape) <= _WHOLE_PIXELS and model.bytes_needed(job.header, shape) <= budget:
        sample = job.read(plane)
    else:
        sample, model = _patches(job, plane, budget)
    values, chosen = sample.to_float(), {"data_range": data_range or None}
    usual = model.solve(values, sample, None, **chosen, max_iter=1, weight=None, strength=1.0)
    given = "weight" in model.options or "strength" in model.options
    result = model.solve(values, sample, None, **chosen, max_iter=1) if given else usual
    weight, usual_weight = float(np.sum(result.weight)), float(np.sum(usual.weight))
    stretch = weight / usual_weight if usual_weight else math.inf if weight else 1.0
    return {**chosen, "weight": result.weight, "sigma": result.sigma, "strength": 1.0, "gain": None}, stretch


def _patches(job: TileJob, plane: Region, budget: int) -> tuple[Image, Restoration]:
    """Patches from all over the plane, as the slices of a volume, and the model for that volume.

    Noise and contrast are measured within slices. Side by side, the patches would add edges that lower the weight.
    """
    header, model = job.header, job.restoration
    axes, shape = spatial_axes(header), spatial_shape(header)
    sides = (1,) * (len(shape) - 2) + tuple(min(_PATCH_SIDE, size) for size in shape[-2:])
    model = model.for_patches(len(shape), _FAR_APART)

    cells = [size // side for size, side in zip(shape, sides, strict=True)]
    count = max(min(_PATCHES, math.prod(cells)), 2)
    while count > 16 and model.bytes_needed(header, (count, *sides[-2:])) > budget:
        count //= 2
    # One at random from each equal run of cells: a regular grid could fall in step with the picture.
    picks = (np.arange(count) + np.random.default_rng(0).random(count)) * math.prod(cells) / count
    patches = []
    for cell in zip(*np.unravel_index(picks.astype(int), cells), strict=True):
        region = list(plane)
        for axis, i, side in zip(axes, map(int, cell), sides, strict=True):
            region[axis] = slice(i * side, (i + 1) * side)
        patches.append(job.read(tuple(region)).pixels.reshape(*sides[-2:], -1))
    stack, colour = np.stack(patches), "S" in header.layout
    return Image(stack if colour else stack[..., 0], "ZYX" + "S" * colour), model
