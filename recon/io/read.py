"""Open any supported file by its content."""

import math
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from recon.io import extra, mat, npy
from recon.io.formats import CAMERA_RAW, READ_ONLY, sniff
from recon.io.image import Image, Region, Source, check_series, colours, full_scale, spatial_shape, stored_bytes
from recon.io.limits import MAX_PIXELS, check_credible, check_pixels, gigabytes, memory
from recon.io.pictures import open_picture
from recon.io.png import open_png
from recon.io.table import read_table
from recon.io.tiff_read import open_tiff
from recon.io.zarr_store import open_zarr

_LARGEST_PSF = 10**9
_UNKNOWN = "not a PNG, JPEG, TIFF, BMP, WebP, .npy or Zarr image, nor " + ", ".join(extra.FORMATS)
_RINGING = 0.2  # of white, which JPEG may leave in the black around a stroke


def read_image(
    path: str | os.PathLike[str], *, layout: str | None = None, max_pixels: int = MAX_PIXELS, series: int | None = None
) -> Image:
    """Read a PNG, JPEG, TIFF, BMP, WebP, ``.npy`` or Zarr image, whatever its name ends in.

    The extra ``formats`` adds FITS, MRC, NIfTI, HEIC, AVIF, CZI, ND2 and LIF. ``series`` picks one of several separate
    images in a file, counted from 0; without it, the first is read with a warning.

    ``layout`` names the axes (see ``Image``) of a file that does not, or does so wrongly. An image of more than
    ``max_pixels`` pixels, or one that would not fit in memory, is refused before it is decoded.
    """
    source = open_image(Path(path), layout, max_pixels, series)
    needed, free = stored_bytes(source.header) + source.overhead, memory()[1]
    if needed > free:
        raise ValueError(
            f"{path}: reading it takes {gigabytes(needed)} of memory and {gigabytes(free)} is free; "
            "`recon denoise` and `recon deblur` restore a TIFF or Zarr image of any size in tiles"
        )
    return source.read()


def read_psf(path: str | os.PathLike[str]) -> np.ndarray:
    """Read a PSF, in float64 and not normalised, from a grey image, an ``.npy`` or ``.mat`` file, or a text table.

    Of a ``.mat`` file that holds several, ``kernels.mat:2`` is the second, and ``scene.mat:f`` is the variable ``f``.
    """
    first, *others = read_psfs(os.fspath(path))
    if others:
        raise ValueError(f"{path} holds {len(others) + 1} kernels: choose one by its number, as in {path}:1")
    return first


def read_psfs(text: str) -> list[np.ndarray]:
    """As ``read_psf``, but all the kernels of a ``.mat`` file."""
    name, choice = mat.split_choice(text)
    if mat.is_mat(path := Path(name)) and sniff(path) is None and path.is_file():
        with _blamed_on(path, "MATLAB"):
            kernels = mat.read_kernels(path, choice)
    else:
        kernels = [_read_plane(Path(text), "PSF")]
    for values in kernels:
        if not np.isfinite(values).all():
            raise ValueError(f"{text}: the PSF has NaN or infinite values")
        if abs(values.sum()) <= 1e-12 * np.abs(values).sum():
            raise ValueError(f"{text}: the PSF sums to zero, so it cannot be normalised")
    return kernels


def read_mask(path: str | os.PathLike[str]) -> np.ndarray:
    """Read a mask from the same kinds of file as a PSF. It is true where the file is not zero: the observed pixels.

    In a picture that is partly transparent, the transparent pixels are missing.
    """
    if (erased := _not_erased(Path(path))) is not None:
        return erased
    values = _read_plane(Path(path), "mask")
    levels = np.unique(values)
    if np.count_nonzero(levels) > 1:
        raise ValueError(
            f"{path}: a mask has zero for missing pixels and one other value for observed ones, but this has "
            f"{len(levels)} values from {levels[0]:g} to {levels[-1]:g}; threshold it, and save it without loss, "
            "or give painted damage to `recon inpaint` as --holes"
        )
    return values != 0


def _not_erased(path: Path) -> np.ndarray | None:
    """If the picture has transparent pixels: the others, less any that are black in a picture of two values."""
    if sniff(path) in (None, "NPY") or open_image(path, None, _LARGEST_PSF, 0).header.alpha is None:
        return None
    brightness, opacity = _painted(read_image(path, max_pixels=_LARGEST_PSF), path)
    if opacity.all() or not opacity.any():
        return None
    is_drawn = len(np.unique(brightness[opacity])) == 2
    return opacity & (brightness != 0) if is_drawn else opacity


def _painted(image: Image, path: Path) -> tuple[np.ndarray, np.ndarray]:
    """The brightest sample of each pixel, and whether the pixel shows."""
    shape = spatial_shape(image)
    if math.prod(image.extent) > math.prod(shape):
        raise ValueError(f"{path}: the file has the axes {image.layout}; save one plane or one z-stack")
    opacity = np.ones(shape, bool) if image.alpha is None else image.alpha.reshape(*shape, -1)[..., 0] > 0
    return image.pixels.reshape(*shape, -1).max(-1), opacity


