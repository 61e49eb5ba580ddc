"""Choose the range, noise level and weight once for a whole plane or volume, so that its tiles share one model."""

import math
from itertools import product
from typing import Any

import numpy as np

from recon.app.restoration import spatial_axes, spatial_shape
from recon.app.tiles.job import TileJob
from recon.io.image import Region

_SAMPLE_PIXELS = 1 << 22
_PATCH_SIDES = {2: 128, 3: 32}


def value_range(job: TileJob, region: Region) -> tuple[float, float]:
    values = job.read(region).to_float()
    if not np.isfinite(values).all():
        corner = ", ".join(str(part.start) for part in region)
        raise ValueError(f"the image has NaN or infinite pixels in the tile at ({corner}); replace them first")
    return float(values.min()), float(values.max())


def calibrate(job: TileJob, budget: int, task: tuple[Region, float]) -> tuple[dict[str, Any], float]:
    """The task keywords for every tile of a plane, and their weight as a multiple of the usual one."""
    plane, data_range = task
    header, options = job.header, job.model.options
    shape = spatial_shape(header)
    pixels = min(_SAMPLE_PIXELS, int(math.prod(shape) * budget / job.model.bytes_needed(header, shape)) // 2)
    sample = _sample(job, plane, pixels)
    chosen: dict[str, Any] = {"data_range": data_range or None}
    usual = job.model.solve(sample, header, **chosen, max_iter=1, weight=None, strength=1.0)
    result = job.model.solve(sample, header, **chosen, max_iter=1) if {"weight", "strength"} & set(options) else usual
    chosen |= {"prior": result.prior, "weight": result.weight, "sigma": result.sigma, "strength": 1.0}
    return chosen, result.weight / usual.weight if usual.weight else math.inf


def _sample(job: TileJob, plane: Region, pixels: int) -> np.ndarray:
    """The plane itself if it has at most ``pixels``, and otherwise a patchwork spread evenly over it."""
    axes, shape = spatial_axes(job.header), spatial_shape(job.header)
    if math.prod(shape) <= pixels:
        return job.read(plane).to_float()
    sides = [min(_PATCH_SIDES[len(shape)], size) for size in shape]
    counts = [size // side for size, side in zip(shape, sides, strict=True)]
    while math.prod(counts) * math.prod(sides) > pixels and max(counts) > 1:
        counts[counts.index(max(counts))] -= 1

    size = [1 if letter != "S" else job.header.pixels.shape[-1] for letter in job.header.layout]
    for axis, count, side in zip(axes, counts, sides, strict=True):
        size[axis] = count * side
    patchwork = None
    for index in product(*map(range, counts)):
        taken, placed = list(plane), [slice(None)] * len(plane)
        for axis, i, count, side, length in zip(axes, index, counts, sides, shape, strict=True):
            start = (2 * i + 1) * length // (2 * count) - side // 2
            taken[axis], placed[axis] = slice(start, start + side), slice(i * side, (i + 1) * side)
        patch = job.read(tuple(taken)).to_float()
        patchwork = np.empty(size, patch.dtype) if patchwork is None else patchwork
        patchwork[tuple(placed)] = patch
    assert patchwork is not None
    return patchwork
