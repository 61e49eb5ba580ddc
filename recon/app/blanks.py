"""Pixels of a file that are not picture.

Those are the ones that the file says were not measured and, under a blur, bars and the blank under transparent pixels.
A task gets them as missing, and the output has them as they were.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from recon.io.enlarge import repeated
from recon.io.image import Image, Region, Source, Window, extras, full_scale, planes, spatial_axes, spatial_shape
from recon.io.tiff_tags import no_data_value


@dataclass(frozen=True)
class Blanks:
    #: The rows and columns within the bars, by the corner of each plane that has any.
    pictures: Mapping[tuple[int, ...], tuple[slice, slice]]
    with_alpha: bool

    @classmethod
    def of(cls, source: Source, with_bars: bool, with_alpha: bool) -> "Blanks | None":
        from recon.estimate.bars import picture_of

        header, size, pictures = source.header, spatial_shape(source.header)[-2:], {}
        for plane in planes(header) if with_bars else ():
            if (picture := picture_of(partial(_strip, source, plane), size)) != tuple(slice(0, n) for n in size):
                pictures[tuple(part.start for part in plane)] = picture
        with_alpha &= extras(header) == 1
        has_gaps = "acquired" in header.native or no_data_value(header) is not None
        return cls(pictures, with_alpha) if pictures or with_alpha or has_gaps else None

    def within(self, image: Image, header: Image, window: Window) -> np.ndarray:
        """Which pixels of ``image``, this window of ``header``, are blank. It broadcasts against the colours."""
        axes, blank = spatial_axes(header), np.zeros(image.extent, bool)
        corner = tuple(0 if axis in axes else runs[0].start for axis, runs in enumerate(window))
        for axis, part in zip(axes[-2:], self.pictures.get(corner, ()), strict=False):
            places = np.r_[*window[axis]]
            np.moveaxis(blank, axis, 0)[(places < part.start) | (places >= part.stop)] = True
        samples = image.pixels.reshape(*image.extent, -1)
        if "acquired" in header.native:
            blank |= ~_acquired(header.native["acquired"], window)
        if (mark := no_data_value(header)) is not None:
            blank |= (np.isnan(samples) if math.isnan(mark) else samples == _as_stored(mark, samples)).all(-1)
        if self.with_alpha:
            blank |= (image.alpha == 0) & ((samples == 0).all(-1) | (samples == full_scale(image)).all(-1))
        return blank[..., None] if "S" in image.layout else blank


def off_the_mark(samples: np.ndarray, original: np.ndarray, mark: float) -> np.ndarray:
    """A measured sample that has been rounded to the no-data value would be lost, so it moves on by one."""
    zoom = tuple(new // old for new, old in zip(samples.shape, original.shape, strict=True))
    is_lost = (samples == mark) & repeated(original != mark, zoom)
    if is_lost.any():
        samples = samples.copy()
        samples[is_lost] = mark - 1 if mark == np.iinfo(samples.dtype).max else mark + 1
    return samples


def _as_stored(mark: float, samples: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.array(mark, samples.dtype if samples.dtype.kind == "f" else np.float64)


def _acquired(tiles: np.ndarray, window: Window) -> np.ndarray:
    """Which pixels of the window lie in any of the tiles, which have a start and a stop on each axis."""
    places = [np.r_[*runs] for runs in window]
    found, low, high = np.zeros(list(map(len, places)), bool), list(map(min, places)), list(map(max, places))
    for tile in tiles[((tiles[..., 0] <= high) & (tiles[..., 1] > low)).all(1)]:
        found[np.ix_(*((start <= at) & (at < stop) for at, (start, stop) in zip(places, tile, strict=True)))] = True
    return found


def _strip(source: Source, plane: Region, window: tuple[slice, slice]) -> np.ndarray:
    rows, columns = spatial_axes(source.header)[-2:]
    region = tuple({rows: window[0], columns: window[1]}.get(axis, part) for axis, part in enumerate(plane))
    return np.moveaxis(source.read(region).to_float(), (rows, columns), (-2, -1))
