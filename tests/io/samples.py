"""Files made without recon.io, to read back with it."""

import struct
import zlib

import numpy as np
import PIL.ImageCms
import tifffile

PROFILE = PIL.ImageCms.ImageCmsProfile(PIL.ImageCms.createProfile("sRGB")).tobytes()
_ADAM7 = [(0, 0, 8, 8), (0, 4, 8, 8), (4, 0, 8, 4), (0, 2, 4, 4), (2, 0, 4, 2), (0, 1, 2, 2), (1, 0, 2, 1)]


def noise(shape, dtype="uint8", bits=None):
    rng, dtype = np.random.default_rng(0), np.dtype(dtype)
    if dtype.kind == "f":
        return (100 * rng.standard_normal(shape)).astype(dtype)
    high = 2**bits - 1 if bits else np.iinfo(dtype).max
    return rng.integers(np.iinfo(dtype).min, high, shape, dtype, endpoint=True)


def png_bytes(samples, bits, kind, interlaced=False, size=None, chunks=()):
    """A PNG straight from the specification, unfiltered."""

    def row_bytes(row):
        text = "".join(f"{value:0{bits}b}" for value in row.ravel())
        text += "0" * (-len(text) % 8)
        return b"\0" + int(text, 2).to_bytes(len(text) // 8)

    passes = [samples[y::dy, x::dx] for y, x, dy, dx in _ADAM7] if interlaced else [samples]
    data = b"".join(row_bytes(row) for part in passes if part.size for row in part)
    header = struct.pack(">IIBBBBB", *(size or samples.shape[1::-1]), bits, kind, 0, 0, interlaced)
    parts = [(b"IHDR", header), *chunks, (b"IDAT", zlib.compress(data)), (b"IEND", b"")]
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(body)) + name + body + struct.pack(">I", zlib.crc32(name + body)) for name, body in parts
    )


def write_lying_tiff(path, side, **options):
    tifffile.imwrite(path, noise((16, 16)), metadata=None, **options)
    with tifffile.TiffFile(path, mode="r+") as file:
        for name in ("ImageWidth", "ImageLength"):
            file.pages[0].tags[name].overwrite(side, dtype="I")
