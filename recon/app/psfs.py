"""Fit the PSF of a command to a file: to its axes, its channels, its pixel size and its optics."""

import math
import warnings
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from recon.io.acquisition import channel_count
from recon.io.formats import sniff
from recon.io.image import Image, colours, spatial_axes, spatial_shape
from recon.io.mat import split_choice
from recon.io.optics import is_confocal, stated_optics, voxel_size
from recon.io.read import open_image, read_psf

_SAME_SIZE = 0.02  # pixel sizes that differ by less than this share count as equal


@dataclass(frozen=True)
class PsfSource:
    """A spec, or the content of a file with one array for each of its channels or planes, and its pixel size in µm."""

    spec: str | None = None
    arrays: tuple[np.ndarray, ...] = ()
    pixel_size: dict[str, float] = field(default_factory=dict)

    @classmethod
    def read(cls, path: Path) -> "PsfSource":
        from recon.tasks.psf.sizes import MAX_TAPS

        if split_choice(str(path))[1] or sniff(path) in (None, "NPY"):
            return cls(arrays=(read_psf(path),))
        source = open_image(path, max_pixels=MAX_TAPS)
        header = source.header
        apart = [axis for axis in range(header.pixels.ndim) if axis not in spatial_axes(header)]
        values = np.moveaxis(source.read().to_float().astype(np.float64), apart, range(len(apart)))
        arrays = tuple(values.reshape(-1, *spatial_shape(header)))
        if len(arrays) == 1 or "S" in header.layout and all(np.array_equal(part, arrays[0]) for part in arrays):
            arrays = (read_psf(path),)
        return cls(arrays=arrays, pixel_size=voxel_size(header))

    def kernels(self, header: Image, zoom: tuple[int, ...], prepared: bool) -> tuple[np.ndarray, ...]:
        """One PSF, or one for each channel, colour or plane, on the pixels of the result."""
        from recon.tasks import psf
        from recon.tasks.restorations.deblur import psf_for_axes

        letters = "".join(header.layout[axis] for axis in spatial_axes(header))
        fine = dict(zip(letters, zoom, strict=True))
        wanted = {axis: step / fine[axis] for axis, step in voxel_size(header).items() if axis in fine}
        channels = channel_count(header)
        if self.spec is not None:
            if self.spec.lower().startswith("widefield") and is_confocal(header):
                warnings.warn(
                    "the file is from a confocal microscope, whose PSF is tighter: try --psf confocal", stacklevel=1
                )
            grid = wanted | {"slices": header.pixels.shape[spatial_axes(header)[0]] * zoom[0], "zoom": zoom}
            found = [psf.parse(self.spec, len(letters), stated_optics(header, c) | grid) for c in range(channels)]
            return tuple(found[:1] if all(np.array_equal(kernel, found[0]) for kernel in found) else found)
        arrays, count = self.arrays, channels if channels > 1 else colours(header)
        counts = count, math.prod(header.extent) // math.prod(spatial_shape(header))
        if len(arrays) == 1 and arrays[0].ndim == len(letters) + 1 and len(arrays[0]) in counts:
            arrays = tuple(arrays[0])  # a stack that does not name its axes
        if len(arrays) not in (1, *counts):
            raise ValueError(f"the PSF file has {len(arrays)} channels, but the image has {count}")
        found = [psf_for_axes(array, letters) for array in arrays]
        found = [psf.prepare(kernel) for kernel in found] if prepared else found
        both = [axis in self.pixel_size and axis in wanted for axis in letters]
        own, new = (
            [sizes[a] if known else 1.0 for a, known in zip(letters, both, strict=True)]
            for sizes in (self.pixel_size, wanted)
        )
        if all(math.isclose(*pair, rel_tol=_SAME_SIZE) for pair in zip(own, new, strict=True)):
            return tuple(found)
        old_text, new_text = (
            " × ".join(f"{s:.3g}" for s, known in zip(steps, both, strict=True) if known) for steps in (own, new)
        )
        warnings.warn(
            f"the PSF's pixels are {old_text} µm, so it was resampled to the image's {new_text} µm", stacklevel=1
        )
        return tuple(psf.resampled(kernel, own, new) for kernel in found)
