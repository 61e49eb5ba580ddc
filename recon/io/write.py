"""Write an image in the format that its name asks for, and say what that format cannot hold."""

import os
import warnings
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from recon.io import extra
from recon.io.acquisition import channel_colours, channel_names, stated_step, time_step
from recon.io.atomic import atomic_path
from recon.io.formats import format_for, sniff
from recon.io.image import Image, Source, blank, colours, depth, extras, full_scale, guess_layout
from recon.io.npy import write_npy
from recon.io.pictures import cmyk_to_rgb, dots_per_inch, write_picture
from recon.io.png import png_density, write_png
from recon.io.tiff_metadata import holds_size
from recon.io.tiff_tags import lost_tags
from recon.io.tiff_write import tiff_kind, write_tiff
from recon.io.units import MICROMETRES
from recon.io.zarr_store import is_ome, require_zarr, was_ome, write_zarr

_PREMULTIPLIED = 1
_WITH_HEADERS = ("FITS", "MRC", "NIfTI")


class _Flat(NamedTuple):
    """What a format of one plane can hold."""

    depths: tuple[int, ...]
    side: int
    alpha: bool
    profile: bool


FLAT = {
    "PNG": _Flat((1, 2, 4, 8, 16), 1_000_000, alpha=True, profile=True),
    "JPEG": _Flat((8,), 65500, alpha=False, profile=True),
    "BMP": _Flat((1, 8), 2**31 - 1, alpha=False, profile=False),
    "WebP": _Flat((8,), 16383, alpha=True, profile=True),
}
#: These are written from the whole image in memory.
AT_ONCE = {*FLAT, *_WITH_HEADERS}


def write_image(path: str | os.PathLike[str], image: Image | ArrayLike, *, overwrite: bool = False) -> None:
    """Write an ``Image`` or an array atomically, in the format of the suffix of ``path``.

    Whatever the format cannot hold, and any clipping, is reported by ``warnings.warn``. Floats go into an integer
    format with 0 as black and 1 as white. An existing file is replaced only if ``overwrite`` is true.
    """
    path = Path(path)
    if not isinstance(image, Image):
        pixels = np.asarray(image)
        image = Image(pixels, guess_layout(pixels.shape))
    if not image.pixels.dtype.isnative:
        image = replace(image, pixels=image.pixels.astype(image.pixels.dtype.newbyteorder("=")))
    if image.alpha is not None and image.alpha.dtype != image.pixels.dtype:
        raise ValueError(f"alpha is {image.alpha.dtype} but the pixels are {image.pixels.dtype}; give both one type")
    if os.path.lexists(path) and not overwrite:
        raise FileExistsError(f"{path} already exists; pass overwrite=True to replace it")
    format = format_for(path)
    check_format(path, image, format)
    write_source(path, Source.of(image), format, overwrite)


def check_format(path: Path, header: Image, format: str) -> None:
    """Refuse, from the header alone, an output that cannot be written at all."""
    if path.is_dir() and (format != "Zarr" or sniff(path) is None):
        raise IsADirectoryError(f"{path} is a folder, and will not be replaced by an image")
    if format == "Zarr":
        require_zarr()
    if format in extra.FORMATS:
        getattr(extra.module_for(format), "check", lambda header: None)(header)
    if format not in FLAT:
        return
    height, width = _plane(header)
    if height * width != np.prod(header.extent):
        raise ValueError(f"{format} holds one plane, but the image has the axes {header.layout}; write a .tif file")
    if max(height, width) > FLAT[format].side:
        raise ValueError(f"{format} holds at most {FLAT[format].side} pixels a side; write a .tif file")


def write_source(path: Path, source: Source, format: str, overwrite: bool) -> None:
    """TIFF, ``.npy`` and Zarr are written by region; the other formats need the whole image in memory."""
    with atomic_path(path, overwrite=overwrite) as partial:
        if format in FLAT:
            image = _flatten(source.read(), format)
            write_png(partial, image) if format == "PNG" else write_picture(partial, image, format)
        elif format == "TIFF":
            write_tiff(partial, [source], path.name)
        elif format in extra.FORMATS:
            extra.module_for(format).write(partial, source.read(), path.name)
        elif format == "NPY":
            write_npy(partial, source)
        else:
            write_zarr(partial, source, path.name)
    if lost := _lost(source.header, format, path.name):
        warnings.warn(f"this {format} file cannot hold the image's {', '.join(lost)}", stacklevel=3)
    if format == "TIFF" and ".ome." in path.name.lower() and tiff_kind(source.header, path.name) != "ome":
        warnings.warn("OME-TIFF cannot hold this image's axes or type, so it is a plain TIFF", stacklevel=3)
    if others := source.header.native.get("zarr", {}).get("others"):
        warnings.warn(f"the input's {', '.join(others)} is not copied to the output", stacklevel=3)


