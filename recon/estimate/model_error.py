"""The noise to deblur for: the sensor's, with the model error that an inexact PSF and JPEG add."""

import math
from dataclasses import replace

import numpy as np
from torch import Tensor

from recon.estimate.calibration import Calibration
from recon.estimate.capture import Capture, KnownBlur, cropped
from recon.estimate.mismatch import Reading, read_mismatch
from recon.estimate.patterns import patterns
from recon.estimate.texture import without_texture
from recon.estimate.turned import is_turned
from recon.noise import Gaussian, Noise, Sensor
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


def blurred_parts(image: Capture, found: Calibration, top: float = math.inf) -> list[Capture]:
    """For a few of one image's PSFs, the part that shows it, normalised and without any pattern of the sensor's.

    A part's ``observed`` has the pixels to judge its PSF by: not those that are clipped, or above ``top``.
    """
    if image.kernel is None:
        return []
    sensor, parts = found.in_model_units(found.noise), []
    frames = [frame - patterns(frame, None, [sensor]) for frame in image.complete]
    for number, window, kernel in image.blurs[:: max(1, len(image.blurs) // 4)]:
        judged = image.without(image.outliers.clipped[number] if image.outliers.clipped else None)
        judged = judged.without(None if top == math.inf else frames[number] > (top - found.offset) / found.scale)
        observed = None if judged.observed is None else cropped(judged.observed, window)
        blurs = [KnownBlur(0, (), kernel)]
        parts.append(Capture([cropped(frames[number], window)], observed, blurs, is_volume=image.is_volume))
    return parts


def reading_of(sensor: Noise, parts: list[Capture], found: Calibration) -> Reading:
    """The median over the ``blurred_parts``."""
    own, readings = found.in_model_units(sensor.of_sensor), []
    for part in parts:
        frame, excluded = part.frames[0][0], None if part.observed is None else ~part.observed[0]
        level = max(in_luminance(own) if own.sigma is not None else _rough_level(frame), FAINTEST)
        readings.append(read_mismatch(frame, excluded, relative_variance(own, frame), _kernel(part), level))
    return Reading(*np.median(readings or [Reading()], 0).tolist())


def with_model_error(
    sensor: Noise, reading: Reading, kernel: np.ndarray | None, scale: float, is_measured: bool
) -> Noise:
    """``sensor`` with the model error of the ``reading``. White noise with no such error stays what it is.

    If the image shows less error than a sensor that ``is_measured``, some of the picture has passed for noise, and the
    sensor is corrected.
    """
    sensor = Gaussian(sensor.sigma) if sensor == Sensor(sensor.sigma or 0.0) else sensor
    level = max(in_luminance(sensor), FAINTEST * scale)
    error = level * math.sqrt(reading.excess**2 - 1) if reading.excess > _NEGLIGIBLE else 0.0
    if is_measured and reading.excess < 1 / _NEGLIGIBLE:
        sensor = _quieter(sensor, reading.excess)
    if is_measured and kernel is not None and not error:
        sensor = without_texture(sensor, kernel)
    if not error and isinstance(sensor, Gaussian):
        return sensor
    return Blurred(math.hypot(sensor.sigma or 0.0, error), sensor, error)


def doubt_of(parts: list[Capture], reading: Reading) -> str:
    """What to tell the user of the PSF, if anything."""
    if parts and is_turned(parts[0].frames[0][0], _kernel(parts[0])):
        return _TURNED
    return TOO_WIDE if reading.doubt > _SURE else ""


def with_whitening(noise: Noise, image: Capture) -> Noise:
    """``noise`` with a filter for its correlation, if it has no model error.

    JPEG leaves such an error. It empties the high frequencies of picture and noise alike, so none can be trusted.
    """
    sensor, kernel = noise.of_sensor, image.kernel
    if not (isinstance(noise, Blurred) and image.is_plain_blur) or kernel is None or noise.model_error:
        return noise
    if not (isinstance(sensor, Sensor) and sensor.spectrum and sensor.margin < _UNTOUCHED):
        return noise
    variances = (sensor.sigma / sensor.level) ** 2 * np.mean(sensor.spectrum, 0).reshape(8, 8)
    return replace(noise, whitening=whitening(variances, kernel))


def _kernel(part: Capture) -> np.ndarray:
    assert part.kernel is not None
    return part.kernel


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
