"""AVIF. Pillow reads the header, and imagecodecs the pixels, since Pillow would cut them to eight bits."""

import math
import struct
from pathlib import Path

import imagecodecs
import numpy as np
from PIL.AvifImagePlugin import AvifImageFile

from recon.io.extra.arrays import at_once
from recon.io.extra.boxes import properties
from recon.io.extra.photographs import check_primaries, photograph
from recon.io.image import Source, colours, extras
from recon.io.orientation import upright
from recon.io.pictures import read_exif

_HIGH, _TWELVE, _GREY = 0x40, 0x20, 0x10  # flags of the codec's configuration, which Pillow does not pass on


def open_file(path: Path, series: int) -> Source:
    content = path.read_bytes()
    with AvifImageFile(path) as picture:
        if picture.is_animated:
            raise ValueError("this is an animation; save its frames as separate files or as a TIFF stack")
        size, info, has_alpha = picture.size, picture.info, picture.mode.endswith("A")
    own, every = properties(content)
    codecs = [box[2] for kind, box in own if kind == b"av1C"] or [box[2] for kind, box in every if kind == b"av1C"]
    bits = 8 + 2 * bool(codecs[0] & _HIGH) + 2 * bool(codecs[0] & _TWELVE)
    primaries = [int.from_bytes(box[4:6]) for kind, box in own if kind == b"colr" and box.startswith(b"nclx")]
    check_primaries(info.get("icc_profile"), primaries[0] if primaries else 2)
    rows, columns = _aperture(dict(own).get(b"clap"), size)
    size = columns.stop - columns.start, rows.stop - rows.start
    orientation, exif = read_exif(info.get("exif"))
    channels = (1 if all(flag & _GREY for flag in codecs) else 3) + has_alpha
    header = photograph(size, channels, bits, info.get("icc_profile"), exif)

    def decode() -> np.ndarray:
        samples = np.atleast_3d(imagecodecs.avif_decode(content))[rows, columns]
        return samples[..., [*range(colours(header)), *[-1] * extras(header)]]

    return upright(at_once(header, decode), orientation)


def _aperture(box: bytes | None, size: tuple[int, int]) -> tuple[slice, ...]:
    """The rows and columns that are meant to be seen. The box has their number and their centre's offset, as ratios."""
    terms = struct.unpack(">8i", box) if box else (size[0], 1, size[1], 1, 0, 1, 0, 1)
    width, height, across, down = (top / bottom for top, bottom in zip(terms[::2], terms[1::2], strict=True))
    found = []
    for whole, length, offset in (size[1], round(height), down), (size[0], round(width), across):
        start = math.floor((whole - length) / 2 + offset)
        if not 0 <= start < start + length <= whole:
            raise ValueError("the file is damaged: its crop lies outside the picture")
        found.append(slice(start, start + length))
    return tuple(found)
