"""An image with its metadata, and a source that yields it by region."""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from recon.io.units import MICROMETRES

Region = tuple[slice, ...]  # one slice, with its start and stop given, for each axis but S
Window = list[list[slice]]  # for each axis, the runs of pixels that are put end to end


@dataclass(frozen=True, eq=False)
class Image:
    """The pixels of a file, upright and in the file's own type, with what is needed to write them back.

    ``layout`` has a letter for each axis of ``pixels``: T (time), Z (depth), C (separate channels), B (any other
    series), Y, X, and last S (the samples of a colour: 3 for RGB, 4 for CMYK). ``alpha`` has the same axes without S.
    ``bits`` is the depth when it is less than the type's, as 12 in ``uint16``. ``profile`` is an ICC profile.
    ``pixel_size`` maps "X", "Y" and "Z" to lengths in ``unit``. ``native`` holds what only one format understands.
    """

    pixels: np.ndarray = field(repr=False)
    layout: str
    alpha: np.ndarray | None = field(default=None, repr=False)
    bits: int | None = None
    profile: bytes | None = field(default=None, repr=False)
    pixel_size: Mapping[str, float] = field(default_factory=dict)
    unit: str | None = None
    native: Mapping[str, Any] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        shape, layout = self.pixels.shape, self.layout
        if self.pixels.dtype.kind not in "buif":
            raise ValueError(f"pixels must be real numbers, not {self.pixels.dtype}")
        if 0 in shape:
            raise ValueError(f"the image is empty: its shape is {shape}")
        if len(layout) != len(shape):
            raise ValueError(f"the axes {layout!r} do not fit the shape {shape}: give one letter for each axis")
        repeated = any(layout.count(letter) > 1 for letter in "TZCYXS")
        if set(layout) - set("TZCBYXS") or repeated or "YX" not in layout[-3:] or "S" in layout[:-1]:
            raise ValueError(
                f"cannot use the axes {layout!r}: take each of T, Z, C, B, Y, X and S once, end in YX and at most "
                "one more letter, and put S last"
            )
        if "S" in layout and shape[-1] not in (3, 4):
            raise ValueError(f"the colour axis S has 3 or 4 samples, not {shape[-1]}; separate channels are C")
        if self.alpha is not None and self.alpha.shape[: len(self.extent)] != self.extent:
            raise ValueError(f"alpha has shape {self.alpha.shape}, but the image has {self.extent}")

    @property
    def axes(self) -> str:
        """The layout in the letters of ``recon.denoise``: channels and time points apart, colours together."""
        return self.layout.translate(str.maketrans("TCS", "BBC"))

    @property
    def extent(self) -> tuple[int, ...]:
        """The shape without the colour axis."""
        return self.pixels.shape[:-1] if "S" in self.layout else self.pixels.shape

    def to_float(self) -> np.ndarray:
        """The pixels as floats: integers divided by the largest value of their depth, floats on their own scale."""
        dtype = self.pixels.dtype
        narrow = dtype.itemsize <= (4 if dtype.kind == "f" else 2)
        values: np.ndarray = self.pixels.astype(np.float32 if narrow else np.float64)
        values /= full_scale(self)
        return values

    def from_float(self, values: np.ndarray) -> "Image":
        """This image with new pixels, given on the scale of ``to_float``. Warns if any had to be clipped."""
        if np.shape(values) != self.pixels.shape:
            raise ValueError(f"the values have shape {np.shape(values)}, but the image has {self.pixels.shape}")
        pixels, clipped = quantise(np.asarray(values), self)
        warn_clipped(clipped, pixels.size)
        return replace(self, pixels=pixels)


@dataclass(frozen=True)
class Source:
    """An image that is read by region. ``header`` has its shape and metadata, and pixels that take no memory."""

    header: Image
    samples: Callable[[Region], np.ndarray]  # laid out as `join` returns them
    overhead: int = 0  # bytes that are decoded however small the region
    count: int = 1  # the separate images in its file, of which this is one

    @classmethod
    def of(cls, image: Image) -> "Source":
        return cls(image, lambda region: join(crop(image, region)))

    def read(self, region: Region | None = None) -> Image:
        return split(self.header, self.samples(whole(self.header.extent) if region is None else region))


def whole(shape: tuple[int, ...]) -> Region:
    return tuple(slice(0, size) for size in shape)


def region_shape(region: Region) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in region)


def scaled(region: Region, factors: tuple[int, ...]) -> Region:
    return tuple(slice(part.start * f, part.stop * f) for part, f in zip(region, factors, strict=True))


def gather(read: Callable[[Region], np.ndarray], window: Window, region: Region = ()) -> np.ndarray:
    """The runs of ``window``, read one by one and put together."""
    if len(region) == len(window):
        return read(region)
    return np.concatenate([gather(read, window, (*region, run)) for run in window[len(region)]], axis=len(region))


def spatial_axes(header: Image) -> tuple[int, ...]:
    """The axes that are restored together, in the order Z, Y, X. A stack of one slice is a plane."""
    deep = "Z" in header.layout and header.extent[header.layout.index("Z")] > 1
    return tuple(map(header.layout.index, "ZYX" if deep else "YX"))


def spatial_shape(header: Image) -> tuple[int, ...]:
    return tuple(header.extent[axis] for axis in spatial_axes(header))


def planes(header: Image) -> Iterator[Region]:
    """The planes or volumes that are restored apart: one for each channel and time point."""
    spatial = spatial_axes(header)
    for index in np.ndindex(*(1 if axis in spatial else size for axis, size in enumerate(header.extent))):
        yield tuple(
            slice(0, header.extent[axis]) if axis in spatial else slice(i, i + 1) for axis, i in enumerate(index)
        )


