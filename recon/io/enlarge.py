"""The header of an image whose pixels are each cut into several."""

import copy
import warnings
from dataclasses import replace
from typing import Any

from recon.io.image import Image, blank
from recon.io.ngff import rescale_first_level

_EXIF_BLOCK = 0x8769
# Lengths in pixels and pixels per length, along X and Y.
_MAIN_TAGS, _EXIF_TAGS = ((256, 257), (282, 283)), ((40962, 40963), (41486, 41487))


def enlarged(header: Image, factors: tuple[int, ...]) -> Image:
    """``header`` with ``factors`` times the pixels along each axis but colour, over the same field of view."""
    if max(factors) == 1:
        return header
    by_letter = dict.fromkeys("ZYX", 1) | dict(zip(header.layout, factors, strict=False))
    extent = tuple(size * factor for size, factor in zip(header.extent, factors, strict=True))
    pixels, alpha = (
        None if array is None else blank(extent + array.shape[len(extent) :], array.dtype)
        for array in (header.pixels, header.alpha)
    )
    assert pixels is not None
    native = dict(header.native)
    if "zarr" in native:
        attributes = copy.deepcopy(native["zarr"]["attributes"])
        rescale_first_level(attributes, factors)
        native["zarr"] = native["zarr"] | {"attributes": attributes}
    if "imagej" in native:
        native["imagej"] = _imagej(native["imagej"], by_letter)
    if native.get("exif"):
        native["exif"] = _exif(native["exif"], (by_letter["X"], by_letter["Y"]))
    size = {letter: length / by_letter[letter] for letter, length in header.pixel_size.items()}
    return replace(header, pixels=pixels, alpha=alpha, pixel_size=size, native=native)


def _imagej(fields: dict[str, Any], factors: dict[str, int]) -> dict[str, Any]:
    stale = ["ROI", "Overlays", *["Labels"] * (factors["Z"] > 1)]
    if dropped := [key for key in stale if key in fields]:
        warnings.warn(f"ImageJ's {' and '.join(dropped)} refer to the old pixels, and are left out", stacklevel=2)
    origins = {key: fields[key] * factors[axis] for axis in "ZYX" if (key := f"{axis.lower()}origin") in fields}
    return {key: value for key, value in fields.items() if key not in stale} | origins


def _exif(data: bytes, factors: tuple[int, int]) -> bytes | None:
    from PIL.Image import Exif

    exif = Exif()
    try:
        exif.load(data)
        for block, pairs in ((exif, _MAIN_TAGS), (exif.get_ifd(_EXIF_BLOCK), _EXIF_TAGS)):
            for tags in pairs:
                block.update({tag: block[tag] * f for tag, f in zip(tags, factors, strict=True) if tag in block})
        return exif.tobytes()
    except Exception:  # Pillow meets a damaged block with almost any exception
        warnings.warn("the EXIF block cannot be given the new size, and is left out", stacklevel=2)
        return None
