"""PNG through libpng, since Pillow reduces 16-bit colour to 8 bits. Only the metadata chunks are handled here."""

import logging
import struct
import zlib
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import numpy as np

from recon.io.image import Image, Source, blank, depth, join, pixel_size_in, stored_bytes
from recon.io.orientation import upright
from recon.io.pictures import has_only_greys, read_exif

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_COLOUR_SPACE = (b"gAMA", b"cHRM", b"sRGB", b"cICP")
_COLOUR, _PALETTE, _ALPHA = 2, 3, 4
_BEST_DEFLATE = 1032  # no deflate stream expands by more
_LARGEST_PROFILE = 1 << 26


def open_png(path: Path) -> Source:
    chunks = dict(_metadata(path))
    if b"acTL" in chunks:
        raise ValueError("this is an animated PNG; save its frames as separate files or as a TIFF stack")
    width, height, bits, kind = struct.unpack(">IIBB", chunks[b"IHDR"][:10])
    dtype = np.uint16 if bits == 16 else np.uint8
    has_alpha = kind & _ALPHA or b"tRNS" in chunks
    # libpng stretches every depth below 8 to 8 bits. Only plain grey can go back.
    packed = bits < 8 and kind != _PALETTE and not has_alpha
    across, down, metric = struct.unpack(">IIB", chunks.get(b"pHYs", bytes(9)))
    orientation, exif = read_exif(chunks.get(b"eXIf"))
    profile = None
    if b"iCCP" in chunks:
        profile = zlib.decompressobj().decompress(chunks[b"iCCP"].partition(b"\0")[2][1:], _LARGEST_PROFILE)
    is_grey_palette = kind == _PALETTE and not profile and has_only_greys(chunks.get(b"PLTE", b""))
    is_colour = kind & _COLOUR and not is_grey_palette
    header = Image(
        blank((height, width, 3) if is_colour else (height, width), dtype),
        "YXS" if is_colour else "YX",
        alpha=blank((height, width), dtype) if has_alpha else None,
        bits=bits if packed else None,
        profile=profile,
        pixel_size={"X": 1 / across, "Y": 1 / down} if across and down else {},
        unit="m" if metric else None,
        native={"exif": exif, "png": {name: chunks[name] for name in _COLOUR_SPACE if name in chunks}},
    )

    @cache
    def decode() -> np.ndarray:
        import imagecodecs

        data = path.read_bytes()
        if width * height * bits // 8 > _BEST_DEFLATE * len(data):
            raise ValueError(f"the file is truncated: it is too short for {width}×{height} pixels")
        logging.getLogger("imagecodecs").addFilter(_is_about_the_file)
        samples = imagecodecs.png_decode(data).reshape(height, width, -1)
        samples = samples[..., 2:] if is_grey_palette else samples
        return samples >> (8 - bits) if packed else samples

    return upright(Source(header, lambda region: decode()[region], stored_bytes(header)), orientation)


def write_png(path: Path, image: Image) -> None:
    import imagecodecs

    samples, bits = join(image), depth(image)
    height, width, count = samples.shape
    if bits < 8:
        # Packed rows are filtered exactly as 8-bit grey rows are, so only the header has to differ.
        planes = np.unpackbits(samples.astype(np.uint8), axis=-1)[..., -bits:]
        samples = np.packbits(planes.reshape(height, -1), axis=-1)[..., None]
    data = imagecodecs.png_encode(np.ascontiguousarray(samples if count > 1 else samples[..., 0]))
    end_of_header = len(_SIGNATURE) + 25
    chunks = {b"IHDR": struct.pack(">IIB", width, height, bits) + data[end_of_header - 8 : end_of_header - 4]}
    chunks |= image.native.get("png", {})
    if image.profile:
        chunks.pop(b"sRGB", None)
        chunks[b"iCCP"] = b"ICC profile\0\0" + zlib.compress(image.profile)
    if density := png_density(image):
        chunks[b"pHYs"] = struct.pack(">IIB", *density, image.unit is not None)
    if exif := image.native.get("exif"):
        chunks[b"eXIf"] = exif.removeprefix(b"Exif\0\0")
    with path.open("wb") as file:
        file.write(_SIGNATURE)
        for name, body in chunks.items():
            file.write(struct.pack(">I", len(body)) + name + body + struct.pack(">I", zlib.crc32(name + body)))
        file.write(memoryview(data)[end_of_header:])


def png_density(image: Image) -> tuple[int, int] | None:
    """Pixels in a metre along X and Y, or their ratio if there is no unit; None if PNG cannot hold it."""
    size = image.pixel_size if image.unit is None else pixel_size_in(image, "m")
    if "X" not in size or "Y" not in size:
        return None
    across, down = round(1 / size["X"]), round(1 / size["Y"])
    return (across, down) if min(across, down) > 0 and max(across, down) < 2**31 else None


def _metadata(path: Path) -> Iterator[tuple[bytes, bytes]]:
    """Each chunk but the pixel data."""
    size = path.stat().st_size
    with path.open("rb") as file:
        file.seek(len(_SIGNATURE))
        while True:
            length, name = struct.unpack(">I4s", file.read(8).ljust(8))
            if file.tell() + length + 4 > size:
                raise ValueError("the file is truncated: it stops before its last chunk")
            if name == b"IEND":
                return
            if name == b"IDAT":
                file.seek(length + 4, 1)
            else:
                yield name, file.read(length + 4)[:-4]


def _is_about_the_file(record: logging.LogRecord) -> bool:
    """libpng logs a remark on how it was called for every interlaced file, which it decodes correctly."""
    return "Interlace handling" not in record.getMessage()
