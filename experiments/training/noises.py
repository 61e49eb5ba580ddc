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
    #: What clipping has taken from the image.
    lost: np.ndarray | float = 0.0
    #: If it lies on a ground: the whole picture, where that shows, and the ground's noise as a share of its own.
    beneath: tuple["Noisy", np.ndarray, float] | None = None

    @property
    def noise(self) -> np.ndarray:
        """Before any clipping, and without the stripes."""
        return self.image + self.lost - self.truth - sum(self.stripes)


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
    return Noisy(x, x + _level(rng) * normal(rng, x.shape), is_white=True)


def uneven(x: np.ndarray, rng: Generator) -> Noisy:
    field = np.exp(rng.uniform(0.1, 0.5) * smooth_field(rng, len(x), len(x) * 0.7))
    return Noisy(x, x + 0.7 * _level(rng) * field[..., None] * normal(rng, x.shape), field=field**2)


def correlated(x: np.ndarray, rng: Generator) -> Noisy:
    y = x + log_uniform(rng, 0.004, 0.12) * coloured(rng, x.shape, 1.5)
    return Noisy(x.clip(0, 1), compressed(y, rng, 60, 98)) if rng.random() < 0.4 else Noisy(x, y)


def grain(x: np.ndarray, rng: Generator) -> Noisy:
    """Smoothed noise with nothing finer in it, which may be drawn out along either axis."""
    widths = log_uniform(rng, 0.4, 1.1) * np.exp(rng.uniform(-0.7, 0.7) * np.array([1, -1]) * (rng.random() < 0.6))
    noise = ndimage.gaussian_filter(normal(rng, x.shape), (*widths, 0), mode="wrap")
    return Noisy(x, x + log_uniform(rng, 0.01, 0.12) * noise / noise.std())


def blotches(x: np.ndarray, rng: Generator) -> Noisy:
    """Fine noise, and over it coarse noise in chroma, of one hue or of two."""
    x, level = x * np.ones(3, np.float32), log_uniform(rng, 0.006, 0.08)
    fine = normal(rng, x.shape) if rng.random() < 0.5 else coloured(rng, x.shape, 0.8)
    width, turn = log_uniform(rng, 1, 5), rng.uniform(0, np.pi)
    coarse = ndimage.gaussian_filter(normal(rng, (*x.shape[:2], 2)), (width, width, 0), mode="wrap")
    hues = np.array([[np.cos(turn), np.sin(turn)], [-np.sin(turn), np.cos(turn)]]) @ dct_matrix(3)[1:]
    coarse = (coarse * [1, rng.random() ** 2]) @ hues
    return Noisy(x, x + level * (fine + log_uniform(rng, 0.25, 1.6) * coarse / coarse.std()))


def _enlarged(noise: np.ndarray, rng: Generator) -> np.ndarray:
    """The noise of a picture that was interpolated from a coarser grid, as one colour of a mosaic is."""
    zoom = 2 if rng.random() < 0.5 else log_uniform(rng, 1.1, 3)
    side = max(round(zoom * len(noise)), len(noise) + 3)
    method = rng.choice([Image.Resampling.BILINEAR, Image.Resampling.BICUBIC])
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
    return counted(x, rng, peak, log_uniform(rng, 0.2, 6) * (rng.random() < 0.7))


def few_photons(x: np.ndarray, rng: Generator) -> Noisy:
    peak = log_uniform(rng, 0.02, 1.5) / max(x.mean(), 1e-3)
    return counted(x, rng, peak, log_uniform(rng, 0.03, 0.3) * (rng.random() < 0.3))


def speckle(x: np.ndarray, rng: Generator) -> Noisy:
    looks, shape = max(log_uniform(rng, 0.6, 60), 1), x.shape if rng.random() < 0.5 else (*x.shape[:2], 1)
    return Noisy(x, x * rng.gamma(looks, 1 / looks, shape), lambda brightness: brightness.square() + 1e-5)


def _drifting(rng: Generator, shape: tuple[int, ...], axis: int) -> np.ndarray:
    """Of unit variance, and smooth along ``axis`` alone."""
    squared = (2 * np.pi * log_uniform(rng, 5, 40) * np.fft.rfftfreq(length := 4 * shape[axis])) ** 2
    gains = np.exp(-squared / 2) if rng.random() < 0.6 else (1 + 4 * squared) ** -0.5
    lines = fft.irfft(fft.rfft(normal(rng, (shape[1 - axis], shape[2], length))) * gains)[..., : shape[axis]]
    return np.moveaxis(lines / lines.std(), 2, axis)


def stripes(x: np.ndarray, rng: Generator) -> Noisy:
    """An offset for each column or row, which may drift along it."""
    level, noise = log_uniform(rng, 0.005, 0.1), normal(rng, x.shape) * log_uniform(rng, 0.1, 4)
    parts = [np.zeros((1, 1, 1))] * 2
    for shape in [[(1, len(x))], [(len(x), 1)], [(1, len(x)), (len(x), 1)]][rng.choice(3, p=[0.45, 0.45, 0.1])]:
        part = normal(rng, (*shape, rng.choice([1, x.shape[2]])))
        if rng.random() < 0.45:
            part = _drifting(rng, (*x.shape[:2], part.shape[2]), shape.index(1))
        parts[shape[0] > 1] = part
        noise += part
    return Noisy(x, x + level * noise / noise.std(), stripes=tuple(level / noise.std() * part for part in parts))


def jpeg(x: np.ndarray, rng: Generator) -> Noisy:
    return Noisy(x.clip(0, 1), compressed(x, rng, 8, 40 if rng.random() < 0.6 else 90))


def coded_variance(read: float) -> Callable[[Tensor], Tensor]:
    """Photon and read noise behind a gamma of 2.2."""
    return lambda brightness: ((coded := brightness.clamp(0, 1) + 0.08) ** 2.2 + read) * coded**-2.4


def clean(x: np.ndarray, rng: Generator) -> Noisy:
    return Noisy(x, rounded(x) if rng.random() < 0.5 and x.max() <= 1 else x, is_white=True)
