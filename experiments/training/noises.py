"""Noise of many kinds, with the law of its variance. Pictures are (H, W, 1) or (H, W, 3), square, with white at 1."""

import io
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from numpy.random import Generator
from PIL import Image
from scipy import fft, ndimage
from torch import Tensor

from experiments.training.drawings import log_uniform, smooth_field
from recon.app.run.config import captures
from recon.kernels.frame_basis import dct_matrix


@dataclass
class Noisy:
    truth: np.ndarray
    image: np.ndarray
    #: The variance at each brightness of (C, H, W), and a factor on it at each pixel, both up to a constant.
    curve: Callable[[Tensor], Tensor] = torch.ones_like
    field: np.ndarray | None = None
    is_white: bool = False
    #: The part of the noise that is an offset for each column, and that for each row.
    stripes: tuple[np.ndarray, ...] = ()


def normal(rng: Generator, shape: tuple[int, ...]) -> np.ndarray:
    return rng.standard_normal(shape, np.float32)


def rounded(image: np.ndarray) -> np.ndarray:
    return np.rint(255 * image.clip(0, 1)) / 255


def compressed(image: np.ndarray, rng: Generator, low: int, high: int) -> np.ndarray:
    """Through JPEG, with its blocks anywhere."""
    top, left = rng.integers(16, size=2)
    padded = np.pad(np.uint8(np.rint(255 * image.clip(0, 1))), ((top, 0), (left, 0), (0, 0)), "symmetric")
    quality, subsampling = int(rng.integers(low, high + 1)), int(rng.choice([0, 1, 2, 2]))
    Image.fromarray(padded.squeeze()).save(stored := io.BytesIO(), "JPEG", quality=quality, subsampling=subsampling)
    return np.atleast_3d(np.asarray(Image.open(stored)))[top:, left:] / np.float32(255)


def coloured(rng: Generator, shape: tuple[int, ...], widest: float) -> np.ndarray:
    """Noise of unit variance, blurred or sharpened, with a spectrum and a level of its own in chroma."""
    side, channels = shape[0], shape[2]
    down, across = np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side)
    stretch = np.exp(rng.normal(0, 0.4) * (rng.random() < 0.3))
    squared = 20 * ((down * stretch) ** 2 + (across / stretch) ** 2)

    def response(width: float) -> np.ndarray:
        gains = np.exp(-squared * width**2) if rng.random() < 0.5 else (1 + squared * width**2) ** -rng.uniform(0.5, 2)
        gains = gains + log_uniform(rng, 0.003, 0.4)
        gains *= 1 - rng.uniform(0, 0.8) * (rng.random() < 0.4) * np.exp(-squared * log_uniform(rng, 1, 4) ** 2)
        return gains / np.sqrt(np.mean(gains**2))

    width = rng.uniform(0.2, widest)
    chroma = response(width * log_uniform(rng, 1, 5)) * log_uniform(rng, 0.12, 1)
    gains = np.stack([response(width), chroma * rng.uniform(0.8, 1.25), chroma][:channels]).astype(np.float32)
    noise = fft.irfft2(fft.rfft2(normal(rng, (channels, side, side))) * gains, (side, side))
    noise = np.moveaxis(noise, 0, -1) @ dct_matrix(channels).astype(np.float32)
    return noise / noise.std()


def _level(rng: Generator) -> float:
    return log_uniform(rng, 0.002, 0.35) if rng.random() < 0.4 else rng.uniform(0.03, 0.2)


def white(x: np.ndarray, rng: Generator) -> Noisy:
    y = x + _level(rng) * normal(rng, x.shape)
    return Noisy(x, rounded(y)) if rng.random() < 0.12 and x.max() <= 1 else Noisy(x, y, is_white=True)


def uneven(x: np.ndarray, rng: Generator) -> Noisy:
    field = np.exp(rng.uniform(0.1, 0.5) * smooth_field(rng, len(x), len(x) * 0.7))
    return Noisy(x, x + 0.7 * _level(rng) * field[..., None] * normal(rng, x.shape), field=field**2)


def correlated(x: np.ndarray, rng: Generator) -> Noisy:
    y = x + log_uniform(rng, 0.004, 0.12) * coloured(rng, x.shape, 1.5)
    return Noisy(x.clip(0, 1), compressed(y, rng, 60, 98)) if rng.random() < 0.4 else Noisy(x, y)


def _enlarged(noise: np.ndarray, rng: Generator) -> np.ndarray:
    """The noise of a picture that was interpolated from a coarser grid, as one colour of a mosaic is."""
    zoom = 2 if rng.random() < 0.5 else log_uniform(rng, 1.1, 3)
    side, method = round(zoom * len(noise)), rng.choice([Image.Resampling.BILINEAR, Image.Resampling.BICUBIC])
    planes = [Image.fromarray(plane).resize((side, side), method) for plane in np.moveaxis(noise.astype("f4"), -1, 0)]
    top, left = rng.integers(2, 4, size=2)
    return np.stack(list(map(np.asarray, planes)), -1)[top : top + len(noise), left : left + len(noise)]


def interpolated(x: np.ndarray, rng: Generator) -> Noisy:
    """Photon and read noise of a faint or a bright scene, with nothing left at the highest frequencies."""
    x = ndimage.gaussian_filter(x, rng.uniform(0.6, 2), axes=(0, 1))
    read = log_uniform(rng, 0.01, 3) * max(x.mean(), 1e-3)
    deviation = np.sqrt(x + read)
    grain = _enlarged(normal(rng, x.shape) if rng.random() < 0.6 else coloured(rng, x.shape, 0.6), rng)
    grain = grain / grain.std() + log_uniform(rng, 0.01, 0.4) * normal(rng, x.shape)
    level = log_uniform(rng, 0.08, 3) * (x.std() + 0.005)
    return Noisy(x, x + level * deviation / deviation.mean() * grain, lambda brightness: brightness.clamp_min(0) + read)


