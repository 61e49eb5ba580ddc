"""AVIF. Pillow reads the header, and imagecodecs the pixels, since Pillow would cut them to eight bits."""

import re
from pathlib import Path

import imagecodecs
import numpy as np
from PIL.AvifImagePlugin import AvifImageFile

from recon.io.extra.arrays import at_once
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
    flags = [found[0] for found in re.findall(rb"av1C\x81.(.)", content[: content.find(b"mdat")], re.DOTALL)] or [0]
    bits = 8 + 2 * bool(flags[0] & _HIGH) + 2 * bool(flags[0] & _TWELVE)
    primaries = re.search(rb"colrnclx(..)", content, re.DOTALL)
    check_primaries(info.get("icc_profile"), int.from_bytes(primaries[1]) if primaries else 2)
    orientation, exif = read_exif(info.get("exif"))
    channels = (1 if all(flag & _GREY for flag in flags) else 3) + has_alpha
    header = photograph(size, channels, bits, info.get("icc_profile"), exif)

    def decode() -> np.ndarray:
        samples = np.atleast_3d(imagecodecs.avif_decode(content))
        return samples[..., [*range(colours(header)), *[-1] * extras(header)]]

    return upright(at_once(header, decode), orientation)
