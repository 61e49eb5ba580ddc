"""The bridge from a file's pixels to a task: one plane or volume at a time."""

import math
import os
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

import recon
from recon.app.startup import load_solver
from recon.io.formats import SUFFIXES
from recon.io.image import Image, Region, colours, full_scale, join, quantise
from recon.io.read import read_psf

if TYPE_CHECKING:
    from recon.priors.base import Footprint

Report = Callable[[float, str], None]  # takes the share that is done, and a few words

_FLOATS_FOR_BLUR = 20  # in memory at the peak, for each value of the image, beside the prior's


@dataclass(frozen=True)
class Model:
    """Denoising if ``psf`` is None, else deblurring. ``options`` are the task's keywords."""

    psf: np.ndarray | str | None
    options: Mapping[str, Any]

    @property
    def footprints(self) -> list["Footprint"]:
        load_solver()
        return [part.footprint for part in recon.priors.choose_prior(self.options.get("prior", "auto")).parts]

    def fitted(self, header: Image) -> "Model":
        """This model with a PSF array and a spacing that suit the image."""
        letters = "".join(header.layout[axis] for axis in spatial_axes(header))
        options, psf = dict(self.options), self.psf
        for name in ("sigma", "gain", "background"):
            if options.get(name, 0) >= 1 and (top := full_scale(header)) > 1:
                raise ValueError(
                    f"--{name} is on the scale 0 to 1 for an integer file; for {options[name]:g} of its {top} levels, "
                    f"write {options[name] / top:.4g}"
                )
        if len(options.get("spacing", letters)) != len(letters):
            raise ValueError(f"--spacing needs one value for each of the image's axes {letters}")
        spacing = options.get("spacing") or [header.pixel_size.get(letter) for letter in letters]
        options.pop("spacing", None)
        if all(spacing) and not math.isclose(min(spacing), max(spacing), rel_tol=1e-3):
            # As ratios, so that a weight means the same whatever the unit of length.
            options["spacing"] = tuple(step / min(spacing) for step in spacing)
        if isinstance(psf, str):
            psf = recon.psf.parse(psf, ndim=len(letters))
        elif psf is not None:
            if psf.ndim == 3 and len(letters) == 2 and len(psf) == 1:
                psf = psf[0]
            if psf.ndim != len(letters):
                cure = "; to deblur slice by slice, name that axis T with --axes" if psf.ndim == 2 else ""
                raise ValueError(f"the PSF has {psf.ndim} axes but the image has {len(letters)} ({letters}){cure}")
        return Model(psf, options)

    def check(self) -> None:
        """Raise now what the task would raise for every file."""
        trial = Image(np.linspace(0.25, 0.75, 256, dtype=np.float32).reshape(16, 16), "YX")
        options = {name: value for name, value in self.options.items() if name != "spacing"}
        replace(self, psf=None if self.psf is None else np.ones((1, 1)), options=options).solve(
            trial.pixels, trial, max_iter=1
        )

    def solve(self, values: np.ndarray, header: Image, report: Report | None = None, **chosen: Any) -> "recon.Result":
        """Restore one plane or volume of ``header``. The result has no axes but the spatial ones and colour."""
        spatial = spatial_axes(header)
        keep = [axis for axis, letter in enumerate(header.layout) if axis in spatial or letter == "S"]
        values = values.reshape([values.shape[axis] for axis in keep])
        options = {**self.options, **chosen, "axes": "".join(header.axes[axis] for axis in keep)}
        if report is not None:
            options["callback"] = _as_callback(report, options.get("tol", 1e-3))
        load_solver()
        result = recon.denoise(values, **options) if self.psf is None else recon.deblur(values, self.psf, **options)
        if result.status == "interrupted":
            raise KeyboardInterrupt
        return result

    def bytes_needed(self, header: Image, shape: tuple[int, ...]) -> int:
        """An estimate of the memory that a solve of the spatial ``shape`` takes."""
        floats = sum(footprint.floats[len(shape) - 2] for footprint in self.footprints)
        if self.psf is not None:
            floats += _FLOATS_FOR_BLUR
            shape = tuple(size + extra for size, extra in zip(shape, np.shape(self.psf), strict=True))
        wide = header.pixels.itemsize > (4 if header.pixels.dtype.kind == "f" else 2)
        return math.prod(shape) * colours(header) * floats * (8 if wide else 4)


def load_psf(text: str) -> np.ndarray | str:
    """The array in a PSF file. A spec stays text, since its number of axes depends on the image."""
    path = Path(text)
    if os.path.exists(text) or ":" not in text or os.sep in text or path.suffix.lower() in SUFFIXES:
        if not os.path.exists(text):
            raise FileNotFoundError(f"{text}: no such file; --psf takes a file, or a spec such as gaussian:1.6")
        return read_psf(path)
    try:
        recon.psf.parse(text, ndim=2)
    except ValueError as error:
        try:
            recon.psf.parse(text, ndim=3)
        except ValueError:
            raise error from None
    return text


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


def output_header(header: Image, as_float: bool) -> Image:
    """``header`` with the type of the output."""
    if not as_float or header.pixels.dtype.kind == "f" and header.pixels.itemsize >= 4:
        return header
    pixels = np.broadcast_to(np.float32(0), header.pixels.shape)
    alpha = None if header.alpha is None else np.broadcast_to(np.float32(0), header.alpha.shape)
    native = {key: value for key, value in header.native.items() if key not in ("white_is_zero", "colormap")}
    if "imagej" in native:  # its display ranges are on the old scale
        native["imagej"] = {
            key: value for key, value in native["imagej"].items() if key not in ("min", "max", "Ranges")
        }
    return replace(header, pixels=pixels, alpha=alpha, bits=None, native=native)


def encode(values: np.ndarray, original: Image, like: Image) -> tuple[np.ndarray, int]:
    """The samples to store for restored ``values``, with the alpha of ``original``, and how many were clipped."""
    pixels, clipped = quantise(values.reshape(original.pixels.shape), like)
    alpha = original.alpha
    if alpha is not None and alpha.dtype != pixels.dtype:
        alpha = (alpha / full_scale(original)).astype(pixels.dtype)
    return join(replace(original, pixels=pixels, alpha=alpha)), clipped


def _as_callback(report: Report, tol: float) -> Callable[[Any], None]:
    """The error falls about geometrically, so its logarithm makes an even bar."""
    first, share = math.inf, 0.0

    def callback(progress: Any) -> None:
        nonlocal first, share
        if 0 < progress.error < math.inf:
            first = progress.error if first == math.inf else first
            if first > tol:
                share = min(max(share, math.log(first / progress.error) / math.log(first / tol)), 1.0)
        report(share, f"iteration {progress.iteration}")

    return callback


def describe(prior: str, weights: list[Any], sigmas: list[Any]) -> str:
    """What was chosen for the planes of a file, in a few words."""
    words = [f"prior {prior}"]
    for name, values in (("weight", weights), ("sigma", sigmas)):
        if known := [np.atleast_1d(value) for value in values if value is not None]:
            ends = (",".join(f"{part:.3g}" for part in end(known, axis=0)) for end in (np.min, np.max))
            words.append(f"{name} {' to '.join(dict.fromkeys(ends))}")
    return ", ".join(words)
