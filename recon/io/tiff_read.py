"""Make sense of a TIFF file's axes and samples."""

import logging
import math
import re
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from recon.io.image import Image, Region, Source, blank, check_series, full_scale, named_layout, region_shape, whole
from recon.io.limits import check_pixels
from recon.io.orientation import TAG, upright
from recon.io.tiff_metadata import claimed_pixels, read_metadata
from recon.io.tiff_regions import Planes
from recon.io.tiff_series import description, members, set_description
from recon.io.tiff_tags import read_tags

_WHITE_IS_ZERO, _GREY, _RGB, _PALETTE, _CMYK, _YCBCR = 0, 1, 2, 3, 5, 6
_JPEG = (6, 7, 33007, 34892)  # these decode YCbCr to RGB


def open_tiff(path: Path, max_pixels: int, index: int = 0) -> Source:
    import tifffile

    with _complaints_as_notes() as complaints, tifffile.TiffFile(path, omexml=set_description(path)) as file:
        if not file.pages:
            raise ValueError("the file is truncated or damaged: it has no pages")
        check_pixels(claimed_pixels(file), max_pixels)
        if not _is_stack_of_series(file):
            source = _open(file, index)
            if file.series[0].kind == "ome" and len(re.findall(r"<(\w+:)?Image\s", file.ome_metadata or "")) > 1:
                # This image is whole, so what is missing belongs to the other files of its set.
                complaints[:] = [words for words in complaints if not words.startswith("OME series")]
            return source
    with _complaints_as_notes(), tifffile.TiffFile(path, is_shaped=False) as file:
        return _open(file, index)


def _check_pages(file: Any) -> None:
    """Of a stack that was cut short, tifffile offers the pages that are left as if they were all."""
    file.filehandle.seek(file.pages.next_page_offset)
    if file.filehandle.read(file.tiff.offsetsize) != bytes(file.tiff.offsetsize):
        raise ValueError(f"the file is truncated or damaged: its chain of pages breaks after {len(file.pages)}")
    found, page = sum(series.size for series in file.series), file.pages.first
    if file.is_imagej and not file.is_ome:
        fields = file.imagej_metadata
        planes = max(fields.get("images", 1), math.prod(fields.get(key, 1) for key in ("channels", "slices", "frames")))
        if found < planes * page.imagelength * page.imagewidth:
            raise ValueError(f"the file is truncated or damaged: it lacks some of the {planes} planes that it lists")
    elif page.shaped_description and (shape := re.search(r"shape\W+([\d, ]+)", page.shaped_description)):
        stated = math.prod(map(int, re.findall(r"\d+", shape[1])))
        if stated > found and not stated % page.size:
            raise ValueError(f"the file is truncated or damaged: it lacks a part of its shape ({shape[1]})")


def _is_stack_of_series(file: Any) -> bool:
    """Appending pages one at a time with tifffile makes each a series of its own."""
    kinds = {(series.kind, series.shape, series.dtype, len(series)) for series in file.series}
    return len(file.series) > 1 and len(kinds) == 1 and file.series[0].kind == "shaped" and len(file.series[0]) == 1


def _open(file: Any, index: int) -> Source:
    found = members(file)
    series, position, _ = found[check_series(index, len(found))]
    page = series.keyframe
    if page.is_dng or page.photometric not in (_WHITE_IS_ZERO, _GREY, _RGB, _PALETTE, _CMYK, _YCBCR):
        kind = "camera raw" if page.is_dng else getattr(page.photometric, "name", page.photometric)
        raise ValueError(f"this TIFF holds {kind} data; export it as grey, RGB or CMYK first")
    if page.photometric == _YCBCR and page.compression not in _JPEG:
        raise ValueError("this TIFF holds YCbCr data; export it as RGB first")
    if page.dtype is None or not isinstance(page.bitspersample, int):
        raise ValueError(f"this TIFF has an unsupported sample type, of {page.bitspersample} bits")
    planes = Planes(series)
    planes.check_complete()
    _check_pages(file)
    if len(found) < len(file.series) and series.kind != "ome":
        warnings.warn("the file's previews and labels are not read", stacklevel=2)
    if len(series.levels) > 1:
        warnings.warn("only the full resolution of the pyramid is read", stacklevel=2)

    source = replace(_arrange(series, planes), count=len(found))
    source = source if position is None else _at_position(source, series.axes.index("R"), position)
    size, unit, native = read_metadata(file, series, description(file, found[index]))
    native |= {**source.header.native, **read_tags(page)}
    native |= {"compressed": page.compression != 1, "bigtiff": file.is_bigtiff}
    header = replace(source.header, profile=page.iccprofile, pixel_size=size, unit=unit, native=native)
    if header.pixels.dtype.kind == "u" and page.bitspersample < 8 * header.pixels.itemsize:
        header = replace(header, bits=page.bitspersample)
    source = replace(source, header=header)
    if page.tags.valueof("PhotometricInterpretation") == _WHITE_IS_ZERO:  # not when the tag is merely absent
        source = _black_as_zero(source)
    elif page.photometric == _PALETTE and page.colormap is not None:
        source = _apply_palette(source, page.colormap, is_display_table=series.kind in ("imagej", "ome"))
    return upright(source, page.tags.valueof(TAG))


