"""NumPy's ``.npy``, never with pickle."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from recon.io.image import Image, Region, Source, blank, colours, extras, guess_layout

_BAND_PIXELS = 1 << 23


def read_header(path: Path) -> tuple[tuple[int, ...], np.dtype]:
    with path.open("rb") as file:
        old = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
        if dtype.hasobject:
            raise ValueError("the file holds pickled Python objects, which are never loaded; save a numeric array")
        if file.tell() + math.prod(shape) * dtype.itemsize > path.stat().st_size:
            raise ValueError(f"the file is truncated: it is too short for an array of shape {shape}")
    return shape, dtype


def open_npy(path: Path, layout: str | None) -> Source:
    shape, dtype = read_header(path)
    header = Image(blank(shape, dtype), layout or guess_layout(shape))

    def samples(region: Region) -> np.ndarray:
        # Mapped afresh each time, or every page that was ever touched would stay resident.
        values = np.array(np.load(path, mmap_mode="r", allow_pickle=False)[region])
        return values if "S" in header.layout else values[..., None]

    return Source(header, samples)


def write_npy(path: Path, source: Source) -> None:
    header = source.header
    count = colours(header) + extras(header)
    shape = header.extent if count == 1 else (*header.extent, count)
    with path.open("wb") as file:
        descriptor = npy.dtype_to_descr(header.pixels.dtype)
        npy.write_array_header_1_0(file, {"descr": descriptor, "fortran_order": False, "shape": shape})
        for region in bands(header):
            file.write(source.samples(region).astype(header.pixels.dtype, copy=False).tobytes())


def bands(header: Image) -> Iterator[Region]:
    """Runs of whole rows that cover the image in storage order."""
    y = header.layout.index("Y")
    height, rest = header.extent[y], header.extent[y + 1 :]
    rows = max(_BAND_PIXELS // math.prod(rest), 1)
    for index in np.ndindex(header.extent[:y]):
        for top in range(0, height, rows):
            plane = (slice(i, i + 1) for i in index)
            yield (*plane, slice(top, min(top + rows, height)), *(slice(0, size) for size in rest))
