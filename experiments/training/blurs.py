"""Random PSFs, and the ways in which the one that a user has differs from the one that blurred the picture."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from scipy import ndimage

import recon
from experiments.training.drawings import log_uniform

#: Draws a PSF, enlarged by a factor and turned by an angle.
Shape = Callable[[float, float], np.ndarray]


def _traced(path: np.ndarray, pen: float) -> np.ndarray:
    half = int(max(abs(path.real).max(), abs(path.imag).max()) + 2 * pen + 1)
    places = np.arange(-half, half + 1)
    rows, columns = (np.exp(-((places - part[:, None]) ** 2) / (2 * pen**2)) for part in (path.real, path.imag))
    return rows.T @ columns


def _shake(rng: Generator, width: float) -> Shape:
    """The path of a hand whose velocity wanders, or of a straight motion."""
    kicks = rng.standard_normal(300) + 1j * rng.standard_normal(300)
    velocity = ndimage.gaussian_filter1d(kicks, log_uniform(rng, 3, 50), mode="constant")
    velocity = velocity / abs(velocity).mean() * (rng.random() < 0.82) + rng.exponential(0.5) + 0.01
    path = velocity.cumsum() * np.exp(2j * np.pi * rng.random())
    pen = log_uniform(rng, 0.3, 0.6 if rng.random() < 0.7 else 0.5 + width / 25)
    path = (path - path.mean()) * 0.7 * width / max(np.ptp(path.real), np.ptp(path.imag))
    return lambda zoom, angle: _traced(path * zoom * np.exp(1j * angle), pen)


def _bell(rng: Generator, width: float) -> Shape:
    """A Gaussian, or Moffat's profile with its wings."""
    sigma, heading = width / 8, rng.uniform(0, np.pi)
    stretch, power = np.exp(rng.normal(0, 0.3) * (rng.random() < 0.3)), rng.uniform(2, 4) * (rng.random() < 0.25)

    def draw(zoom: float, angle: float) -> np.ndarray:
        places = np.arange(-(half := int(4 * sigma * zoom + 0.5)), half + 1) / (sigma * zoom)
        turned = (places[:, None] + 1j * places) * np.exp(1j * (heading + angle))
        square = (turned.real * stretch) ** 2 + (turned.imag / stretch) ** 2
        return (1 + square / power) ** -power if power else np.exp(-square / 2)

    return draw


def _disc(rng: Generator, width: float) -> Shape:
    softness = rng.uniform(0.3, 1) * (rng.random() < 0.3)
    return lambda zoom, _: ndimage.gaussian_filter(np.pad(recon.psf.disk(0.3 * width * zoom), 2), softness)


def _rough(kernel: np.ndarray, rng: Generator) -> np.ndarray:
    """As measuring or estimating leaves a PSF: uneven, softened, without its faint parts, or on a pedestal."""
    grain = ndimage.gaussian_filter(rng.standard_normal(kernel.shape), rng.uniform(0, 1.2))
    kernel = kernel * np.exp(log_uniform(rng, 0.04, 0.5) * grain / (grain.std() + 1e-9))
    kernel = ndimage.gaussian_filter(kernel, rng.uniform(0.3, 0.7)) if rng.random() < 0.3 else kernel
    kernel = (kernel - rng.uniform(0, 0.15) * kernel.max()).clip(0) if rng.random() < 0.3 else kernel
    haze = rng.random(kernel.shape) ** 4 * (rng.random() < 0.3)
    return kernel + haze * rng.uniform(0, 0.5) * kernel.mean()


def _tidied(kernel: np.ndarray) -> np.ndarray:
    """With a sum of one, and without empty lines on both sides."""
    for axis in range(2):
        lines = kernel.max(1 - axis) > 1e-4 * kernel.max()
        trim = min(lines.argmax(), lines[::-1].argmax())
        kernel = kernel.take(range(trim, kernel.shape[axis] - trim), axis)
    return (kernel / kernel.sum()).astype(np.float32)


def psfs(rng: Generator, narrowest: float, widest: float, wrong: float) -> tuple[np.ndarray, list[np.ndarray]]:
    """The PSF that the user has, and the one or two that blurred the picture. A share ``wrong`` of them differ."""
    kind = [_shake, _bell, _disc][rng.choice(3, p=[0.56, 0.29, 0.15])]
    width = np.sqrt(rng.uniform(narrowest, widest) * log_uniform(rng, narrowest, widest))
    shape = kind(rng, width if rng.random() < 0.93 else rng.uniform(1.5, 6))
    given = shape(1, 0)
    if kind is _shake and rng.random() < 0.4:  # measured shakes are grainy
        given = given * np.exp(rng.uniform(0, 0.4) * rng.standard_normal(given.shape))
    true, draw = [given], rng.random() / wrong
    if draw < (0.2 if kind is _shake else 0.7):
        true = [shape(1 / rng.uniform(0.9, 1.2 if kind is _shake else 1.6), rng.normal(0, 0.06))]
    elif draw < (0.35 if kind is _shake else 0.8):  # it varies over the frame
        true = [shape(np.exp(sign * rng.normal(0, 0.12)), sign * rng.normal(0, 0.12)) for sign in (1, -1)]
    elif draw < 1:
        given = _rough(given, rng)
    return _tidied(given), list(map(_tidied, true))
