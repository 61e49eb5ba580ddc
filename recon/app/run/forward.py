"""Simulate what each task undoes. Blur is computed by SciPy, so a fault in recon's operators cannot cancel out.

Arrays have their axes in the order B…, Z, Y, X, C.
"""

import os
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

import recon
from recon.app.run.schema import Degradation
from recon.io import read_psf

_MODES = {"reflect": "reflect", "periodic": "wrap"}


def spatial_axes(axes: str) -> list[int]:
    return [position for position, letter in enumerate(axes) if letter in "ZYX"]


def load_psfs(given: Any, ndim: int) -> list[np.ndarray]:
    """The PSFs of a spec, a file, a folder (in name order), a table of numbers, or a list of these."""
    if isinstance(given, list) and not _is_table(given):
        return [psf for item in given for psf in load_psfs(item, ndim)]
    if isinstance(given, list):
        psf = np.array(given, dtype=float)
    elif not isinstance(given, str):
        raise ValueError(f"task.psf must be a spec such as gaussian:1.6, a file, a folder or a list, not {given!r}")
    elif os.path.isdir(given):
        files = sorted(str(path) for path in Path(given).iterdir() if path.is_file() and path.name[0] != ".")
        if not files:
            raise ValueError(f"there are no PSFs in {given}")
        return load_psfs(files, ndim)
    elif os.path.exists(given):
        psf = read_psf(given)
    elif ":" in given and "/" not in given and "\\" not in given:
        psf = np.asarray(recon.psf.parse(given, ndim=ndim), dtype=float)
    else:
        raise FileNotFoundError(f"task.psf: {given} is neither a file, a folder, nor a spec such as gaussian:1.6")
    if not abs(psf.sum()) > 1e-12 * np.abs(psf).sum():
        raise ValueError(f"the PSF {given} sums to zero, or is not finite")
    return [psf]


def blur(scene: np.ndarray, axes: str, psf: np.ndarray, boundary: str = "unknown") -> np.ndarray:
    """With an unknown boundary this is the valid convolution, which is smaller than the scene."""
    kernel = _along(psf / psf.sum(), axes)
    if boundary in _MODES:
        return ndimage.convolve(scene, kernel, mode=_MODES[boundary])
    if any(size > extent for size, extent in zip(kernel.shape, scene.shape, strict=True)):
        raise ValueError(f"the PSF, of shape {psf.shape}, is larger than the image, of shape {scene.shape}")
    from scipy.signal import fftconvolve  # slow to import

    return fftconvolve(scene, kernel, mode="valid")


def frame(scene: np.ndarray, axes: str, psf: np.ndarray) -> np.ndarray:
    """The part of the scene that its valid convolution shows, for a PSF centred at ``size // 2``."""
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
    sizes = zip(axes, image.shape, strict=True)
    return image[tuple(slice(size - size % factor if letter in "ZYX" else size) for letter, size in sizes)]


def block_means(image: np.ndarray, axes: str, factor: int) -> np.ndarray:
    for axis in spatial_axes(axes):
        image = image.reshape(*image.shape[:axis], -1, factor, *image.shape[axis + 1 :]).mean(axis + 1)
    return image


def enlarge(image: np.ndarray, axes: str, factor: int) -> np.ndarray:
    """Cubic-spline interpolation, which stands for the input when it is scored or shown."""
    factors = [factor if letter in "ZYX" else 1 for letter in axes]
    return ndimage.zoom(image, factors, order=3, mode="reflect", grid_mode=True)


def add_noise(image: np.ndarray, noise: Degradation, top: float, rng: np.random.Generator) -> np.ndarray:
    """Nothing is clipped. ``top`` is the value of white."""
    if noise.noise == "gaussian":
        return image + (noise.sigma or 0.0) * rng.standard_normal(image.shape)
    if noise.noise == "poisson":
        if image.min() < -1e-9 * top:
            raise ValueError("Poisson noise needs an image with no negative values")
        return rng.poisson(noise.peak * image.clip(0) + noise.background) / noise.peak
    if noise.noise == "impulse":
        draw = rng.random(image.shape)
        return np.where(draw < noise.fraction, top * (draw < noise.fraction / 2), image)
    return image


def _along(psf: np.ndarray, axes: str) -> np.ndarray:
    """The PSF with an axis for each of the image's."""
    space = spatial_axes(axes)
    if psf.ndim != len(space):
        raise ValueError(f"the PSF has {psf.ndim} axes, but the image has {len(space)} spatial ones")
    return psf.reshape((1,) * space[0] + psf.shape + (1,) * (len(axes) - 1 - space[-1]))


def _is_table(value: list[Any]) -> bool:
    return bool(value) and all(
        _is_table(item) if isinstance(item, list) else isinstance(item, int | float) for item in value
    )
