"""HEIC, through pi-heif, whose decoder also turns the picture upright."""

import warnings
from pathlib import Path

import numpy as np
import pi_heif

from recon.io.extra.arrays import at_once
from recon.io.extra.photographs import check_primaries, photograph
from recon.io.image import Source
from recon.io.pictures import read_exif


def open_file(path: Path, series: int) -> Source:
    picture = pi_heif.open_heif(path, convert_hdr_to_8bit=False, hdr_to_16bit=False)
    info, channels = picture.info, {"L": 1, "I": 1, "LA": 2, "La": 2, "RGB": 3}.get(picture.mode.partition(";")[0], 4)
    if len(picture) > 1:
        warnings.warn(f"the file holds {len(picture)} pictures; only the main one is read", stacklevel=2)
    check_primaries(info.get("icc_profile"), info.get("nclx_profile", {}).get("color_primaries", 2))
    header = photograph(picture.size, channels, info["bit_depth"], info.get("icc_profile"), read_exif(info["exif"])[1])
    return at_once(header, lambda: np.asarray(picture))
