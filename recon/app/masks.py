"""Cut a mask along with its image. Between a file and a task, a missing pixel is NaN."""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import numpy as np

from recon.io import npy
from recon.io.formats import sniff
from recon.io.image import Image, Region, Window, check_finite, gather, spatial_axes, spatial_shape
from recon.io.read import open_image, read_holes, read_mask

_READ_WHOLE = 1 << 24  # pixels; a larger mask is read by region, as its image is


@dataclass(frozen=True)
class Mask:
    """The task's keyword ``name``. ``source`` is a file, or "nan" or "zero": the value that missing pixels have."""

    name: str
    source: Path | str

    def check(self, header: Image) -> None:
        """A plane's mask also serves every slice of a volume."""
        if isinstance(self.source, Path):
            own, needed = self._open()[0], spatial_shape(header)
            if own not in (needed, needed[-2:]):
                raise ValueError(f"the mask {self.source} has shape {own}, but the image has {needed}")

    def hide(self, image: Image, header: Image, window: Window) -> np.ndarray:
        """The values of ``image``, which is this window of ``header``, with NaN where they are missing."""
        values = image.to_float()
        if isinstance(self.source, str):
            return np.where(observed_in(values, self.source, "S" in image.layout), values, np.nan)
        shape, read = self._open()
        axes = spatial_axes(header)[-len(shape) :]
        observed = gather(read, [window[axis] for axis in axes])
        observed = np.moveaxis(
            observed.reshape(observed.shape + (1,) * (values.ndim - len(axes))), range(len(axes)), axes
        )
        check_finite(np.where(observed, values, 0), "these are pixels that the mask calls observed; mask them too")
        return np.where(observed, values, np.nan)

    def keyword(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """For the task, from what ``hide`` gave."""
        return {self.name: np.isnan(values) if self.name == "holes" else ~np.isnan(values)}

    def _open(self) -> tuple[tuple[int, ...], Callable[[Region], np.ndarray]]:
        """The file's shape, and a function that reads which pixels of a region are observed."""
        path = Path(self.source)
        if not os.path.exists(path):
            raise FileNotFoundError(
                f"{path}: no such file" + "; --mask takes a file, nan or zero" * (self.name == "mask")
            )
        return _opened(path, self.name == "holes", (status := path.stat()).st_size, status.st_mtime_ns)


def observed_in(values: np.ndarray, missing: str, colour: bool) -> np.ndarray:
    """Where ``values`` are not "nan", or not "zero". A colour is zero if all of its samples, on the last axis, are."""
    finite = np.isfinite(values)
    if missing == "nan":
        return finite
    return finite & ((values != 0).any(-1, keepdims=True) if colour else values != 0)


@lru_cache(maxsize=1)
def _opened(
    path: Path, holes: bool, size: int, modified: int
) -> tuple[tuple[int, ...], Callable[[Region], np.ndarray]]:
    if holes or not _is_large(path):
        mask = ~read_holes(path) if holes else read_mask(path)
        mask = mask[0] if mask.ndim == 3 and len(mask) == 1 else mask
        return mask.shape, mask.__getitem__
    source = open_image(path, None, 2**63)
    if source.header.layout not in ("YX", "YXS", "ZYX") or source.header.alpha is not None:
        raise ValueError(f"{path}: a large mask must be one plane or one z-stack, with no alpha")

    def read(region: Region) -> np.ndarray:
        samples = source.samples(region)
        marked = samples[samples != 0]
        if marked.size and marked.min() != marked.max() or (samples != samples[..., :1]).any():
            raise ValueError(f"{path}: a mask has zero for missing pixels and one other value for observed ones")
        return samples[..., 0] != 0

    return source.header.extent, read


def _is_large(path: Path) -> bool:
    if (format := sniff(path)) is None:
        return False
    if format == "NPY":  # its axes need no guess to be counted
        return math.prod(npy.read_header(path)[0]) > _READ_WHOLE
    return math.prod(open_image(path, None, 2**63).header.extent) > _READ_WHOLE
