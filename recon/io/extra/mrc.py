"""MRC and CCP4 maps, through mrcfile."""

from pathlib import Path
from typing import Any

import mrcfile
import numpy as np

from recon.io.extra.arrays import by_region, in_order, measurements
from recon.io.image import Image, Region, Source, pixel_size_in

_KEPT = ["nxstart", "nystart", "nzstart", "mx", "my", "mz", "cella", "cellb", "mapc", "mapr", "maps", "ispg", "origin"]
_KEPT += ["extra1", "exttyp", "extra2", "nlabl", "label"]


def open_file(path: Path, series: int) -> Source:
    with mrcfile.mmap(path) as file:
        fields, shape, stored = file.header.copy(), file.data.shape, file.data.dtype
        voxel, extended = file.voxel_size.item(), np.array(file.extended_header)
    is_series = fields.ispg == 0 and fields.mz == 1
    layout = "TYX" if is_series and len(shape) == 3 else "TZYX"[-len(shape) :]
    size = {axis: float(voxel[along]) for axis, along in _cell_axes(fields).items() if axis in layout}
    size = size if all(0 < step < np.inf for step in size.values()) else {}
    native = {"mrc": {"fields": fields, "extended": extended}}
    header = Image(measurements(shape, stored), layout, pixel_size=size, unit="Å" if size else None, native=native)

    def read(region: Region) -> np.ndarray:
        with mrcfile.mmap(path) as file:
            return np.array(file.data[region])

    return by_region(header, read)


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
        for axis, (start, step) in image.native.get("placement", {}).items():
            if axis in "XYZ":
                _move(file.header, axis, start, step)


def _cell_axes(fields: Any) -> dict[str, int]:
    """Along which axis of the cell the columns, the rows and the sections run."""
    order = [int(fields[key]) - 1 for key in ("mapc", "mapr", "maps")]
    return dict(zip("XYZ", order if sorted(order) == [0, 1, 2] else range(3), strict=True))


def _move(fields: Any, axis: str, start: float, step: float) -> None:
    """Readers take the origin if one is set, and otherwise the first pixel's number."""
    cell, first = "xyz"[_cell_axes(fields)[axis]], f"n{axis.lower()}start"
    if any(fields.origin.item()):
        fields.origin[cell] += start * fields.cella[cell] / max(fields[f"m{cell}"], 1)
    fields[first], fields[f"m{cell}"] = round((fields[first] + start) / step), round(fields[f"m{cell}"] / step)