def _is_lossy(path: Path, format: str | None) -> bool:
    return format in ("JPEG", "HEIC", "AVIF") or format == "WebP" and b"VP8L" not in path.read_bytes()[:4096]


def read_holes(path: Path) -> np.ndarray:
    """Where a file is painted: in any colour on black, or on a transparent layer. A soft brush's edge counts."""
    format = sniff(path)
    if format in (None, "NPY"):
        return _read_plane(path, "file of holes") != 0
    brightness, opacity = _painted(image := read_image(path), path)
    is_lit = brightness > (_RINGING * full_scale(image) if _is_lossy(path, format) else 0)
    is_layer = np.count_nonzero(~opacity) > np.count_nonzero(opacity & ~is_lit)  # its ground is more clear than black
    return opacity if is_layer else opacity & is_lit


def open_image(
    path: Path, layout: str | None = None, max_pixels: int = MAX_PIXELS, series: int | None = None
) -> Source:
    """Read the header only. Every error, now or when a region is read, names the file."""
    format = sniff(path)
    with _blamed_on(path, format):
        if path.suffix.lower() in CAMERA_RAW and format == "TIFF":
            raise ValueError("this is a camera raw file; develop it to a 16-bit TIFF first")
        if format is None:
            empty = path.is_file() and path.stat().st_size == 0
            raise ValueError("the file is empty" if empty else _UNKNOWN)
        if format in extra.FORMATS:
            source = extra.module_for(format).open_file(path, series or 0)
        elif format == "NPY":
            source = npy.open_npy(path, layout)
        elif format == "Zarr":
            source = open_zarr(path, layout)
        elif format == "TIFF":
            source = open_tiff(path, max_pixels, series or 0)
        else:
            source = open_png(path) if format == "PNG" else open_picture(path, format)
        check_series(series or 0, source.count)
        check_pixels(math.prod(source.header.extent), max_pixels)
        if format in READ_ONLY:
            check_credible(math.prod(source.header.extent), path.stat().st_size, max_pixels)
        if series is None and source.count > 1:
            warnings.warn(f"the file holds {source.count} separate images; only the first is read", stacklevel=2)
        if layout not in (None, source.header.layout):
            source = _renamed(source, layout)

    def samples(region: Region) -> np.ndarray:
        with _blamed_on(path, format):
            return source.samples(region)

    return replace(source, samples=samples)


def _renamed(source: Source, layout: str) -> Source:
    old = source.header
    if ("S" in layout) == ("S" in old.layout):
        return replace(source, header=replace(old, layout=layout))
    if old.alpha is not None:
        raise ValueError(f"the image has alpha, so its axes {old.layout} cannot become {layout}")
    header = replace(old, layout=layout)
    if "S" in layout:
        return replace(source, header=header, samples=lambda r: source.samples((*r, slice(0, colours(header))))[..., 0])
    return replace(source, header=header, samples=lambda r: source.samples(r[:-1])[..., r[-1], None])


@contextmanager
def _blamed_on(path: Path, format: str | None) -> Iterator[None]:
    """Decoders meet damage with almost any exception."""
    try:
        yield
    except (ImportError, MemoryError, PermissionError, Warning):
        raise
    except Exception as error:
        if type(error) is ValueError:
            raise ValueError(f"{path}: {error}") from error
        raise ValueError(f"{path}: the {format} file is truncated or damaged ({error})") from error


def _read_plane(path: Path, what: str) -> np.ndarray:
    format = sniff(path)
    if path.is_dir() and format is None:
        raise IsADirectoryError(f"{path}: the {what} must be a file, not a folder")
    if format in (None, "NPY"):
        with _blamed_on(path, format or "text"):
            values = read_table(path) if format is None else _read_array(path)
    else:
        image = read_image(path, max_pixels=_LARGEST_PSF)
        values = image.to_float()
        if image.alpha is not None and image.alpha.min() != image.alpha.max():
            raise ValueError(f"{path}: the {what} is partly transparent, which is ambiguous; flatten it onto black")
        if "S" in image.layout:
            if colours(image) == 4 or (values != values[..., :1]).any():
                raise ValueError(f"{path}: the {what} is in colour; save it as a grey image")
            values = values[..., 0]
        apart = tuple(axis for axis, letter in enumerate(image.axes) if letter == "B")
        if any(values.shape[axis] > 1 for axis in apart):
            raise ValueError(f"{path}: the {what} has the axes {image.layout}; save one plane or one z-stack")
        values = values.squeeze(apart)
    if not np.isfinite(values).all():
        raise ValueError(f"{path}: the {what} has NaN or infinite values")
    return values.astype(np.float64)


def _read_array(path: Path) -> np.ndarray:
    shape, dtype = npy.read_header(path)
    check_pixels(math.prod(shape), _LARGEST_PSF)
    if dtype.kind not in "buif" or 0 in shape:
        raise ValueError(f"expected real numbers, but found an array of {dtype} with shape {shape}")
    return np.load(path, allow_pickle=False)
