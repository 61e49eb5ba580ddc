"""What HEIC and AVIF share."""

import warnings
from typing import Any

import numpy as np

from recon.io.image import Image, blank

_AS_SRGB = (1, 2)  # ITU-T H.273's codes for the primaries of sRGB, and for none


def photograph(size: tuple[int, int], channels: int, bits: int, profile: Any, exif: bytes | None) -> Image:
    """The header for a width and a height, with grey or RGB and perhaps alpha."""
    shape, dtype = size[::-1], np.uint8 if bits == 8 else np.uint16
    return Image(
        blank((*shape, 3) if channels > 2 else shape, dtype),
        "YXS" if channels > 2 else "YX",
        alpha=None if channels % 2 else blank(shape, dtype),
        bits=None if bits in (8, 16) else bits,
        profile=profile or None,
        native={"exif": exif},
    )


def check_primaries(profile: Any, primaries: int) -> None:
    if not profile and primaries not in _AS_SRGB:
        warnings.warn(
            "the picture's wide colour gamut has no ICC profile, so viewers will take it for sRGB", stacklevel=2
        )
