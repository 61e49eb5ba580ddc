"""PSNR and SSIM, by scikit-image."""

import numpy as np
from skimage.color import rgb2ycbcr
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from recon.app.run.config.schema import MetricsConfig
from recon.app.run.methods.alignment import aligned

Scores = tuple[float | None, float | None]


def score(
    truth: np.ndarray | None, image: np.ndarray | None, axes: str, options: MetricsConfig, with_ssim: bool = True
) -> Scores:
    """PSNR in dB and SSIM. Both are None with nothing to compare, and SSIM is for an image under 3 pixels wide."""
    if truth is None or image is None:
        return None, None
    truth, image = comparable(truth, image, axes, options)
    top = options.data_range
    if options.luminance and axes.endswith("C") and truth.shape[-1] == 3:
        truth, image = (rgb2ycbcr(picture / top)[..., 0] * (top / 255) for picture in (truth, image))
        axes = axes[:-1]
    with np.errstate(divide="ignore"):
        psnr = float(peak_signal_noise_ratio(truth, image, data_range=top))
    return psnr, _ssim(truth, image, axes, options) if with_ssim else None


def comparable(truth: np.ndarray, image: np.ndarray, axes: str, options: MetricsConfig) -> tuple[np.ndarray, ...]:
    """The two in float64: clipped, rounded, aligned and without their border, as the options ask."""
    if truth.shape != image.shape:
        raise ValueError(f"the truth has shape {truth.shape} but the result has {image.shape}")
    top = options.data_range
    truth, image = truth.astype(np.float64), image.astype(np.float64)
    if options.clip:
        if truth.min() < -1e-6 * top or truth.max() > top * (1 + 1e-6):
            raise ValueError(
                f"the truth spans [{truth.min():g}, {truth.max():g}], outside [0, {top:g}]; "
                "set metrics.data_range to its range, or metrics.clip=false"
            )
        image = image.clip(0, top)
    if options.round:
        image = np.rint(image * (255 / top)) * (top / 255)
    if options.shift:
        image = aligned(truth, image, axes, options.shift, options.border)
    if options.border:
        inner = tuple(slice(options.border, -options.border) if axis in "ZYX" else slice(None) for axis in axes)
        if not truth[inner].size:
            raise ValueError(f"metrics.border={options.border} leaves nothing of an image of shape {truth.shape}")
        truth, image = truth[inner], image[inner]
    return truth, image


def _ssim(truth: np.ndarray, image: np.ndarray, axes: str, options: MetricsConfig) -> float | None:
    spatial = truth.shape[: -1 if axes.endswith("C") else None][axes.count("B") :]
    window = min(11 if options.gaussian_ssim else 7, min(spatial) - 1 + min(spatial) % 2)
    if window < 3:
        return None
    if axes.startswith("B"):
        return sum(_ssim(a, b, axes[1:], options) or 0.0 for a, b in zip(truth, image, strict=True)) / len(truth)
    return float(
        structural_similarity(
            truth,
            image,
            win_size=window,
            data_range=options.data_range,
            channel_axis=-1 if axes.endswith("C") else None,
            gaussian_weights=options.gaussian_ssim,
            use_sample_covariance=not options.gaussian_ssim,
        )
    )
