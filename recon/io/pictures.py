"""JPEG, BMP and WebP, through Pillow."""

import io
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import IO, Any

import numpy as np

from recon.io.image import Image, Source, blank, colours, depth, extras, join, pixel_size_in, stored_bytes
from recon.io.orientation import TAG, upright

_JPEG_QUALITY = 95
_JPEG_END = b"\xff\xd9"
_DENSITY_LIMITS = {"JPEG": 2**16, "BMP": 2**31 * 0.0254}  # in dots per inch


def open_picture(path: Path, format: str) -> Source:
    with _open(path, format) as picture:
        if getattr(picture, "is_animated", False):
            raise ValueError("this is an animation; save its frames as separate files or as a TIFF stack")
        mode = {"P": "RGB", "1": "L"}.get(picture.mode, picture.mode)
        mode = "L" if picture.mode == "P" and has_only_greys(picture.getpalette()) else mode
        shape, info, bilevel = (picture.height, picture.width), picture.info, picture.mode == "1"
    orientation, exif = read_exif(info.get("exif"))
    dpi = [float(value) for value in info.get("dpi", ())]
    header = Image(
        blank(shape if mode == "L" else (*shape, 4 if mode == "CMYK" else 3), np.uint8),
        "YX" if mode == "L" else "YXS",
        alpha=blank(shape, np.uint8) if mode == "RGBA" else None,
        bits=1 if bilevel else None,
        profile=info.get("icc_profile") or None,
        native={"exif": exif},
    )
    if dpi and all(value > 0 for value in dpi):
        header = replace(header, pixel_size={"X": 1 / dpi[0], "Y": 1 / dpi[1]}, unit="inch")

    @cache
    def decode() -> np.ndarray:
        with _open(path, format) as picture:
            samples = np.array(picture if picture.mode == mode else picture.convert(mode)).reshape(*shape, -1)
        if format == "JPEG" and np.isin(samples[-1, -1], (127, 128)).all():
            _check_jpeg_is_complete(path.read_bytes())
        return samples >> 7 if bilevel else samples

    # Pillow's own copy has up to four bytes a pixel.
    return upright(Source(header, lambda region: decode()[region], 3 * stored_bytes(header)), orientation)


def has_only_greys(palette: Sequence[int]) -> bool:
    """``palette`` has red, green and blue in turn."""
    return palette[0::3] == palette[1::3] == palette[2::3]


def write_picture(path: Path, image: Image, format: str) -> None:
    options: dict[str, dict[str, Any]] = {
        "JPEG": {"quality": _JPEG_QUALITY, "subsampling": 0},
        "WebP": {"lossless": True, "exact": True},
        "BMP": {"dpi": (0, 0)},
    }
    given = {"icc_profile": image.profile, "exif": image.native.get("exif"), "dpi": dots_per_inch(image, format)}
    _to_pillow(image).save(path, format, **options[format] | {name: value for name, value in given.items() if value})


def dots_per_inch(image: Image, format: str) -> tuple[float, float] | None:
    """The pixel density along X and Y, or None if ``format`` cannot hold it."""
    size = pixel_size_in(image, "inch")
    if "X" in size and "Y" in size and all(1 <= 1 / size[axis] < _DENSITY_LIMITS.get(format, 0) for axis in "XY"):
        return 1 / size["X"], 1 / size["Y"]
    return None


def read_exif(data: bytes | None) -> tuple[int | None, bytes | None]:
    """The orientation in an EXIF block, and the block as it should be once the image is upright."""
    if not data:
        return None, None
    from PIL.Image import Exif

    exif = Exif()
    try:
        exif.load(data)
    except (SyntaxError, ValueError, OSError):  # viewers too show such a file as it is stored
        return None, None
    orientation = exif.get(TAG)
    if orientation in (None, 1):
        return None, b"Exif\0\0" + data.removeprefix(b"Exif\0\0")
    exif[TAG] = 1
    try:
        return orientation, exif.tobytes()
    except Exception:  # cameras write tags that Pillow reads but cannot write back
        return orientation, None


def cmyk_to_rgb(image: Image) -> np.ndarray:
    """8-bit CMYK as sRGB, by its profile if it has one."""
    from PIL import ImageCms

    picture = _to_pillow(replace(image, alpha=None))
    if image.profile:
        try:
            srgb = ImageCms.createProfile("sRGB")
            return np.array(ImageCms.profileToProfile(picture, io.BytesIO(image.profile), srgb, outputMode="RGB"))
        except ImageCms.PyCMSError as error:
            raise ValueError(f"the CMYK profile is unusable ({error}); write TIFF or JPEG, which keep CMYK") from None
    return np.array(picture.convert("RGB"))


def _open(file: Path | IO[bytes], format: str) -> Any:
    """Unlike ``PIL.Image.open``, this applies no pixel limit of its own."""
    from PIL import BmpImagePlugin, JpegImagePlugin, WebPImagePlugin

    readers: dict[str, Any] = {
        "JPEG": JpegImagePlugin.JpegImageFile,
        "BMP": BmpImagePlugin.BmpImageFile,
        "WebP": WebPImagePlugin.WebPImageFile,
    }
    return readers[format](file)


def _to_pillow(image: Image) -> Any:
    import PIL.Image

    if depth(image) == 1:
        return PIL.Image.fromarray(image.pixels.astype(bool))
    mode = {1: "L", 3: "RGB", 4: "CMYK"}[colours(image)] + "A" * extras(image)
    return PIL.Image.frombytes(mode, (image.extent[1], image.extent[0]), join(image).tobytes())


def _check_jpeg_is_complete(data: bytes) -> None:
    """libjpeg paints mid-grey what is missing before the end marker. Only then do more bytes change the picture."""
    end = data.rfind(_JPEG_END)
    if end < 0:
        return
    previews = []
    for filler in (b"", bytes(range(1, 255))):
        with _open(io.BytesIO(data[:end] + filler + _JPEG_END), "JPEG") as picture:
            previews.append(picture.tobytes())
    if previews[0] != previews[1]:
        raise ValueError("the file is truncated: its pixel data stops before the last row")
