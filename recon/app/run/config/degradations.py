"""The noise that a run adds to simulated data. One entry of ``DEGRADATIONS`` is a choice with its keys and checks."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from recon.app.run.config import captures
from recon.app.run.config.own_degradation import degraded_by
from recon.tasks.options.option import Option
from recon.tasks.options.values import Number, Value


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


def _few_photons(image: np.ndarray, exposure: Exposure, mean: float) -> np.ndarray:
    return _poisson(image, exposure, mean / (image.mean() or exposure.white), 0)


def _speckle(image: np.ndarray, exposure: Exposure, looks: float) -> np.ndarray:
    return image * exposure.rng.gamma(looks, 1 / looks, image.shape)


def _uneven(image: np.ndarray, exposure: Exposure, level: float) -> np.ndarray:
    """From a third of the level in the middle to five thirds in the corners, as after a correction for vignetting."""
    down, across = (_along(letter, partial(np.linspace, -1, 1), image, exposure) ** 2 for letter in "YX")
    return image + level * (1 + 2 * (down + across)) / 3 * exposure.rng.standard_normal(image.shape)


def _stripes(letter: str, image: np.ndarray, exposure: Exposure, level: float) -> np.ndarray:
    """An offset for each row or column, and white noise of half that level."""
    offsets = _along(letter, exposure.rng.standard_normal, image, exposure)
    return _gaussian(image + level * offsets, exposure, level / 2)


def _along(letter: str, values: Callable[[int], np.ndarray], image: np.ndarray, exposure: Exposure) -> np.ndarray:
    axis = exposure.axes.index(letter) - len(exposure.axes)
    return values(image.shape[axis]).reshape(-1, *(1,) * (-axis - 1))


def _jpeg(image: np.ndarray, exposure: Exposure, jpeg_quality: float) -> np.ndarray:
    plane = image.shape[-2 - exposure.axes.endswith("C") :]
    if plane[2:] not in ((), (3,)):
        raise ValueError(f"JPEG takes grey or RGB pictures, not {plane[2]} channels")
    planes = image.reshape(-1, *plane) / exposure.white
    return exposure.white * np.reshape([captures.jpeg(one, round(jpeg_quality)) for one in planes], image.shape)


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


def _custom(image: np.ndarray, exposure: Exposure, object: dict[str, Any]) -> np.ndarray:
    return degraded_by(object, image, exposure.axes, exposure.rng)


SIGMA = Option("sigma", Number(), None, "the standard deviation (default: the task's)")
PEAK = Option("peak", Number(positive=True), 200.0, "the expected counts of a pixel of value 1")
BACKGROUND = Option("background", Number(), 0.0, "the expected counts of the background")
FRACTION = Option("fraction", Number(below=1), 0.2, "the share of values set to black or white")
READ_NOISE = Option("read_noise", Number(), 1.5, "the standard deviation of the read noise, in counts")
QUALITY = Option("quality", Number(below=101), 92.0, "JPEG's quality, or 0 for no JPEG")
OFFSET = Option("offset", Number(), 20.0, "the detector's value with no light, in counts")
MEAN = Option("mean", Number(positive=True), 0.1, "the expected counts of an average pixel")
LOOKS = Option("looks", Number(positive=True), 1.0, "the number of independent speckle patterns that are averaged")
LEVEL = Option("level", Number(), 0.05, "the standard deviation of the stripes, or about that of uneven noise")
JPEG_QUALITY = Option("jpeg_quality", Number(positive=True, below=101), 20.0, "JPEG's quality")
OBJECT = Option("object", Value(), None, "a _target_ that gives a function from a clean tensor to a noisy one")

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
    "salt_and_pepper": Degradation(_impulse, (FRACTION,)),
    "few_photons": Degradation(_few_photons, (MEAN,)),
    "speckle": Degradation(_speckle, (LOOKS,)),
    "uneven": Degradation(_uneven, (LEVEL,)),
    "rows": Degradation(partial(_stripes, "Y"), (LEVEL,)),
    "columns": Degradation(partial(_stripes, "X"), (LEVEL,)),
    "jpeg": Degradation(_jpeg, (JPEG_QUALITY,)),
    "custom": Degradation(_custom, (OBJECT,)),
    "none": Degradation(lambda image, exposure: image, told=lambda: {"noise": "gaussian"}),
}
