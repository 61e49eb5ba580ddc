"""FITS, plain or gzipped, through Astropy. Each image is a series, and a file written from one gets its other parts."""

import math
import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from recon.io.extra.arrays import at_once, by_region, measurements, plain_size, storable, unzipped
from recon.io.extra.fits_coordinates import move
from recon.io.image import Image, Region, Source, check_series

_TYPES = {8: "u1", 16: "i2", 32: "i4", 64: "i8", -32: "f4", -64: "f8"}
_SCALING, _STALE = ("BSCALE", "BZERO", "BLANK"), ("DATAMIN", "DATAMAX", "CHECKSUM", "DATASUM")
_PER_PIXEL = re.compile(r"/\s*pix(el)?\b(?![*^\d])|pix(el)?(\*\*|\^)?\(?-1", re.IGNORECASE)
Axes = Mapping[int, tuple[float, float]]


def open_file(path: Path, series: int) -> Source:
    size = plain_size(path)
    with fits.open(path) as parts:
        _check_whole(path, parts, size)
        images = [i for i, part in enumerate(parts) if part.is_image and len(part.shape) > 1]
        if not images:
            raise ValueError("this FITS file holds no image")
        cards, shape = parts[index := images[check_series(series, len(images))]].header.copy(), parts[index].shape
    layout = {2: "YX", 3: "CYX", 4: "TCYX"}.get(len(shape), "B" * (len(shape) - 2) + "YX")
    kept = {"cards": cards.tostring(), "path": path.absolute(), "index": index}
    header = Image(measurements(shape, _TYPES[cards["BITPIX"]]), layout, native={"fits": kept})
    is_uint64 = cards.get("BZERO") == 2**63  # adding that in floats would round the values away

    def read(region: Region) -> np.ndarray:
        with fits.open(path, memmap=False, uint=is_uint64) as parts:
            return parts[index].section[region]

    if size != path.stat().st_size:  # each region of a gzipped file would be decoded from its start
        return at_once(header, lambda: read((slice(None),) * len(shape)), len(images))
    return by_region(header, read, len(images))


def _check_whole(path: Path, parts: Any, size: int) -> None:
    """All parts count, since they are copied to the output. Some writers leave out the last padding."""
    for part in parts:
        place = part.fileinfo()
        if place["datLoc"] + place["datSpan"] > size != place["datLoc"] + part.size:
            raise ValueError("the file is truncated: its data stop before the end that its header states")
    with unzipped(path) as file:
        file.seek(min(place["datLoc"] + place["datSpan"], size))
        if file.read(8) == b"XTENSION":
            raise ValueError("the file is truncated or damaged: its last header does not end")


def write(path: Path, image: Image, name: str) -> None:
    """Astropy compresses a file whose name ends in .gz."""
    pixels = storable(np.moveaxis(image.pixels, -1, 0) if "S" in image.layout else image.pixels)
    if (kept := image.native.get("fits")) is None:
        fits.PrimaryHDU(pixels).writeto(path)
        return
    cards = _without(fits.Header.fromstring(kept["cards"]), (*_SCALING, *_STALE))
    placement = image.native.get("placement", {})
    if axes := {len(image.layout) - image.layout.index(axis): to for axis, to in placement.items()}:
        move(cards, axes)
        pixels = _with_its_flux(pixels, cards, axes)
    if not kept["path"].is_file():
        fits.PrimaryHDU(pixels, cards).writeto(path, output_verify="silentfix+ignore")
        return
    with fits.open(kept["path"], memmap=False, do_not_scale_image_data=True) as parts:
        old = parts[kept["index"]].shape
        for index, part in enumerate(parts):
            kind = fits.ImageHDU if index else fits.PrimaryHDU
            if index == kept["index"]:
                parts[index] = kind(pixels, cards)
            elif axes and part.is_image and len(part.shape) > 1 and part.shape == old[-len(part.shape) :]:
                parts[index] = kind(*_companion(kept["path"], index, axes, pixels.shape))
        parts.writeto(path, output_verify="silentfix+ignore")


def _without(cards: Any, keys: tuple[str, ...]) -> Any:
    for key in keys:
        cards.remove(key, ignore_missing=True, remove_all=True)
    return cards


def _with_its_flux(pixels: np.ndarray, cards: Any, axes: Axes) -> np.ndarray:
    """A value in Jy/pixel is shared among the finer pixels. A brightness for each area or beam stays as it is."""
    area = math.prod(step for axis, (_, step) in axes.items() if axis <= 2)
    if area == 1 or not _PER_PIXEL.search(str(cards.get("BUNIT", ""))):
        return pixels
    warnings.warn(f"values in {cards['BUNIT']} were divided by {1 / area:g}, so their sum stays the same", stacklevel=2)
    return pixels * np.float32(area)


def _companion(path: Path, index: int, axes: Axes, shape: tuple[int, ...]) -> tuple[np.ndarray, Any]:
    """A part on the image's grid, such as its errors or flags, with the old pixel that each new one lies in."""
    with fits.open(path, memmap=False) as parts:
        values, cards = parts[index].data, _without(parts[index].header.copy(), (*_SCALING, *_STALE))
    axes = {axis: to for axis, to in axes.items() if axis <= values.ndim}
    for axis, (start, step) in axes.items():
        values = values.take(np.rint(start + step * np.arange(shape[-axis])).astype(int), -axis)
    move(cards, axes)
    return _with_its_flux(values, cards, axes), cards
