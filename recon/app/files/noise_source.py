"""``--noise-from``: measure the noise once, in a region of the first input or in another file."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from recon.app.files.in_memory import Crop, crop_region
from recon.app.masks import Mask
from recon.app.restoration import Restoration
from recon.app.startup import load_solver
from recon.io.image import Image, Region, Source, planes, region_shape, spatial_axes
from recon.io.read import open_image

if TYPE_CHECKING:
    from recon.noise import Noise

_SMALLEST = 16  # side of a region
_LARGEST = (16, 2048, 2048)  # the middle of a larger one is read


def named(restoration: Restoration, given: Crop | Path) -> Restoration:
    """With the flag among those that were typed, so that a job resumes only with the same."""
    for flag in ("noise", "sigma", "gain"):
        if restoration.options.get(flag, "auto") != "auto":
            raise ValueError(f"--noise-from and --{flag} both give the noise: leave out one of them")
    if isinstance(given, Path) and not given.exists():
        raise FileNotFoundError(f"{given}: no such file; --noise-from takes a file, or a region as 100:200,250:400")
    return replace(restoration, flags={**restoration.flags, "noise_from": given})


def with_noises(restoration: Restoration, first: Path, layout: str | None, max_pixels: int) -> Restoration:
    """With a model for each channel of the file or region that the restoration names."""
    given = restoration.flags["noise_from"]
    own = open_image(first, layout, max_pixels)
    source = open_image(given, layout, max_pixels) if isinstance(given, Path) else own
    header = source.header
    if (header.pixels.dtype.kind == "f") != (own.header.pixels.dtype.kind == "f"):
        raise ValueError(f"of {given} and {first}, only one holds floats, so their noise is on different scales")
    region = crop_region(header, ((None, None),) * 2 if isinstance(given, Path) else given, "--noise-from")
    by_channel: dict[int, Region] = {}
    for plane in planes(header):
        by_channel.setdefault(plane[header.layout.index("C")].start if "C" in header.layout else 0, plane)
    parts = (_part(header, plane, region) for plane in by_channel.values())
    is_frame = isinstance(given, Path) and header.extent == own.header.extent
    return replace(restoration, noises=tuple(_measured(restoration, source, part, is_frame) for part in parts))


def _part(header: Image, plane: Region, region: Region) -> Region:
    """It starts at an even row and column, as the pattern of a mosaic does."""
    part, axes = list(plane), spatial_axes(header)
    for axis, most in zip(axes, _LARGEST[-len(axes) :], strict=True):
        start, stop = region[axis].start, region[axis].stop
        spare = max(stop - start - most, 0) // 2
        start, stop = start + spare, stop - spare
        if axis in axes[-2:]:
            start += start % 2
            if stop - start < _SMALLEST:
                raise ValueError(f"--noise-from needs at least {_SMALLEST} by {_SMALLEST} pixels, from an even one on")
        part[axis] = slice(start, stop)
    return tuple(part)


def _measured(restoration: Restoration, source: Source, part: Region, is_frame: bool) -> "Noise":
    """How the noise varies over the frame carries over only from a whole frame of the same size."""
    load_solver()
    from recon.noise import Sensor

    image, reader = source.read(part), Restoration("denoise", {}, {}, Mask("mask", "nan"))
    with warnings.catch_warnings(action="ignore"):  # its note would only name this flag
        (found,), _ = reader.pose(image.to_float(), image).measure()
    noise = found.noise
    if not (noise.sigma or noise.traits.impulses):
        raise ValueError("--noise-from shows no noise: choose a plain part of the picture where it is easy to see")
    if not isinstance(noise, Sensor):  # under a blur, only a sensor gets the model error added
        return Sensor(noise.level) if "psf" in restoration.arguments else noise
    if noise.is_mosaic and restoration.task != "denoise":
        raise ValueError("--noise-from shows the raw mosaic of a colour sensor, which only denoise takes: demosaic it")
    is_whole = is_frame and region_shape(part)[-2:] == source.header.extent[-2:]
    return noise if is_whole else replace(noise, field=None)
