"""Simulate what each task undoes. Blur is computed by SciPy, so a fault in recon's operators cannot cancel out.

Arrays have their axes in the order B…, Z, Y, X, C.
"""

import numpy as np
import torch
from torch import Tensor

from recon.tasks.psf.shapes import cubic

# SciPy is slow to import and only experiments need it, so each function imports its own part.

_MODES = {"reflect": "reflect", "periodic": "wrap"}


def spatial_axes(axes: str) -> list[int]:
    return [position for position, letter in enumerate(axes) if letter in "ZYX"]


def as_batch(image: np.ndarray, axes: str) -> Tensor:
    """As operators and networks take it: (B, C, ...). Data that are no picture keep their own axes."""
    tensor = torch.tensor(np.ascontiguousarray(image if axes.endswith("C") else image[..., None]))
    return tensor.reshape(-1, *tensor.shape[axes.count("B") :]).movedim(-1, 1).contiguous()


def from_batch(batch: Tensor, axes: str, like: tuple[int, ...]) -> np.ndarray:
    """The inverse of ``as_batch``, with the batch axes of the shape ``like``."""
    values = batch.movedim(1, -1).numpy(force=True)
    values = values.reshape(*like[: axes.count("B")], *values.shape[1:])
    return values if axes.endswith("C") else values[..., 0]


def blur(scene: np.ndarray, axes: str, psf: np.ndarray, boundary: str = "unknown") -> np.ndarray:
    """With an unknown boundary this is the valid convolution, which is smaller than the scene."""
    from scipy import ndimage

    kernel = _along(psf / psf.sum(), axes)
    if boundary in _MODES:
        return ndimage.convolve(scene, kernel, mode=_MODES[boundary])
    if any(size > extent for size, extent in zip(kernel.shape, scene.shape, strict=True)):
        raise ValueError(f"the PSF, of shape {psf.shape}, is larger than the image, of shape {scene.shape}")
    from scipy.signal import fftconvolve

    return fftconvolve(scene, kernel, mode="valid")


def frame(scene: np.ndarray, axes: str, psf: np.ndarray, boundary: str = "unknown") -> np.ndarray:
    """The part of the scene that ``blur`` shows, for a PSF centred at ``size // 2``."""
    if boundary in _MODES:
        return scene
    sizes = zip(_along(psf, axes).shape, scene.shape, strict=True)
    return scene[tuple(slice((size - 1) // 2, extent - size // 2) for size, extent in sizes)]


def blur_varying(scene: np.ndarray, axes: str, psfs: np.ndarray) -> np.ndarray:
    """Each cell of a grid over the frame takes its own PSF."""
    rows, columns = psfs.shape[:2]
    observed = np.empty_like(frame(scene, axes, psfs[0, 0]))
    lead = (slice(None),) * axes.index("Y")
    height, width = observed.shape[len(lead) :][:2]
    for i, j in np.ndindex(rows, columns):
        down = slice(i * height // rows, (i + 1) * height // rows)
        across = slice(j * width // columns, (j + 1) * width // columns)
        observed[(*lead, down, across)] = blur(scene, axes, psfs[i, j])[(*lead, down, across)]
    return observed


def trim(image: np.ndarray, axes: str, factor: int) -> np.ndarray:
    """Drop the last rows and columns that do not fill a block."""
    if any(image.shape[axis] < factor for axis in spatial_axes(axes)):
        raise ValueError(f"the factor {factor} is larger than the image, of shape {image.shape}")
    sizes = zip(axes, image.shape, strict=True)
    return image[tuple(slice(size - size % factor if letter in "ZYX" else size) for letter, size in sizes)]


def block_means(image: np.ndarray, axes: str, factor: int) -> np.ndarray:
    for axis in spatial_axes(axes):
        image = image.reshape(*image.shape[:axis], -1, factor, *image.shape[axis + 1 :]).mean(axis + 1)
    return image


def enlarge(image: np.ndarray, axes: str, factor: int) -> np.ndarray:
    """Cubic-spline interpolation, which stands for the input when it is scored or shown."""
    from scipy import ndimage

    factors = [factor if letter in "ZYX" else 1 for letter in axes]
    return ndimage.zoom(image, factors, order=3, mode="reflect", grid_mode=True)


def imresize(image: np.ndarray, axes: str, scale: float) -> np.ndarray:
    """MATLAB's: Keys's cubic over mirrored edges, widened against aliasing if the image shrinks."""
    widening = max(1 / scale, 1)
    for axis in spatial_axes(axes):
        length = image.shape[axis]
        centres = (np.arange(round(length * scale))[:, None] + 0.5) / scale - 0.5
        places = np.floor(centres - 2 * widening).astype(int) + np.arange(round(4 * widening) + 2)
        weights = cubic((centres - places) / widening)
        weights = (weights / weights.sum(1, keepdims=True)).astype(image.dtype)
        places %= 2 * length
        places = np.minimum(places, 2 * length - 1 - places)
        rows = np.moveaxis(image, axis, -1)
        taps = (rows[..., at] * weight for at, weight in zip(places.T, weights.T, strict=True))
        image = np.moveaxis(sum(taps, np.zeros((), image.dtype)), -1, axis)
    return image


def _along(psf: np.ndarray, axes: str) -> np.ndarray:
    """The PSF with an axis for each of the image's."""
    space = spatial_axes(axes)
    if psf.ndim != len(space):
        raise ValueError(f"the PSF has {psf.ndim} axes, but the image has {len(space)} spatial ones")
    return psf.reshape((1,) * space[0] + psf.shape + (1,) * (len(axes) - 1 - space[-1]))