def _plane(image: Image) -> tuple[int, int]:
    y = image.layout.index("Y")
    return image.extent[y], image.extent[y + 1]


def _lost(header: Image, format: str, name: str) -> list[str]:
    kind = tiff_kind(header, name) if format == "TIFF" else None
    ome = kind == "ome" or format == "Zarr" and is_ome(header, name)
    same_kind = kind in header.native or format == "Zarr" and was_ome(header)
    if format in FLAT:
        size = png_density(header) if format == "PNG" else dots_per_inch(header, format)
        held = {"alpha": extras(header) <= FLAT[format].alpha, "colour profile": FLAT[format].profile}
        held |= {"pixel size": bool(size), "display colours": False}
    elif kind is not None:
        held = {"pixel size": holds_size(header, kind)}
    elif format in extra.FORMATS:
        held = dict.fromkeys(("alpha", "bit depth", "colour profile", "display colours"), False)
        held["pixel size"] = format != "FITS" and (header.unit in MICROMETRES or format == "NIfTI")
    else:
        measured = ome and (same_kind or header.unit is None or header.unit in MICROMETRES)
        held = {"colour profile": False, "pixel size": measured, "display colours": False, "bit depth": False}
        held["axis names"] = format == "Zarr" or header.layout in ("YX", "YXS", "ZYX") and header.alpha is None
    held["time step"] = same_kind or ome and time_step(header) is not None
    held["channel names"] = held["channel colours"] = same_kind or ome
    held["slice labels"] = held["regions of interest"] = kind == "imagej"
    held["wavelengths"] = kind == "ome"
    held |= {f"{other} header": format == other for other in _WITH_HEADERS}
    imagej, channels = header.native.get("imagej", {}), header.native.get("ome", {}).get("Channel", {})
    present = {
        "alpha": header.alpha is not None,
        "axis names": True,
        "bit depth": header.bits is not None,
        "colour profile": bool(header.profile),
        "display colours": "colormap" in header.native,
        "pixel size": bool(header.pixel_size),
        "time step": stated_step(header) is not None,
        "channel names": bool(channel_names(header)),
        "channel colours": bool(channel_colours(header)),
        "wavelengths": any(key.endswith("Wavelength") for key in channels),
        "slice labels": "Labels" in imagej and not channel_names(header),
        "regions of interest": "ROI" in imagej or "Overlays" in imagej,
    } | {f"{other} header": other.lower() in header.native for other in _WITH_HEADERS}
    lost = [feature for feature, has in present.items() if has and not held.get(feature, True)]
    return lost + lost_tags(header, format == "TIFF")


def _flatten(image: Image, format: str) -> Image:
    """``image`` in the axes, colours and depth that ``format`` has."""
    plane, limits = _plane(image), FLAT[format]
    alpha = None if image.alpha is None or not limits.alpha else image.alpha.reshape(*plane, -1)[..., 0]
    colour = "S" in image.layout
    pixels = image.pixels.reshape((*plane, -1) if colour else plane)
    image = replace(image, pixels=pixels, layout="YXS" if colour else "YX", alpha=alpha)

    to_rgb = colours(image) == 4 and format != "JPEG"
    depths = [bits for bits in limits.depths if bits >= 8 or not colour and alpha is None]
    bits = 8 if to_rgb else next((bits for bits in depths if bits >= depth(image)), depths[-1])
    kind = image.pixels.dtype.kind
    premultiplied = alpha is not None and image.native.get("extrasamples", ())[:1] == (_PREMULTIPLIED,)
    is_widened_photograph = bits > depth(image) > 8 and "exif" in image.native  # whose values are shares of white
    if bits != depth(image) and not is_widened_photograph or kind in "if":
        old = {"f": "float", "i": "signed"}.get(kind, "unsigned")
        warnings.warn(
            f"{format} cannot hold {depth(image)}-bit {old} values, so they were scaled to {bits} bits; "
            "a .tif file would keep them",
            stacklevel=4,
        )
    if bits != depth(image) or kind in "if" or premultiplied:
        like = replace(image, pixels=blank(pixels.shape, np.uint16 if bits > 8 else np.uint8), bits=bits)
        values = image.to_float()
        if alpha is not None:
            opacity = np.clip(alpha / full_scale(image), 0, 1)
            like = replace(like, alpha=np.rint(opacity * full_scale(like)).astype(like.pixels.dtype))
            if premultiplied:
                values /= np.where(opacity > 0, opacity, 1).reshape((*plane, 1) if colour else plane)
        image = like.from_float(values)
    if format == "WebP" and not colour:
        warnings.warn("WebP cannot hold grey, so it was stored as RGB, with no colour profile", stacklevel=4)
        image = replace(image, profile=None)
    if to_rgb:
        warnings.warn(f"{format} cannot hold CMYK, so it was converted to RGB; a .tif file would keep it", stacklevel=4)
        image = replace(image, pixels=cmyk_to_rgb(image), profile=None)
    return image
