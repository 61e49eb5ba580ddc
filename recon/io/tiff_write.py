"""Write a TIFF of the same kind as the one that was read, a piece at a time."""

import re
import uuid
from collections.abc import Iterator, Sequence
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from recon.io.acquisition import channel_names, time_step
from recon.io.image import Image, Region, Source, colours, depth, extras, stored_bytes
from recon.io.npy import bands
from recon.io.tiff_metadata import describe
from recon.io.tiff_read import invert
from recon.io.tiff_tags import as_extratags

_TILE = 512
_LARGEST_PAGE = 1 << 26  # bytes; a larger page is never held in memory
_LARGEST_CLASSIC = 2**32 - 2**28  # leaves room for tags, and for data that deflate makes longer
_UNASSOCIATED_ALPHA = 2


def tiff_kind(header: Image, name: str) -> str:
    """Which description to write: "ome", "imagej" or tifffile's own "shaped"."""
    native, layout, dtype = header.native, header.layout, header.pixels.dtype
    plain = not _packed_bits(header) and dtype.name not in ("int64", "uint64", "float16")
    fits_ome = plain and layout.rstrip("S").endswith("YX") and layout.count("B") <= 1  # as a "modulo" axis
    if fits_ome and ("ome" in native or re.search(r"\.ome\.\w+$", name, re.I)):
        return "ome"
    fits_ome &= "B" not in layout
    types = ("uint8",) if "S" in layout else ("uint8", "uint16", "int16", "float32")
    fits_imagej = plain and re.fullmatch("T?Z?C?YXS?", layout) and dtype.name in types and header.alpha is None
    if fits_imagej and colours(header) < 4 and "imagej" in native:
        return "imagej"
    needs_ome = "Z" in header.pixel_size or time_step(header) or channel_names(header)
    return "ome" if fits_ome and needs_ome else "shaped"


def _packed_bits(header: Image) -> int | None:
    """A microscope's twelve bits stay in sixteen, as its own file has them."""
    return None if header.native.get("unpacked") else header.bits


def write_tiff(path: Path, sources: Sequence[Source], name: str) -> None:
    """Each source becomes a series."""
    import tifffile

    headers = [source.header for source in sources]
    kinds = {tiff_kind(header, name) for header in headers}
    kind = kinds.pop() if len(headers) == 1 or kinds == {"ome"} else "shaped"
    big = any(header.native.get("bigtiff") for header in headers) or sum(map(stored_bytes, headers)) > _LARGEST_CLASSIC
    with tifffile.TiffWriter(
        path, bigtiff=big and kind != "imagej", imagej=kind == "imagej", ome=kind == "ome"
    ) as file:
        for source in sources:
            _write_series(file, source, kind, name)


def _write_series(writer: Any, source: Source, kind: str, name: str) -> None:
    header, native = source.header, source.header.native
    y = header.layout.index("Y")
    count = colours(header) + extras(header)
    axes, shape = header.layout.rstrip("S").replace("B", "Q"), header.extent
    trailing = len(shape) > y + 2
    if trailing and count > 1:
        raise ValueError(f"TIFF cannot hold alpha with the axes {header.layout}; put the channels before Y")
    planar = count > 1 and native.get("planar", False) and kind != "imagej"
    if count > 1:
        at = y if planar else len(shape)
        axes, shape = f"{axes[:at]}S{axes[at:]}", (*shape[:at], count, *shape[at:])

    options = describe(header, axes, kind) | _sample_options(header, kind)
    if count > 1 or trailing and shape[-1] > 1:
        options["planarconfig"] = "separate" if planar else "contig"
    if kind == "ome":  # tifffile's own is random, and the same job should give the same bytes
        options["metadata"]["UUID"] = str(uuid.uuid5(uuid.NAMESPACE_OID, ascii((name, shape, options["metadata"]))))
    packed = _packed_bits(header) or header.pixels.dtype.kind == "b"
    if native.get("compressed", True) and kind != "imagej" and not packed:
        options |= {"compression": "zlib", "predictor": header.pixels.dtype.kind != "f" and depth(header) < 64}

    def samples(region: Region) -> np.ndarray:
        values = source.samples(region).astype(header.pixels.dtype, copy=False)
        values = invert(values, header) if options["photometric"] == "miniswhite" else values
        return values.reshape(*values.shape[y : y + 2], -1)

    height, width = header.extent[y : y + 2]
    pages = [tuple(slice(i, i + 1) for i in index) for index in np.ndindex(header.extent[:y])]
    rest = tuple(slice(0, size) for size in header.extent[y + 2 :])
    data: Iterator[Any]
    if stored_bytes(header) // len(pages) <= _LARGEST_PAGE:
        data = (samples((*page, slice(0, height), slice(0, width), *rest)) for page in pages)
        data = (np.moveaxis(page, -1, 0) if planar else page for page in data)
    elif kind == "imagej":  # ImageJ reads only unbroken planes
        data = (samples(band).tobytes() for band in bands(header))
        options["rowsperstrip"] = next(bands(header))[y].stop
    else:
        options["tile"] = (_TILE, _TILE)
        parts = [slice(i, i + 1) for i in range(count)] if planar else [slice(None)]
        data = (
            samples((*page, slice(top, min(top + _TILE, height)), slice(left, min(left + _TILE, width)), *rest))[
                ..., part
            ]
            for page, part, top, left in product(pages, parts, range(0, height, _TILE), range(0, width, _TILE))
        )
    dtype = np.dtype(bool) if depth(header) == 1 and count == 1 else header.pixels.dtype
    if dtype.kind == "b":
        data = (piece.astype(bool) for piece in data)
    writer.write(data, shape=shape, dtype=dtype, buffersize=_LARGEST_PAGE, **options)


def _sample_options(header: Image, kind: str) -> dict[str, Any]:
    native = header.native
    options: dict[str, Any] = {
        "photometric": {1: "minisblack", 3: "rgb", 4: "separated"}[colours(header)],
        "iccprofile": header.profile,
        "bitspersample": _packed_bits(header),
        "extratags": as_extratags(header),
    }
    if colours(header) == 1 and native.get("white_is_zero"):
        options["photometric"] = "miniswhite"
    elif "colormap" in native and header.pixels.dtype == np.uint8 and header.bits is None:
        options |= {"photometric": None if kind == "imagej" else "palette", "colormap": native["colormap"]}
    if extras(header):
        kinds = native.get("extrasamples", ())
        options["extrasamples"] = kinds if len(kinds) == extras(header) else (_UNASSOCIATED_ALPHA,) * extras(header)
    return options
