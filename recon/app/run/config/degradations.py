"""The noise that a run adds to simulated data. One entry of ``DEGRADATIONS`` is a choice with its keys and checks."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from recon.app.run.config import captures
from recon.tasks.declarations.option import Option
from recon.tasks.declarations.values import Number


@dataclass(frozen=True)
class Exposure:
    """What a degradation may need beside its own keys."""

    #: The image's axes, in the order B…, Z, Y, X, C.
    axes: str
    white: float
    rng: np.random.Generator


@dataclass(frozen=True)
class Degradation:
    #: ``add(image, exposure, **keys)`` returns the noisy image.
    add: Callable[..., np.ndarray]
    #: Each is the config key ``degradation.name``. Degradations that share a key share its ``Option``.
    keys: tuple[Option, ...] = ()
    #: ``told(**keys)`` returns the options that the method gets unless the config sets them, or sets another noise.
    told: Callable[..., dict[str, Any]] = lambda **keys: {}
    #: ``truth(image, white, **keys)`` is what no method could undo, and so is done to the truth too.
    truth: Callable[..., np.ndarray] = lambda image, white, **keys: image


def _gaussian(image: np.ndarray, exposure: Exposure, sigma: float) -> np.ndarray:
    return image + sigma * exposure.rng.standard_normal(image.shape)


def _poisson(image: np.ndarray, exposure: Exposure, peak: float, background: float) -> np.ndarray:
    if image.min() < -1e-9 * exposure.white:
        raise ValueError("Poisson noise needs an image with no negative values")
    return exposure.rng.poisson(peak * image.clip(0) + background) / peak


def _impulse(image: np.ndarray, exposure: Exposure, fraction: float) -> np.ndarray:
    draw = exposure.rng.random(image.shape)
    return np.where(draw < fraction, exposure.white * (draw < fraction / 2), image)


def _camera(image: np.ndarray, exposure: Exposure, peak: float, read_noise: float, quality: float) -> np.ndarray:
    colour = exposure.axes.endswith("C")
    return exposure.white * captures.camera(
        image / exposure.white, colour, peak, read_noise, round(quality), exposure.rng
    )


def _microscope(image: np.ndarray, exposure: Exposure, peak: float, read_noise: float, offset: float) -> np.ndarray:
    return _over_offset(captures.photon_counts(image, peak, read_noise, exposure.rng), exposure.white, peak, offset)


def _over_offset(image: np.ndarray, white: float, peak: float, offset: float, **others: Any) -> np.ndarray:
    """The detector's offset is added, and white stays white."""
    return (image + offset / peak) / (1 + offset / peak / white)


SIGMA = Option("sigma", Number(), None, "the standard deviation (default: the task's)")
PEAK = Option("peak", Number(positive=True), 200.0, "the expected counts of a pixel of value 1")
BACKGROUND = Option("background", Number(), 0.0, "the expected counts of the background")
FRACTION = Option("fraction", Number(below=1), 0.2, "the share of values set to black or white")
READ_NOISE = Option("read_noise", Number(), 1.5, "the standard deviation of the read noise, in counts")
QUALITY = Option("quality", Number(below=101), 92.0, "JPEG's quality, or 0 for no JPEG")
OFFSET = Option("offset", Number(), 20.0, "the detector's value with no light, in counts")

DEGRADATIONS = {
    "gaussian": Degradation(_gaussian, (SIGMA,), lambda sigma: {"noise": "gaussian"}),
    "poisson": Degradation(
        _poisson,
        (PEAK, BACKGROUND),
        lambda peak, background: {"noise": "poisson", "gain": 1 / peak, "background": background / peak},
    ),
    "impulse": Degradation(_impulse, (FRACTION,), lambda fraction: {"noise": "impulse"}),
    "camera": Degradation(_camera, (PEAK, READ_NOISE, QUALITY)),
    "microscope": Degradation(_microscope, (PEAK, READ_NOISE, OFFSET), truth=_over_offset),
    "none": Degradation(lambda image, exposure: image, told=lambda: {"noise": "gaussian"}),
}
