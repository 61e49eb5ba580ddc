"""The noise to deblur for: the sensor's, with the model error that an inexact PSF and JPEG add."""

import math
from dataclasses import replace

import numpy as np
from torch import Tensor

from recon.estimate.mismatch import Reading, read_mismatch
from recon.estimate.texture import without_texture
from recon.estimate.turned import is_turned
from recon.noise import Gaussian, Noise, Sensor
from recon.noise.base import BlurredPart, Observation
from recon.noise.blurred import Blurred, relative_variance
from recon.noise.whitening import whitening

FAINTEST = 2e-4  # of the range: the least noise that the network has learned to read an error against
_NEGLIGIBLE = 1.12  # a reading within this factor of the noise changes nothing
_UNTOUCHED = 1.2  # the widest margin of a sensor whose weak frequencies are as quiet as they look
_SURE = 0.9  # the chance of a plainly wrong PSF from which the user is told
TOO_WIDE = (
    "the image is sharper than this PSF allows, so less blur is undone and the result may ring: check the PSF's pixel "
    "size and optics, measure it on a star or bead that is not saturated, or estimate it with --psf auto (psf=None)"
)
_TURNED = (
    "the PSF fits the image better after half a turn, as if it were meant for correlation: try psf[::-1, ::-1], or "
    "estimate it with --psf auto (psf=None)"
)


def reading_of(sensor: Noise, seen: Observation) -> Reading:
    """The median over some of the image's PSFs."""
    sensor = sensor.sensor if isinstance(sensor, Blurred) else sensor
    own, parts = sensor.rescaled(seen.offset, seen.scale), _parts(seen)
    level = max(in_luminance(own) if own.sigma is not None else _rough_level(seen.frames[0]), FAINTEST)
    readings = [read_mismatch(image, out, relative_variance(own, image), kernel, level) for image, out, kernel in parts]
    return Reading(*np.median(readings or [Reading()], 0).tolist())


def with_model_error(sensor: Noise, seen: Observation, reading: Reading, is_measured: bool) -> tuple[Noise, str]:
    """``sensor`` with the model error of the ``reading``, and any doubt of the PSF, in words.

    White noise with no such error stays what it is. If the image shows less error than a sensor that ``is_measured``,
    some of the picture has passed for noise, and the sensor is corrected.
    """
    sensor, parts = Gaussian(sensor.sigma) if sensor == Sensor(sensor.sigma or 0.0) else sensor, _parts(seen)
    level = max(in_luminance(sensor), FAINTEST * seen.scale)
    error = level * math.sqrt(reading.excess**2 - 1) if reading.excess > _NEGLIGIBLE else 0.0
    if is_measured and reading.excess < 1 / _NEGLIGIBLE:
        sensor = _quieter(sensor, reading.excess)
    if is_measured and parts and not error:
        sensor = without_texture(sensor, parts[0].kernel)
    doubt = _TURNED if parts and is_turned(parts[0]) else TOO_WIDE if reading.doubt > _SURE else ""
    if not error and isinstance(sensor, Gaussian):
        return sensor, doubt
    return Blurred(math.hypot(sensor.sigma or 0.0, error), sensor, error), doubt


def with_whitening(noise: Noise, seen: Observation) -> Noise:
    """``noise`` with a filter for its correlation, if it has no model error.

    JPEG leaves such an error. It empties the high frequencies of picture and noise alike, so none can be trusted.
    """
    if not (isinstance(noise, Blurred) and seen.is_plain_blur and _parts(seen)) or noise.model_error:
        return noise
    sensor = noise.sensor
    if not (isinstance(sensor, Sensor) and sensor.spectrum and sensor.margin < _UNTOUCHED):
        return noise
    variances = (sensor.sigma / sensor.level) ** 2 * np.mean(sensor.spectrum, 0).reshape(8, 8)
    return replace(noise, whitening=whitening(variances, _parts(seen)[0].kernel))


def _parts(seen: Observation) -> list[BlurredPart]:
    return [part for part in seen.blurs[:: max(1, len(seen.blurs) // 4)] if part.kernel is not None]


def _rough_level(frame: Tensor) -> float:
    """Of white noise that nobody has measured, from the finest diagonal detail, of which a blur leaves little."""
    detail = frame[..., :512, :512].diff(dim=-1).diff(dim=-2).abs()
    return float(detail.median()) / (2 * 0.6745) if detail.numel() else 0.0


def _quieter(sensor: Noise, factor: float) -> Noise:
    """Any stripes go too, since lines of print pass for those."""
    sensor = replace(sensor, sigma=factor * (sensor.sigma or 0.0))
    if not isinstance(sensor, Sensor):
        return sensor
    return replace(sensor, curve=sensor.curve and sensor.curve.times(factor**2), stripes=Sensor.stripes)


def in_luminance(sensor: Noise) -> float:
    if isinstance(sensor, Sensor) and sensor.spectrum is not None:
        return replace(sensor, spectrum=sensor.spectrum[:1]).level
    return sensor.level
