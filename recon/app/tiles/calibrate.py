"""Read the sample of a plane or volume from which the task calibrates all of its tiles."""

import math
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from recon.app.restoration import Restoration
from recon.app.tiles.job import TileJob
from recon.io.image import Image, Region, spatial_axes, spatial_shape

if TYPE_CHECKING:
    from recon.tasks.steps.call import Call

_WHOLE_PIXELS = 1 << 22  # a plane up to this size is its own sample
_PATCHES, _PATCH_SIDE, _PATCH_DEPTH = 512, 64, 4
_BLOCK_SIDES = {2: 768, 3: 96}  # of the block in which a PSF's error is judged


def value_range(job: TileJob, region: Region) -> tuple[float, float]:
    from recon.estimate.no_data import no_data_values

    values = job.read(region).to_float()
    values, options = values[~np.isnan(values)], job.restoration.checked_options
    if values.size and (options.judges_pixels or options.weight is None):
        values = values[~np.isin(values, no_data_values(float(values.min()), float(values.max())))]
    return float(values.min(initial=math.inf)), float(values.max(initial=-math.inf))


def calibrate(job: TileJob, budget: int, task: tuple[Region, tuple[float, float]]) -> tuple[dict[str, Any], float]:
    """The task keywords for every tile of a plane, and their weight as a multiple of the usual one."""
    from recon.tasks.special_calls.large import calibrate_large

    (plane, ends), shape = task, spatial_shape(job.header)
    model = job.restoration.for_plane(job.header, plane)
    if math.prod(shape) <= _WHOLE_PIXELS and model.bytes_needed(job.header, shape) <= budget:
        sample = job.read(plane)
        shared = calibrate_large(partial(model.pose, sample.to_float(), sample), ends, None)
    else:
        places = _places(job, plane, budget)
        sample = _patches(job, places)
        pose = partial(model.pose, sample.pixels, sample, _boxes=_boxes(job.header, places))
        shared = calibrate_large(pose, ends, partial(_block, job, model, budget, places, sample.pixels))
    return {"calibration": shared.calibration, "weight": shared.weights, "strength": 1.0}, shared.stretch


def _places(job: TileJob, plane: Region, budget: int) -> list[Region]:
    """Of patches from all over the plane or volume."""
    header, axes, shape = job.header, spatial_axes(job.header), spatial_shape(job.header)
    depth = min(_PATCH_DEPTH, shape[0]) if len(shape) == 3 else 1
    sides = (depth,) * (len(shape) - 2) + tuple(min(_PATCH_SIDE, size) for size in shape[-2:])
    cells = [size // side for size, side in zip(shape, sides, strict=True)]
    count = max(min(_PATCHES // depth, math.prod(cells)), 2)
    while count * depth > 16 and job.restoration.bytes_needed(header, (count * sides[0], *sides[1:])) > budget:
        count //= 2
    # One at random from each equal run of cells: a regular grid could fall in step with the picture.
    picks = (np.arange(count) + np.random.default_rng(0).random(count)) * math.prod(cells) / count
    places = []
    for cell in zip(*np.unravel_index(picks.astype(int), cells), strict=True):
        region = list(plane)
        for axis, i, side in zip(axes, map(int, cell), sides, strict=True):
            region[axis] = slice(i * side, (i + 1) * side)
        places.append(tuple(region))
    return places


def _patches(job: TileJob, places: list[Region]) -> Image:
    """As a batch, in floats."""
    axes, colour = spatial_axes(job.header), "S" * ("S" in job.header.layout)
    sides = [places[0][axis].stop - places[0][axis].start for axis in axes]
    stack = np.stack([job.read(place).pixels.reshape(*sides, -1) for place in places])
    return Image(stack if colour else stack[..., 0], "B" + "ZYX"[-len(axes) :] + colour)


def _boxes(header: Image, places: list[Region]) -> np.ndarray:
    rows, columns = spatial_axes(header)[-2:]
    boxes = np.array([(at[rows].start, at[rows].stop, at[columns].start, at[columns].stop) for at in places])
    return boxes / np.repeat(spatial_shape(header)[-2:], 2)


def _block(
    job: TileJob, model: Restoration, budget: int, places: list[Region], patches: np.ndarray, detailed: bool
) -> "Call":
    """The call on a block around the middle patch, or around one with more contrast than three quarters of them."""
    contrast = np.nan_to_num(patches.reshape(len(places), -1).std(1))
    patch = places[int(contrast.argsort()[3 * len(places) // 4]) if detailed else len(places) // 2]
    header, axes, shape = job.header, spatial_axes(job.header), spatial_shape(job.header)
    side, region = _BLOCK_SIDES[len(shape)], list(patch)
    while side > _PATCH_SIDE and model.bytes_needed(header, tuple(min(side, size) for size in shape)) > budget:
        side = side * 3 // 4
    for axis, size in zip(axes, shape, strict=True):
        start = max(min(patch[axis].start - side // 2, size - side), 0)
        region[axis] = slice(start, min(start + side, size))
    values = job.read(tuple(region)).to_float()
    return model.pose(np.zeros_like(values) if np.isnan(values).all() else values, header)
