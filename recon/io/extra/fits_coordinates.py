"""Keep each point of the sky at its coordinates when a FITS image is cropped or enlarged."""

import re
import warnings
from collections.abc import Mapping
from typing import Any

_PLATE = re.compile(r"AMD(RE)?[XY]\d+|PPO\d|PLT(RA|DEC)\w+|[XY]PIXELSZ|CNPIX\d")  # a scanned plate's own solution
_TABLES = re.compile(r"C[PQ]DIS\d[A-Z]?|D2IM\w+")  # distortions that are looked up by pixel
_SYSTEM = re.compile(r"(?:(?:CTYPE|CRVAL|CRPIX|CDELT)\d|(?:CD|PC)\d_\d)([A-Z]?)|(?:CD|PC)00\d00\d")
_MATRIX = re.compile(r"(CD|PC)(?:00)?(\d)(?:_|00)(\d)([A-Z]?)")  # as CD1_2, or as CD001002 before the standard


def move(cards: Any, axes: Mapping[int, tuple[float, float]]) -> None:
    """``axes`` has the old place of the first pixel's centre, and the step, for each axis by its number."""
    _state_defaults(cards, axes)
    steps = {axis: axes.get(axis, (0, 1))[1] for axis in range(10)}
    for key in list(cards):
        if _PLATE.fullmatch(key) and "CRPIX1" in cards:
            del cards[key]
        elif (found := re.fullmatch(r"(?:CRPIX|LTV)(\d)[A-Z]?", key)) and int(found[1]) in axes:
            start, step = axes[int(found[1])]
            cards[key] = (cards[key] - 1 - start) / step + 1
        elif found := re.fullmatch(r"CDELT(\d)[A-Z]?", key):
            cards[key] *= steps[int(found[1])]
        elif found := _MATRIX.fullmatch(key):
            cards[key] *= steps[int(found[3])] / (steps[int(found[2])] if found[1] == "PC" else 1)
        elif found := re.fullmatch(r"LTM(\d)_\d", key):  # IRAF's map from the detector's pixels
            cards[key] /= steps[int(found[1])]
        elif found := re.fullmatch(r"([AB])P?_(\d+)_(\d+)", key):  # the SIP distortion
            cards[key] *= steps[1] ** int(found[2]) * steps[2] ** int(found[3]) / steps[1 + (found[1] == "B")]
        elif key in ("PIXAR_SR", "PIXAR_A2"):
            cards[key] *= steps[1] * steps[2]
    if any(_PLATE.fullmatch(key) or _TABLES.fullmatch(key) for key in cards):
        message = "the plate solution or the table of distortions in the FITS header refers to the old pixels"
        warnings.warn(message, stacklevel=2)


def _state_defaults(cards: Any, axes: Mapping[int, Any]) -> None:
    """A card that is left out has a value all the same, and that must move too."""
    for system in {found[1] or "" for key in cards if (found := _SYSTEM.fullmatch(key))}:
        kinds = {found[1] for key in cards if (found := _MATRIX.fullmatch(key)) and found[4] == system}
        for axis in axes:
            cards.setdefault(f"CRPIX{axis}{system}", 0.0)
            if kinds != {"CD"}:
                cards.setdefault(f"CDELT{axis}{system}", 1.0)