def blank(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """A stand-in for pixels that have not been read."""
    if math.prod(shape) >= 2**59:
        raise ValueError(f"the header claims the impossible shape {shape}; the file is damaged")
    return np.broadcast_to(np.zeros((), np.dtype(dtype).newbyteorder("=")), shape)


def crop(image: Image, region: Region) -> Image:
    return replace(image, pixels=image.pixels[region], alpha=None if image.alpha is None else image.alpha[region])


def colours(image: Image) -> int:
    return image.pixels.shape[-1] if "S" in image.layout else 1


def extras(image: Image) -> int:
    """The number of alpha samples. Only TIFF has more than one, which then make a last axis of ``alpha``."""
    return 0 if image.alpha is None else math.prod(image.alpha.shape[len(image.extent) :])


def stored_bytes(image: Image) -> int:
    return math.prod(image.extent) * (colours(image) + extras(image)) * image.pixels.itemsize


def join(image: Image) -> np.ndarray:
    """Colours and alpha on one last axis, which is there even for plain grey."""
    pixels = image.pixels if "S" in image.layout else image.pixels[..., None]
    if image.alpha is None:
        return pixels
    return np.concatenate([pixels, image.alpha.reshape(*image.extent, -1)], axis=-1)


def split(header: Image, samples: np.ndarray) -> Image:
    """The inverse of ``join``."""
    count = colours(header)
    samples = samples.astype(header.pixels.dtype, copy=False)
    alpha = None if header.alpha is None else samples[..., count:] if extras(header) > 1 else samples[..., count]
    return replace(header, pixels=samples[..., :count] if "S" in header.layout else samples[..., 0], alpha=alpha)


def depth(image: Image) -> int:
    return 1 if image.pixels.dtype.kind == "b" else image.bits or 8 * image.pixels.itemsize


def full_scale(image: Image) -> int:
    """The stored value that stands for 1."""
    kind = image.pixels.dtype.kind
    return 1 if kind == "f" else 2 ** (depth(image) - (kind == "i")) - 1


def quantise(values: np.ndarray, like: Image) -> tuple[np.ndarray, int]:
    """``values`` in the type and depth of ``like``, and how many of them did not fit."""
    if not np.isfinite(values).all():
        raise ValueError("the image has NaN or infinite values, which are not a picture")
    dtype = like.pixels.dtype
    if dtype.kind == "f":
        high = float(np.finfo(dtype).max)
        low = -high
        if values.dtype.itemsize <= dtype.itemsize:
            return values.astype(dtype, copy=False), 0
    else:
        top = full_scale(like)
        values = np.rint(np.multiply(values, float(top), dtype=np.float32 if dtype.itemsize <= 2 else np.float64))
        low = -top - 1 if dtype.kind == "i" else 0
        high = top if top < 2**53 else float(np.nextafter(float(top), 0))
    clipped = int(np.count_nonzero(values < low) + np.count_nonzero(values > high))
    return np.clip(values, low, high).astype(dtype), clipped


def warn_clipped(clipped: int, total: int) -> None:
    if clipped:
        warnings.warn(
            f"{clipped} of {total} values lay outside the range of the output's type and were clipped; "
            "a float TIFF would keep them",
            stacklevel=3,
        )


def pixel_size_in(image: Image, unit: str) -> dict[str, float]:
    """The pixel size in another unit of length; empty if the image's own unit is not known."""
    if image.unit not in MICROMETRES:
        return {}
    return {axis: size * (MICROMETRES[image.unit] / MICROMETRES[unit]) for axis, size in image.pixel_size.items()}


def guess_layout(shape: tuple[int, ...]) -> str:
    """The axes of an array that does not name them."""
    if len(shape) == 2:
        return "YX"
    if len(shape) == 3 and shape[-1] not in (2, 4):
        return {1: "YXC", 3: "YXS"}.get(shape[-1], "ZYX")
    if len(shape) < 2:
        raise ValueError(f"an array of shape {shape} is not an image")
    raise ValueError(
        f"an array of shape {shape} does not say what its axes are; name them with --axes (layout= in Python), "
        "as in TZYX, CZYX or YXC"
    )


def named_layout(letters: str) -> str:
    """A file's axis letters as a layout. A single unnamed axis of pages is depth, as in ImageJ."""
    unnamed = [letter for letter in letters if letter in "QI"]
    if len(unnamed) == 1 and "Z" not in letters:
        letters = letters.replace(unnamed[0], "Z")
    return "".join(letter if letter in "TZCYXS" else "B" for letter in letters)


def not_finite(count: int, cure: str = "", place: str = "") -> ValueError:
    """The error for an image that has so many NaN or infinite values, in all or in one ``place``."""
    cure = cure or "leave them out with mask=np.isfinite(y) or --mask nan, or fill them in with recon.inpaint"
    return ValueError(f"the image has {count} NaN or infinite pixel(s){place and ' in ' + place}: {cure}")


def check_finite(values: np.ndarray, cure: str = "", place: str = "") -> None:
    if count := values.size - int(np.count_nonzero(np.isfinite(values))):
        raise not_finite(count, cure, place)


def check_series(series: int, count: int) -> int:
    """``series``, if a file of ``count`` separate images has it."""
    if not 0 <= series < count:
        raise ValueError(f"there is no series {series}: the file holds {count}, counted from 0")
    return series
