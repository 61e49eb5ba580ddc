"""FITS, through Astropy. The first image is read, and a file that is written from it gets all its other parts too."""

import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from recon.io.extra.arrays import by_region, measurements, storable
from recon.io.image import Image, Region, Source

_TYPES = {8: "u1", 16: "i2", 32: "i4", 64: "i8", -32: "f4", -64: "f8"}
_STALE = ("BSCALE", "BZERO", "BLANK", "DATAMIN", "DATAMAX", "CHECKSUM", "DATASUM")
_PLATE = re.compile(r"AMD(RE)?[XY]\d+|PPO\d|PLT(RA|DEC)\w+|[XY]PIXELSZ|CNPIX\d")  # a scanned plate's own solution


def open_file(path: Path, series: int) -> Source:
    with fits.open(path) as parts:
        images = [i for i, part in enumerate(parts) if part.is_image and len(part.shape) > 1]
        if not images:
            raise ValueError("this FITS file holds no image")
        index, part = images[0], parts[images[0]]
        cards, shape, place = part.header.copy(), part.shape, part.fileinfo()
        if type(part) is not fits.CompImageHDU and place["datLoc"] + part.size > path.stat().st_size:
            raise ValueError("the file is truncated: its pixel data stop before the last row")
    if len(images) > 1:
        warnings.warn(f"the file holds {len(images)} images; only the first is read", stacklevel=2)
    layout = {2: "YX", 3: "CYX", 4: "TCYX"}.get(len(shape), "B" * (len(shape) - 2) + "YX")
    kept = {"cards": cards.tostring(), "path": path.absolute(), "index": index}
    header = Image(measurements(shape, _TYPES[cards["BITPIX"]]), layout, native={"fits": kept})

    def read(region: Region) -> np.ndarray:
        with fits.open(path, memmap=False, uint=False) as parts:
            return parts[index].section[region]

    return by_region(header, read)


def write(path: Path, image: Image, name: str) -> None:
    pixels = np.moveaxis(image.pixels, -1, 0) if "S" in image.layout else image.pixels
    pixels = storable(pixels)
    if (kept := image.native.get("fits")) is None:
        fits.PrimaryHDU(pixels).writeto(path)
        return
    cards = fits.Header.fromstring(kept["cards"])
    for key in _STALE:
        cards.remove(key, ignore_missing=True, remove_all=True)
    if placement := image.native.get("placement"):
        _move(cards, {len(image.layout) - image.layout.index(axis): to for axis, to in placement.items()})
    if not kept["path"].is_file():
        fits.PrimaryHDU(pixels, cards).writeto(path, output_verify="silentfix+ignore")
        return
    with fits.open(kept["path"], memmap=False, do_not_scale_image_data=True) as parts:
        parts[kept["index"]] = (fits.ImageHDU if kept["index"] else fits.PrimaryHDU)(pixels, cards)
        parts.writeto(path, output_verify="silentfix+ignore")


def _move(cards: Any, axes: dict[int, tuple[float, float]]) -> None:
    """Keep each point of the sky at its coordinates. ``axes`` has the start and the step of each axis by its number."""
    steps = {axis: axes.get(axis, (0, 1))[1] for axis in range(1, 10)}
    for key in list(cards):
        if _PLATE.fullmatch(key) and "CRPIX1" in cards:
            del cards[key]
        elif (found := re.fullmatch(r"CRPIX(\d)[A-Z]?", key)) and int(found[1]) in axes:
            start, step = axes[int(found[1])]
            cards[key] = (cards[key] - 1 - start) / step + 1
        elif found := re.fullmatch(r"(?:CDELT|CD\d_)(\d)[A-Z]?", key):
            cards[key] *= steps[int(found[1])]
        elif found := re.fullmatch(r"PC(\d)_(\d)[A-Z]?", key):
            cards[key] *= steps[int(found[2])] / steps[int(found[1])]
        elif found := re.fullmatch(r"([AB])P?_(\d+)_(\d+)", key):  # the SIP distortion
            cards[key] *= steps[1] ** int(found[2]) * steps[2] ** int(found[3]) / steps[1 + (found[1] == "B")]
    if "CRPIX1" not in cards and any(map(_PLATE.fullmatch, cards)):
        warnings.warn("the plate solution in the FITS header refers to the old pixels", stacklevel=2)
