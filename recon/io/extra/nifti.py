"""NIfTI-1 and -2, plain or gzipped, through NiBabel. Its arrays have X first, and ours have it last."""

import gzip
import math
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from recon.io.extra.arrays import at_once, in_order, measurements, plain_size, storable, unzipped
from recon.io.image import Image, Source, pixel_size_in
from recon.io.units import unit_named


def open_file(path: Path, series: int) -> Source:
    with unzipped(path) as file:
        fields = _loaded(file).header
    shape, stored = fields.get_data_shape()[::-1], fields.get_data_dtype()
    if fields.single_vox_offset + math.prod(shape) * stored.itemsize > plain_size(path):
        raise ValueError("the file is truncated: its data stop before the end that its header states")
    layout = "TZYX"[-len(shape) :].rjust(len(shape), "B")
    size = {axis: float(step) for axis, step in zip("XYZ", fields.get_zooms(), strict=False) if step > 0}
    unit = unit_named(fields.get_xyzt_units()[0].replace("unknown", ""))
    header = Image(measurements(shape, stored), layout, pixel_size=size, unit=unit, native={"nifti": fields})

    def decode() -> np.ndarray:
        with unzipped(path) as file:
            return _loaded(file).get_fdata(dtype=header.pixels.dtype).T

    return at_once(header, decode)


def check(header: Image) -> None:
    if "nifti" not in header.native:
        in_order(header, "TZYX", "NIfTI")


def write(path: Path, image: Image, name: str) -> None:
    volume: Any
    if (kept := image.native.get("nifti")) is None:
        pixels, size = in_order(image, "TZYX", "NIfTI"), pixel_size_in(image, "mm")
        pixels = pixels[:, None] if pixels.ndim == 3 and "Z" not in image.layout else pixels
        pixels = storable(pixels)
        affine = np.diag([*((size or image.pixel_size).get(axis, 1.0) for axis in "XYZ"), 1])
        volume = nibabel.Nifti1Image(pixels.T, affine, dtype=pixels.dtype)
        volume.header.set_xyzt_units("mm" if size else None)
    else:
        kind = nibabel.Nifti2Image if isinstance(kept, nibabel.Nifti2Header) else nibabel.Nifti1Image
        volume = kind(image.pixels.T, None, kept, dtype=image.pixels.dtype)
        if placement := image.native.get("placement"):
            starts, steps = zip(*(placement.get(axis, (0, 1)) for axis in "XYZ"), strict=True)
            move = nibabel.affines.from_matvec(np.diag(steps), starts)
            volume.header.set_qform(kept.get_qform() @ move, int(kept["qform_code"]))
            volume.header.set_sform(kept.get_sform() @ move, int(kept["sform_code"]))
    content = volume.to_bytes()
    path.write_bytes(gzip.compress(content, 6, mtime=0) if name.lower().endswith(".gz") else content)


def _loaded(file: Any) -> Any:
    kind = nibabel.Nifti2Image if file.read(7)[4:] == b"n+2" else nibabel.Nifti1Image
    file.seek(0)
    return kind.from_file_map(kind.make_file_map({"image": file}), mmap=False)
