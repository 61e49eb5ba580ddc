"""scikit-image's methods and two plain ones, told what recon is told: the data, and the PSF or the operator."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from skimage import restoration, transform

from recon.operators import FourierSampling, Radon
from recon.tasks.options.values import check_name

_FUNCTIONS: dict[str, Callable[..., np.ndarray]] = {
    "tv": restoration.denoise_tv_chambolle,
    "wavelet": restoration.denoise_wavelet,
    "nl_means": restoration.denoise_nl_means,
    "wiener": restoration.wiener,
    "richardson_lucy": restoration.richardson_lucy,
    "fbp": transform.iradon,
    "zero_filling": lambda samples: samples,  # it has no options
    "bicubic": lambda image: image,  # nor has this
}


def check_options(name: str, options: Any) -> None:
    if not isinstance(options, dict):
        raise ValueError(f"baseline_options.{name} must be a mapping of argument names to values")
    for key in options:
        check_name(f"option of the baseline {name}", key, list(inspect.signature(_FUNCTIONS[name]).parameters)[1:])


def denoise(name: str, image: np.ndarray, axes: str, sigma: float | None, options: dict[str, Any]) -> np.ndarray:
    if axes.startswith("B"):
        return np.stack([denoise(name, plane, axes[1:], sigma, options) for plane in image])
    colour = axes.endswith("C")
    channel_axis = -1 if colour else None
    if sigma is None:
        sigma = float(restoration.estimate_sigma(image, channel_axis=channel_axis, average_sigmas=True))
    defaults: dict[str, dict[str, Any]] = {
        "tv": {"weight": max(0.75 * sigma, 1e-12)},
        "wavelet": {"rescale_sigma": True, "convert2ycbcr": colour and image.shape[-1] == 3},
        "nl_means": {"h": max(0.6 * sigma, 1e-12), "sigma": sigma, "patch_size": 5, "patch_distance": 6},
    }
    return _FUNCTIONS[name](image, **{"channel_axis": channel_axis, **defaults[name], **options})


def deconvolve(
    name: str, image: np.ndarray, axes: str, psf: np.ndarray, periodic: bool, options: dict[str, Any]
) -> np.ndarray:
    if axes.endswith("C") or image.ndim > psf.ndim:
        axis = -1 if axes.endswith("C") else 0
        rest = axes[:-1] if axis else axes[1:]
        planes = np.moveaxis(image, axis, 0)
        return np.stack([deconvolve(name, plane, rest, psf, periodic, options) for plane in planes], axis)
    # Wiener takes the image to be periodic and Richardson-Lucy to be zero outside. Padding spares both a false edge.
    margins = [(2 * size, 2 * size) for size in psf.shape]
    if periodic:
        padded = np.pad(image, margins, "wrap")
    elif name == "wiener":
        padded = np.pad(image, margins, "linear_ramp", end_values=image.mean())
    else:
        padded = np.pad(image, margins, "edge")
    # Richardson-Lucy centres an even PSF one pixel away from size // 2.
    psf = np.pad(psf, [(0, 1 - size % 2) for size in psf.shape]).astype(image.dtype)
    if name == "wiener":
        result = restoration.wiener(image if periodic else padded, psf, **{"balance": 0.01, "clip": False, **options})
        if periodic:
            return result
    else:
        result = restoration.richardson_lucy(padded.clip(0), psf, **{"num_iter": 30, "clip": False, **options})
    return result[tuple(slice(before, -after) for before, after in margins)]


def invert(name: str, data: np.ndarray, axes: str, operator: Any, options: dict[str, Any]) -> np.ndarray:
    """Filtered back-projection of each slice, or the coil images of zero-filled k-space combined by their maps."""
    kind = Radon if name == "fbp" else FourierSampling
    if not isinstance(operator, kind):
        raise ValueError(f"the baseline {name} needs task.operator to be a {kind.__name__}, not {operator!r}")
    if axes.endswith("C"):
        return np.stack([invert(name, plane, axes[:-1], operator, options) for plane in np.moveaxis(data, -1, 0)], -1)
    if isinstance(operator, FourierSampling):
        if np.iscomplexobj(data) and data.shape[-operator.ndim :] == operator.shape:
            data = data[..., operator.mask.numpy()]
        image = operator.adjoint(torch.tensor(data)).numpy()
        image = abs(image) if np.iscomplexobj(image) else image
        power = 1.0 if operator.coils is None else operator.coils.abs().square().sum(0).numpy()
        return np.divide(image, power, out=np.zeros_like(image), where=power > 0)
    if data.ndim > 2:
        return np.stack([invert(name, plane, axes[1:], operator, options) for plane in data])
    side = max(operator.shape)
    data = _shifted(data, (0, operator.detectors // 2 - operator.centre))  # iradon has its axis in the middle
    image = transform.iradon(data.T, operator.angles.numpy(), **{"output_size": side, "circle": False, **options})
    image = image[tuple(slice(side // 2 - n // 2, side // 2 - n // 2 + n) for n in operator.shape)]
    return _shifted(image, np.subtract(operator.origin, np.floor_divide(operator.shape, 2)))


def _shifted(array: np.ndarray, by: Any) -> np.ndarray:
    return ndimage.shift(array, by, mode="nearest") if np.any(by) else array
