"""Pixels of a blurred file that are not picture: bars around it, and the blank under transparent pixels.

A task gets them as missing, and the output has them as they were.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from recon.io.image import Image, Region, Source, Window, extras, full_scale, planes, spatial_axes, spatial_shape


@dataclass(frozen=True)
class Blanks:
    #: The rows and columns within the bars, by the corner of each plane that has any.
    pictures: Mapping[tuple[int, ...], tuple[slice, slice]]

    @classmethod
    def of(cls, source: Source, with_bars: bool) -> "Blanks | None":
        from recon.estimate.bars import picture_of

        header, size, pictures = source.header, spatial_shape(source.header)[-2:], {}
        for plane in planes(header) if with_bars else ():
            if (picture := picture_of(partial(_strip, source, plane), size)) != tuple(slice(0, n) for n in size):
                pictures[tuple(part.start for part in plane)] = picture
        return cls(pictures) if pictures or extras(header) == 1 else None

    def within(self, image: Image, header: Image, window: Window) -> np.ndarray:
        """Which pixels of ``image``, this window of ``header``, are blank. It broadcasts against the colours."""
        axes, blank = spatial_axes(header), np.zeros(image.extent, bool)
        corner = tuple(0 if axis in axes else runs[0].start for axis, runs in enumerate(window))
        for axis, part in zip(axes[-2:], self.pictures.get(corner, ()), strict=False):
            places = np.r_[*window[axis]]
            np.moveaxis(blank, axis, 0)[(places < part.start) | (places >= part.stop)] = True
        if extras(image) == 1:
            samples = image.pixels.reshape(*image.extent, -1)
            blank |= (image.alpha == 0) & ((samples == 0).all(-1) | (samples == full_scale(image)).all(-1))
        return blank[..., None] if "S" in image.layout else blank


def _strip(source: Source, plane: Region, window: tuple[slice, slice]) -> np.ndarray:
    rows, columns = spatial_axes(source.header)[-2:]
    region = tuple({rows: window[0], columns: window[1]}.get(axis, part) for axis, part in enumerate(plane))
    return np.moveaxis(source.read(region).to_float(), (rows, columns), (-2, -1))
