"""Restore the planes of a file in memory: whole, or the part that ``--crop`` names."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from recon.app.outcome import Outcome, Tally, counted
from recon.app.restoration import Report, Restoration, encode, plane_name
from recon.app.tiles import TileJob
from recon.app.tiles.grid import make_grid
from recon.app.tiles.job import close_input
from recon.app.tiles.run import choose_for_planes
from recon.io.image import (
    Image,
    Region,
    Source,
    Window,
    colours,
    crop,
    extras,
    gather,
    planes,
    region_shape,
    scaled,
    spatial_axes,
    split,
    whole,
)

Crop = tuple[tuple[int | None, int | None], ...]
#: For a plane: the pixels to solve on, where those to keep lie among them, and the task's keywords.
Choose = Callable[[Region], tuple[Window, Region, dict[str, Any]]]


def crop_region(header: Image, ranges: Crop, flag: str = "--crop") -> Region:
    """A volume may be cropped along Y and X alone."""
    axes, region = spatial_axes(header), list(whole(header.extent))
    if len(ranges) > len(axes):
        raise ValueError(f"{flag} has a range of slices, but the image is no volume; write Y0:Y1,X0:X1")
    for axis, (start, stop) in zip(axes[-len(ranges) :], ranges, strict=True):
        region[axis] = slice(start or 0, header.extent[axis] if stop is None else stop)
        if not region[axis].start < region[axis].stop <= header.extent[axis]:
            letter, size = header.layout[axis], header.extent[axis]
            raise ValueError(
                f"{flag} asks for {letter} from {start or 0} to {region[axis].stop}, but the image has {size}"
            )
    return tuple(region)


def as_part(job: TileJob, region: Region, halo: int | None, budget: int, report: Report) -> Choose:
    """The region is solved as a tile would be: with some context, and with the noise model of its whole plane."""
    try:
        header, axes = job.header, spatial_axes(job.header)
        grid = make_grid(header, job.restoration, None, halo, budget)
        choices = choose_for_planes(job, header, grid, budget, report, None)[0]
    finally:
        close_input()

    def choose(plane: Region) -> tuple[Window, Region, dict[str, Any]]:
        window, core = grid.around(tuple(region[axis] if axis in axes else part for axis, part in enumerate(plane)))
        chosen = choices[plane_name(header, plane)]
        return window, core, chosen | {"calibration": chosen["calibration"].within(grid.box(window, axes[-2:]))}

    return choose


def as_whole(plane: Region) -> tuple[Window, Region, dict[str, Any]]:
    return [[part] for part in plane], whole(region_shape(plane)), {}


def restore_planes(source: Source, output: Image, restoration: Restoration, choose: Choose, report: Report) -> Outcome:
    header, zoom = source.header, restoration.zoom(source.header)
    samples = np.empty((*output.extent, colours(output) + extras(output)), output.pixels.dtype)
    regions, tally, errors, marks = list(planes(header)), Tally(), [], None
    iterations: list[int] = []

    def report_plane(share: float, detail: str) -> None:
        report((len(iterations) + share) / len(regions), detail)

    for region in regions:
        window, core, chosen = choose(region)
        image = split(header, gather(source.samples, window))
        values = restoration.values(image, header, window)
        result = restoration.for_plane(header, region).solve(values, header, report_plane, **chosen)
        finished = crop(restoration.finished(result.image, image, header, window), scaled(core, zoom))
        place = tuple(slice(None) if axis in spatial_axes(header) else part for axis, part in enumerate(region))
        samples[place], clipped = encode(finished, crop(image, core), output)
        tally.add(Tally.record(result, image, core) | clipped)
        if not iterations and result.set_aside.where is not None:
            marks = result.set_aside.where.reshape(image.pixels.shape)[core]
        iterations.append(result.iterations)
        errors += [] if result.converged else [result.error]
    if errors:
        error = f", with an error of about {max(errors):.2g}" * math.isfinite(max(errors))
        warnings.warn(f"stopped short of --tol{error}; raise --max-iter", stacklevel=1)
    summary = f"{tally.describe(output)}, {counted(max(iterations), 'iteration')}"
    return Outcome(Source.of(split(output, samples)), summary, marks)
