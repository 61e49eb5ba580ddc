"""MRC and CCP4 maps, through mrcfile."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import mrcfile
import numpy as np
from mrcfile import utils

from recon.io.extra.arrays import by_region, in_order, measurements
from recon.io.image import Image, Region, Source, pixel_size_in

_KEPT = ["nxstart", "nystart", "nzstart", "mx", "my", "mz", "cella", "cellb", "mapc", "mapr", "maps", "ispg", "origin"]
_KEPT += ["extra1", "exttyp", "extra2", "nlabl", "label"]
_IMOD, _MRC2014 = 1146047817, 20140  # IMOD's stamp, and the first version number


def open_file(path: Path, series: int) -> Source:
    with mrcfile.open(path, header_only=True) as file:
        fields, voxel, extended = file.header.copy(), file.voxel_size.item(), np.array(file.extended_header)
    shape, stored = tuple(map(int, utils.data_shape_from_header(fields))), utils.data_dtype_from_header(fields)
    if fields.nbytes + int(fields.nsymbt) + math.prod(shape) * stored.itemsize > path.stat().st_size:
        raise ValueError("the file is truncated: its data stop before the end that its header states")
    stored = np.dtype(np.uint8) if _has_unsigned_bytes(fields) else stored
    layout = "TYX" if len(shape) == 3 and _is_stack(fields, path) else "TZYX"[-len(shape) :]
    size = {axis: float(voxel[along]) for axis, along in _cell_axes(fields).items() if axis in layout}
    size = size if all(0 < step < np.inf for step in size.values()) else {}
    native = {"mrc": {"fields": fields, "extended": extended}}
    header = Image(measurements(shape, stored), layout, pixel_size=size, unit="Å" if size else None, native=native)

    def read(region: Region) -> np.ndarray:
        with mrcfile.mmap(path) as file:
            return np.array(file.data[region]).view(stored)

    return by_region(header, read)


def _is_stack(fields: Any, path: Path) -> bool:
    """The standard says so by a space group of 0. Older programs give that to volumes too, and RELION goes by name."""
    follows_standard = fields.mz == 1 or fields.nversion >= _MRC2014
    return path.suffix.lower() == ".mrcs" or bool(fields.ispg == 0 and follows_standard)


def _has_unsigned_bytes(fields: Any) -> bool:
    """IMOD's stamp is at byte 152 of the header. The first of the flags after it is set for signed bytes."""
    stamp, flags = np.frombuffer(fields.tobytes(), fields.mode.dtype, 2, 152)
    return bool(fields.mode == 0 and stamp == _IMOD and not flags & 1)


def check(header: Image) -> None:
    in_order(header, "TZYX", "MRC")


def write(path: Path, image: Image, name: str) -> None:
    pixels = in_order(image, "TZYX", "MRC")
    with mrcfile.new(path) as file:
        file.set_data(pixels if pixels.dtype.name in ("int8", "int16", "uint16") else pixels.astype(np.float32))
        if (kept := image.native.get("mrc")) is None:
            if pixels.ndim == 3 and "Z" not in image.layout:
                file.set_image_stack()
            size = pixel_size_in(image, "Å")
            file.voxel_size, file.header.nlabl, file.header.label = tuple(size.get(axis, 0) for axis in "XYZ"), 0, b""
            return
        file.set_extended_header(kept["extended"])
        for key in _KEPT:
            file.header[key] = kept["fields"][key]
        _move(file.header, {axis: to for axis, to in image.native.get("placement", {}).items() if axis in "XYZ"})
        # In a stack of volumes, mz counts the slices of one.
        if utils.spacegroup_is_volume_stack(file.header.ispg) and "Z" in image.layout:
            slices = image.extent[image.layout.index("Z")]
            file.header.cella.z *= slices / file.header.mz
            file.header.mz = slices


def _cell_axes(fields: Any) -> dict[str, int]:
    """Along which axis of the cell the columns, the rows and the sections run."""
    order = [int(fields[key]) - 1 for key in ("mapc", "mapr", "maps")]
    return dict(zip("XYZ", order if sorted(order) == [0, 1, 2] else range(3), strict=True))


def _move(fields: Any, placement: Mapping[str, tuple[float, float]]) -> None:
    """Readers take the origin if one is set, and otherwise the first pixel's number, which must be whole."""
    moves = dict.fromkeys("XYZ", (0.0, 1.0)) | dict(placement)
    firsts = {axis: (fields[f"n{axis.lower()}start"] + start) / step for axis, (start, step) in moves.items()}
    has_origin, is_crystal = any(fields.origin.item()), fields.ispg % 400 > 1
    needs_origin = not (has_origin or is_crystal) and any(abs(first - round(first)) > 1e-6 for first in firsts.values())
    for axis, (start, step) in moves.items():
        cell = "xyz"[_cell_axes(fields)[axis]]
        voxel = fields.cella[cell] / max(fields[f"m{cell}"], 1)
        fields.origin[cell] += voxel * (start if has_origin else firsts[axis] * step if needs_origin else 0)
        fields[f"n{axis.lower()}start"] = 0 if needs_origin else round(firsts[axis])
        fields[f"m{cell}"] = round(fields[f"m{cell}"] / step)