def counted(x: np.ndarray, rng: Generator, peak: float, read: float, spread: bool = True) -> Noisy:
    """A detector may multiply each photon by a random gain, and spread it along the scan line or all round."""
    counts = rng.poisson(peak * x).astype(np.float32)
    if rng.random() < 0.3:
        counts = rng.gamma(counts * (shape := log_uniform(rng, 1, 10))) / shape
    noise = counts / peak - x + read / peak * normal(rng, x.shape)
    for axis in [(), (), (), (), (0,), (1,), (0, 1)][rng.integers(7) * spread]:
        share = rng.uniform(0.05, 0.4)
        noise, x = ((1 - share) * part + share * np.roll(part, 1, axis) for part in (noise, x))
    return Noisy(x, x + noise, lambda brightness: brightness.clamp_min(0) + read**2 / peak)


def photons(x: np.ndarray, rng: Generator) -> Noisy:
    peak = log_uniform(rng, 4, 200) if rng.random() < 0.7 else log_uniform(rng, 200, 20000)
    noisy = counted(x, rng, peak, log_uniform(rng, 0.2, 6) * (rng.random() < 0.7))
    if rng.random() < 0.2:
        noisy.truth, noisy.image = noisy.truth.clip(0, 1), rounded(noisy.image)
    return noisy


def few_photons(x: np.ndarray, rng: Generator) -> Noisy:
    peak = log_uniform(rng, 0.02, 1.5) / max(x.mean(), 1e-3)
    return counted(x, rng, peak, log_uniform(rng, 0.03, 0.3) * (rng.random() < 0.3))


def speckle(x: np.ndarray, rng: Generator) -> Noisy:
    looks, shape = max(log_uniform(rng, 0.6, 60), 1), x.shape if rng.random() < 0.5 else (*x.shape[:2], 1)
    return Noisy(x, x * rng.gamma(looks, 1 / looks, shape), lambda brightness: brightness.square() + 1e-5)


def stripes(x: np.ndarray, rng: Generator) -> Noisy:
    level, noise = log_uniform(rng, 0.005, 0.1), normal(rng, x.shape) * log_uniform(rng, 0.1, 4)
    parts = [np.zeros((1, 1, 1))] * 2
    for shape in [[(1, len(x))], [(len(x), 1)], [(1, len(x)), (len(x), 1)]][rng.choice(3, p=[0.45, 0.45, 0.1])]:
        parts[shape[0] > 1] = normal(rng, (*shape, rng.choice([1, x.shape[2]])))
        noise += parts[shape[0] > 1]
    return Noisy(x, x + level * noise / noise.std(), stripes=tuple(level / noise.std() * part for part in parts))


def jpeg(x: np.ndarray, rng: Generator) -> Noisy:
    return Noisy(x.clip(0, 1), compressed(x, rng, 8, 40 if rng.random() < 0.6 else 90))


def coded_variance(read: float) -> Callable[[Tensor], Tensor]:
    """Photon and read noise behind a gamma of 2.2."""
    return lambda brightness: ((coded := brightness.clamp(0, 1) + 0.08) ** 2.2 + read) * coded**-2.4


def mosaic(x: np.ndarray, rng: Generator) -> Noisy:
    """The camera of ``recon run``, without any processing of its own."""
    peak, read, colour = log_uniform(rng, 30, 4000), log_uniform(rng, 0.5, 4), x.shape[2] == 3
    truth, y = (np.atleast_3d(captures.camera(x.squeeze(), colour, p, read, 0, rng)) for p in (1e9, peak))
    return Noisy(truth, compressed(y, rng, 75, 100) if rng.random() < 0.7 else y, coded_variance(read**2 / peak))


def camera(x: np.ndarray, rng: Generator) -> Noisy:
    """What a camera's own processing leaves: grain that follows the tone curve, thinned out in plain areas."""
    x, coded, fall = x.clip(0, 1), coded_variance(log_uniform(rng, 1e-4, 0.1)), rng.uniform(0, 0.9)
    toe, gains = log_uniform(rng, 0.005, 0.15), torch.from_numpy(rng.lognormal(0, 0.15, (x.shape[2], 1, 1))).float()

    def curve(brightness: Tensor) -> Tensor:
        inside = brightness.clamp(0, 1)
        return gains * coded(inside) * ((inside + 0.02) / (inside + toe) * (1 - fall * inside**2)) ** 2

    deviation = curve(torch.from_numpy(x.copy()).permute(2, 0, 1)).sqrt().permute(1, 2, 0).numpy()
    grain = coloured(rng, x.shape, 1.2)
    if rng.random() < 0.5:
        grain *= np.exp(rng.uniform(0, 0.35) * smooth_field(rng, len(x), log_uniform(rng, 1, 4)))[..., None]
    y = x + log_uniform(rng, 0.005, 0.06) * deviation / deviation.mean() * grain
    for _ in range(rng.choice(3, p=[0.2, 0.6, 0.2])):
        y = compressed(y, rng, 75 if rng.random() < 0.3 else 92, 100)
    return Noisy(x, y.clip(0, 1), curve)


def clean(x: np.ndarray, rng: Generator) -> Noisy:
    return Noisy(x, rounded(x) if rng.random() < 0.5 and x.max() <= 1 else x, is_white=True)
