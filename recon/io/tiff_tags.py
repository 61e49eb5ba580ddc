"""The TIFF tags that recon does not interpret, which go through to the output, and those of GeoTIFF and of SEMs."""

import math
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from recon.io.image import Image, full_scale
from recon.io.units import MICROMETRES, unit_named

# These describe how the pixels are stored, or are written from the image's own fields.
_REWRITTEN = {*range(254, 269), 270, 273, 274, *range(277, 285), *range(288, 297), 305, 317, *range(320, 348)}
_REWRITTEN |= {*range(512, 533), 32997, 32998, 34675, 50674, 50838, 50839}
# These point to other places in their file.
_POINTERS = {400, *range(33628, 33632), 34361, 34362, 34412, 34665, 34853, 40965, *range(65420, 65460)}
_LAYERS = 37724  # Photoshop's copy of the old pixels, which it would show in place of the new
_SCALE, _TIES, _MATRIX, _KEYS, _GDAL, _NO_DATA = 33550, 33922, 34264, 34735, 42112, 42113
_GEO = {_SCALE, _TIES, _MATRIX, _KEYS, 34736, 34737}
_PRIVATE, _TEXT, _DOUBLE = 32768, 2, 12  # the first code that the standard leaves to others, and two types
_TYPES = {3: "u2", 4: "u4", 5: "u4", 8: "i2", 9: "i4", 10: "i4", 11: "f4", 12: "f8", 16: "u8", 17: "i8"}
_RASTER_TYPE, _PIXEL_IS_POINT = 1025, 2


class Tag(NamedTuple):
    name: str
    type: int
    count: int  # type: ignore[assignment]
    #: In this machine's byte order.
    content: bytes

    @property
    def values(self) -> np.ndarray:
        return np.frombuffer(self.content, _TYPES.get(self.type, "u1"))


def read_tags(page: Any) -> dict[str, Any]:
    """For ``Image.native``: the tags to carry by their codes, and the names of those that cannot be."""
    carried, dropped = {}, []
    for tag in (tag for tag in page.tags.values() if tag.code not in _REWRITTEN):
        if tag.code in _POINTERS or tag.code == _LAYERS or tag.dtype in (13, 18):
            dropped.append(tag.name)
        else:
            stored = np.dtype(_TYPES.get(tag.dtype, "u1"))
            page.parent.filehandle.seek(tag.valueoffset)
            content = page.parent.filehandle.read(tag.valuebytecount)
            values = np.frombuffer(content, stored.newbyteorder(page.parent.byteorder)).astype(stored)
            carried[tag.code] = Tag(tag.name, int(tag.dtype), tag.count, values.tobytes())
    return {key: found for key, found in (("tags", carried), ("dropped_tags", dropped)) if found}


def as_extratags(image: Image) -> list[tuple[int, int, int, Any, bool]]:
    tags = image.native.get("tags", {}).items()
    return [(code, x.type, x.count, x.values.tolist() if x.type in _TYPES else x.content, True) for code, x in tags]


def lost_tags(image: Image, is_tiff: bool) -> list[str]:
    """What an output goes without. The standard's own tags, such as a date, are not worth a note."""
    codes = {} if is_tiff else image.native.get("tags", {})
    found = ["georeferencing"] * bool(_GEO.intersection(codes)) + ["no-data value"] * (_NO_DATA in codes)
    names = [tag.name for code, tag in codes.items() if code >= _PRIVATE and code not in (*_GEO, _NO_DATA)]
    names += image.native.get("dropped_tags", [])
    return found + [f"TIFF tags {' and '.join(names)}"] * bool(names)


def no_data_value(image: Image) -> float | None:
    """The stored value that GDAL's tag gives to pixels that were not measured."""
    try:
        return float(image.native["tags"][_NO_DATA].content.rstrip(b"\0"))
    except (KeyError, ValueError):
        return None


def tags_for_floats(image: Image) -> dict[int, Tag]:
    """With the no-data value on the scale 0 to 1."""
    tags = dict(image.native["tags"])
    if full_scale(image) != 1 and tags.pop(_GDAL, None):
        warnings.warn("GDAL's metadata, such as a scale, refer to the integers and are left out", stacklevel=2)
    if (value := no_data_value(image)) is not None:
        text = f"{float(np.float32(value) / np.float32(full_scale(image)))!r}\0".encode()
        tags[_NO_DATA] = Tag(tags[_NO_DATA].name, _TEXT, len(text), text)
    return tags


def moved_tags(tags: Mapping[int, Tag], placement: Mapping[str, tuple[float, float]]) -> dict[int, Tag]:
    """For a cropped or enlarged image, as ``enlarged`` describes it. Each point of the map keeps its coordinates."""
    if stale := [code for code in tags if code >= _PRIVATE and code not in (*_GEO, _NO_DATA, 33432, 33723, _GDAL)]:
        names = " and ".join(tags[code].name for code in stale)
        warnings.warn(f"the TIFF tags {names} may refer to the old pixels, and are left out", stacklevel=2)
    starts, steps = np.array([placement["X"], placement["Y"]]).T
    keys = tags[_KEYS].values.reshape(-1, 4).tolist() if _KEYS in tags else []
    if [_RASTER_TYPE, 0, 1, _PIXEL_IS_POINT] not in keys:  # then a pixel's coordinates are those of its corner
        starts = starts + (1 - steps) / 2
    moved = {code: tags[code].values.astype(float) for code in (_SCALE, _TIES, _MATRIX) if code in tags}
    if _TIES in moved:
        ties = moved[_TIES].reshape(-1, 6)
        ties[:, :2] = (ties[:, :2] - starts) / steps
    if _SCALE in moved:
        moved[_SCALE][:2] *= steps
    if _SCALE in moved and _TIES in moved and len(ties) == 1:  # many readers expect it at the first pixel
        ties[0, 3:5] -= ties[0, :2] * moved[_SCALE][:2] * (1, -1)
        ties[0, :2] = 0
    if _MATRIX in moved:
        matrix = moved[_MATRIX].reshape(4, 4)
        matrix[:, 3] += matrix[:, :2] @ starts
        matrix[:, :2] *= steps
    changed = {code: tags[code]._replace(type=_DOUBLE, content=values.tobytes()) for code, values in moved.items()}
    return {code: tag for code, tag in tags.items() if code not in stale} | changed


def sem_pixel_size(file: Any) -> dict[str, float]:
    """In µm, as the electron microscopes of Zeiss and of FEI state it."""
    try:
        if zeiss := file.sem_metadata:
            _, length, unit = zeiss.get("ap_image_pixel_size") or zeiss["ap_pixel_size"]
            size = dict.fromkeys("XY", float(length) * MICROMETRES[unit_named(unit) or ""])
        else:
            scan = file.fei_metadata["Scan"]
            size = {"X": 1e6 * float(scan["PixelWidth"]), "Y": 1e6 * float(scan["PixelHeight"])}
    except (KeyError, TypeError, ValueError):
        return {}
    return size if all(0 < length < math.inf for length in size.values()) else {}
