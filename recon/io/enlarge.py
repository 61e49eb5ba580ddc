"""The header and the alpha of an image that is enlarged or cropped."""

import copy
import warnings
from dataclasses import replace
from fractions import Fraction
from typing import Any

import numpy as np

from recon.io.image import Image, Region, blank, region_shape, scaled, spatial_axes, whole
from recon.io.ngff import move_first_level
from recon.io.tiff_tags import moved_tags

_EXIF_BLOCK = 0x8769
# Lengths in pixels and pixels per length, along X and Y.
_MAIN_TAGS, _EXIF_TAGS = ((256, 257), (282, 283)), ((40962, 40963), (41486, 41487))


def enlarged(header: Image, factors: tuple[int, ...], region: Region | None = None) -> Image:
    """``header`` with ``factors`` times the pixels along each axis but colour, over ``region`` or the whole.

    ``native["placement"]`` then has, for each spatial axis, the centre of the first pixel and the step in the old ones.
    """
    if max(factors) == 1 and region is None:
        return header
    region = region or whole(header.extent)
    extent = region_shape(scaled(region, factors))
    pixels, alpha = (
        None if array is None else blank(extent + array.shape[len(extent) :], array.dtype)
        for array in (header.pixels, header.alpha)
    )
    assert pixels is not None
    moves = [(part.start + (1 / f - 1) / 2, 1 / f) for part, f in zip(region, factors, strict=True)]
    by_letter, starts = (
        dict.fromkeys("ZYX", usual) | dict(zip(header.layout, values, strict=False))
        for usual, values in ((1, factors), (0, [part.start for part in region]))
    )
    native = {**header.native, "placement": {header.layout[axis]: moves[axis] for axis in spatial_axes(header)}}
    if "zarr" in native:
        attributes = copy.deepcopy(native["zarr"]["attributes"])
        move_first_level(attributes, moves)
        native["zarr"] = native["zarr"] | {"attributes": attributes}
    if "tags" in native:
        native["tags"] = moved_tags(native["tags"], native["placement"])
    if "imagej" in native:
        native["imagej"] = _imagej(native["imagej"], by_letter, starts)
    if native.get("exif"):
        y = header.layout.index("Y")
        native["exif"] = _exif(native["exif"], (extent[y + 1], extent[y]), (by_letter["X"], by_letter["Y"]))
    size = {letter: length / by_letter[letter] for letter, length in header.pixel_size.items()}
    return replace(header, pixels=pixels, alpha=alpha, pixel_size=size, native=native)


def repeated(values: Any, factors: tuple[int, ...]) -> np.ndarray:
    """Each value as a block, along the first axes."""
    for axis, factor in enumerate(factors):
        values = values if factor == 1 else values.repeat(factor, axis)
    return values


def interpolated(alpha: np.ndarray, factors: tuple[int, ...]) -> np.ndarray:
    """By cubic splines along the first axes, kept between the neighbouring values so that nothing rings."""
    from scipy import ndimage

    if max(factors) == 1:
        return alpha
    values, axes = alpha.astype(np.float64), [axis for axis, factor in enumerate(factors) if factor > 1]
    low, high = (
        repeated(end(values, 3, axes=axes), factors) for end in (ndimage.minimum_filter, ndimage.maximum_filter)
    )
    zoom = factors + (1,) * (alpha.ndim - len(factors))
    fine = ndimage.zoom(values, zoom, order=3, mode="reflect", grid_mode=True).clip(low, high)
    return (fine if alpha.dtype.kind == "f" else np.rint(fine)).astype(alpha.dtype)


def _imagej(fields: dict[str, Any], factors: dict[str, int], starts: dict[str, int]) -> dict[str, Any]:
    stale = ["ROI", "Overlays", *["Labels"] * (factors["Z"] > 1 or starts["Z"] > 0)]
    if dropped := [key for key in stale if key in fields]:
        warnings.warn(f"ImageJ's {' and '.join(dropped)} refer to the old pixels, and are left out", stacklevel=2)
    origins = {
        key: (fields.get(key, 0) - starts[axis]) * factors[axis]
        for axis in "ZYX"
        if (key := f"{axis.lower()}origin") in fields or starts[axis]
    }
    return {key: value for key, value in fields.items() if key not in stale} | origins


def _times(value: Any, factor: int) -> Any:
    """Pillow's product of a ratio is a ``Fraction``, which it cannot write where it does not know the tag."""
    from PIL.TiffImagePlugin import IFDRational

    if not isinstance(value, IFDRational):
        return value * factor
    ratio = (Fraction(int(value.numerator), value.denominator) * factor).limit_denominator(10**4)
    return IFDRational(ratio.numerator, ratio.denominator)


def _exif(data: bytes, size: tuple[int, int], factors: tuple[int, int]) -> bytes | None:
    from PIL.Image import Exif

    exif = Exif()
    try:
        exif.load(data)
        for block, (lengths, densities) in ((exif, _MAIN_TAGS), (exif.get_ifd(_EXIF_BLOCK), _EXIF_TAGS)):
            block.update({tag: length for tag, length in zip(lengths, size, strict=True) if tag in block})
            stated = [(tag, f) for tag, f in zip(densities, factors, strict=True) if tag in block]
            block.update({tag: _times(block[tag], f) for tag, f in stated})
        return exif.tobytes()
    except Exception:  # Pillow meets a damaged block with almost any exception
        warnings.warn("the EXIF block cannot be given the new size, and is left out", stacklevel=2)
        return None