def _arrange(series: Any, planes: Planes) -> Source:
    """Name the axes, and gather the samples of a pixel on the last one wherever the file keeps them."""
    page, shape = series.keyframe, tuple(series.shape)
    # Where the pages' rows are. That is Y, unless tifffile stored a YXC array as pages of X by C.
    y = next(
        (
            axis
            for axis in reversed(range(len(shape) - 1))
            if shape[axis : axis + 2] == (planes.height, planes.width)
            and math.prod(shape[axis + 2 :]) == planes.samples
        ),
        None,
    )
    if y is None:
        raise ValueError(f"a TIFF series of shape {shape} is not an image")
    letters = series.axes
    count = {_RGB: 3, _YCBCR: 3, _CMYK: 4}.get(page.photometric, 1)
    kinds = tuple(map(int, page.extrasamples))
    axis = letters.find("S")
    if axis < 0 and count > 1 and planes.samples > 1:
        axis = len(shape) - 1
    if axis >= 0 and (shape[axis] < count or count == 1 and not any(kinds)):
        # Grey samples that are not alpha are channels.
        letters, axis = letters.replace("S", "B" if "C" in letters else "C"), -1
    if axis < 0:
        extent, layout, count, extra = shape, letters, 1, 0
    else:
        extent, layout = shape[:axis] + shape[axis + 1 :], letters[:axis] + letters[axis + 1 :]
        extra = shape[axis] - count
    header = Image(
        blank((*extent, count) if count > 1 else extent, planes.dtype),
        named_layout(layout + "S" * (count > 1)),
        alpha=blank((*extent, extra) if extra > 1 else extent, planes.dtype) if extra else None,
        native={"planar": 0 <= axis < y, "extrasamples": kinds[:extra]},
    )

    def samples(region: Region) -> np.ndarray:
        if axis >= 0:
            region = (*region[:axis], slice(0, shape[axis]), *region[axis:])
        numbers = np.arange(math.prod(shape[:y])).reshape(shape[:y])[region[:y]]
        values = planes.read(np.asarray(numbers), region[y], region[y + 1])
        values = values.reshape(*region_shape(region[: y + 2]), *shape[y + 2 :])[
            whole(region_shape(region[: y + 2])) + region[y + 2 :]
        ]
        return np.moveaxis(values, axis, -1) if axis >= 0 else values[..., None]

    return Source(header, samples, planes.overhead)


def _at_position(source: Source, axis: int, position: int) -> Source:
    old = source.header
    first: Any = (*[slice(None)] * axis, 0)
    layout, alpha = old.layout[:axis] + old.layout[axis + 1 :], None if old.alpha is None else old.alpha[first]

    def samples(region: Region) -> np.ndarray:
        return source.samples((*region[:axis], slice(position, position + 1), *region[axis:]))[first]

    return replace(source, header=replace(old, pixels=old.pixels[first], layout=layout, alpha=alpha), samples=samples)


def _black_as_zero(source: Source) -> Source:
    header = replace(source.header, native={**source.header.native, "white_is_zero": True})
    return replace(source, header=header, samples=lambda region: invert(source.samples(region), header))


def invert(samples: np.ndarray, header: Image) -> np.ndarray:
    """Swap black and white. Signed and float values have no white, and are measurements to be left alone."""
    if samples.dtype.kind not in "bu":
        return samples
    samples = samples.copy()
    samples[..., 0] ^= samples.dtype.type(full_scale(header))
    return samples


def _apply_palette(source: Source, colormap: np.ndarray, is_display_table: bool) -> Source:
    header = source.header
    if is_display_table:  # the indices are the measured intensities, and the table only tints them
        return replace(source, header=replace(header, native={**header.native, "colormap": colormap}))
    if header.alpha is not None or not header.layout.endswith("X"):
        raise ValueError("this TIFF has both a palette and extra samples; export it as RGB first")
    table = colormap.T
    if table.max() < 256:
        table = table.astype(np.uint8)
    elif not (table % 257).any() or not (table % 256).any():
        table = (table >> 8).astype(np.uint8)
    if (table == table[:, :1]).all():
        table, coloured = table[:, :1], replace(header, pixels=blank(header.extent, table.dtype), bits=None)
    else:
        coloured = replace(
            header, pixels=blank((*header.extent, 3), table.dtype), layout=header.layout + "S", bits=None
        )
    return replace(source, header=coloured, samples=lambda region: table.take(source.samples(region)[..., 0], axis=0))


@contextmanager
def _complaints_as_notes() -> Iterator[list[str]]:
    """tifffile logs what it cannot read, and carries on. Whether the pixels are all there is checked apart."""
    complaints: list[str] = []
    thread = threading.get_ident()

    def keep(record: logging.LogRecord) -> bool:
        if threading.get_ident() == thread:
            complaints.append(re.sub(r"<tifffile\.[^>]*> ?", "", record.getMessage()))
        return threading.get_ident() != thread

    logger = logging.getLogger("tifffile")
    logger.addFilter(keep)
    try:
        yield complaints
    finally:
        logger.removeFilter(keep)
    for complaint in complaints:
        warnings.warn(f"part of the TIFF metadata is unreadable: {complaint}", stacklevel=3)
