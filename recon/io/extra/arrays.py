"""What the formats share: sources of plain arrays, and a microscope's facts in OME's words."""

import gzip
import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import DTypeLike

from recon.io.image import Image, Region, Source, blank, stored_bytes


def by_region(header: Image, read: Callable[[Region], Any], count: int = 1) -> Source:
    """``read`` gives a region with the axes of the header's pixels, and any alpha as one more sample."""

    def samples(region: Region) -> np.ndarray:
        values = np.array(read(region), header.pixels.dtype)
        return values if values.ndim > len(region) else values[..., None]

    return Source(header, samples, count=count)


def at_once(header: Image, decode: Callable[[], np.ndarray], count: int = 1) -> Source:
    """For a library that decodes only the whole image. It does so when the first pixel is asked for."""

    @cache
    def whole() -> np.ndarray:
        if (values := decode()).shape[: len(header.extent)] != header.extent:
            raise ValueError(
                f"the file is damaged: its header states {header.extent}, and its data have {values.shape}"
            )
        return values

    return Source(header, by_region(header, lambda region: whole()[region]).samples, 2 * stored_bytes(header), count)


def unzipped(path: Path) -> IO[bytes]:
    """The file's content, whether it is gzipped or not."""
    with path.open("rb") as file:
        is_zipped = file.read(2) == b"\x1f\x8b"
    return gzip.open(path) if is_zipped else path.open("rb")  # type: ignore[return-value]


def plain_size(path: Path) -> int:
    """The bytes of that content. A gzipped file is read to its end, where its checksum is."""
    with unzipped(path) as file:
        return file.seek(0, os.SEEK_END)


def measurements(shape: Sequence[int], stored: DTypeLike) -> np.ndarray:
    """Blank floats that hold any ``stored`` value. Such formats have no white, so their values keep their scale."""
    if np.dtype(stored).kind not in "buif":
        raise ValueError(f"the file holds {np.dtype(stored)} values, and not real numbers")
    return blank(tuple(shape), np.result_type(stored, np.float32))


def storable(pixels: np.ndarray) -> np.ndarray:
    """FITS and NIfTI have neither booleans nor half floats."""
    return pixels.astype({"bool": "u1", "float16": "f4"}.get(pixels.dtype.name, pixels.dtype), copy=False)


def in_order(image: Image, layout: str, format: str) -> np.ndarray:
    """The pixels with the axes of ``layout`` that the image has. Any one other axis may take the place of the first."""
    own = [letter for letter, size in zip(image.layout, image.pixels.shape, strict=True) if size > 1 or letter in "YX"]
    if sum(letter not in layout[1:] for letter in own) > 1:
        raise ValueError(f"{format} cannot hold the axes {image.layout}; write a .tif file")
    pixels = image.pixels.squeeze(tuple(i for i, letter in enumerate(image.layout) if letter not in own))
    return pixels.transpose(np.argsort([layout.find(letter) for letter in own]))


@dataclass
class Microscope:
    """Lengths are in µm, wavelengths in nm and colours RRGGBB. Each list has an entry, or None, for each channel."""

    voxel: Mapping[str, float | None] = field(default_factory=dict)
    na: float | None = None
    index: float | None = None
    pinhole: float | None = None
    time_step: float | None = None
    #: Of the detector, if that has fewer than the type.
    bits: int | None = None
    names: Sequence[str | None] = ()
    colours: Sequence[str | None] = ()
    emission: Sequence[float | None] = ()
    excitation: Sequence[float | None] = ()
    modes: Sequence[str | None] = ()

    def header(self, sizes: Mapping[str, int], dtype: DTypeLike) -> Image:
        """``sizes`` has the length of each axis by its letter. Those that recon has no letter for become B."""
        layout = "".join(letter if letter in tuple("TCZYXS") else "B" for letter in sizes)
        colours = [tint and int.from_bytes(bytes.fromhex(f"{tint}FF"), signed=True) for tint in self.colours]
        channels: dict[str, Sequence[Any]] = {"Name": self.names, "Color": colours, "AcquisitionMode": self.modes}
        channels |= {"EmissionWavelength": self.emission, "ExcitationWavelength": self.excitation}
        count = sizes.get("C", 1)
        ome: dict[str, Any] = {"Channel": {k: list(v) for k, v in channels.items() if any(v) and len(v) == count}}
        ome |= {"TimeIncrement": self.time_step, "TimeIncrementUnit": "s"} if self.time_step else {}
        optics = {key: value for key in ("na", "index", "pinhole") if (value := getattr(self, key)) and value > 0}
        size = {axis: abs(step) for axis, step in self.voxel.items() if step and axis in layout}
        pixels, native = blank(tuple(sizes.values()), dtype), dict[str, Any](ome=ome, optics=optics)
        bits = self.bits if pixels.dtype.kind == "u" and 0 < (self.bits or 0) < 8 * pixels.itemsize else None
        if bits:
            ome["SignificantBits"], native["unpacked"] = bits, True
        return Image(pixels, layout, bits=bits, pixel_size=size, unit="µm" if size else None, native=native)


def number(text: str | None) -> float | None:
    try:
        return float(text or "")
    except ValueError:
        return None
