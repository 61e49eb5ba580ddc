"""The noise to deblur for: the sensor's, with the model error that an inexact PSF and JPEG add."""

import math

import numpy as np

from recon.estimate.psf_error import blocking, damage, unexplained
from recon.estimate.psf_fit import is_turned, misfit
from recon.noise import Gaussian, Noise, Sensor
from recon.noise.base import Observation
from recon.noise.blurred import Blurred, relative_variance
from recon.noise.whitening import whitening

# A level that the model error raises by less than this factor stays as it is. An exact PSF can seem that wrong on a
# small image, but it cannot seem to have JPEG's blocks, nor an error that is strong beside the picture.
_NEGLIGIBLE, _NEGLIGIBLE_IF_SURE = 2.0, 1.65
# A PSF's error follows the picture's edges, and so harms more than noise of the power that shows.
_HARM = 1.3
_MILD = (0.3, 0.5)  # the norms of PSFs between which that factor falls to one: a mild blur amplifies little
_MOST_DAMAGE = 4.0  # the largest error, over what `damage` finds, which is low: a second blur does less than the first
_STRONG, _TIKHONOV = 0.2, 0.3  # an error's share of the contrast, and the Tikhonov weight under a mild blur
# With this share of the pixels clipped or masked, the model error is a poor guess, and the solve slow to settle.
_MANY_EXCLUDED, _TIKHONOV_IF_EXCLUDED = 0.1, 0.005
_UNTOUCHED = 1.2  # the widest margin of a sensor whose weak frequencies are as quiet as they look
# The least misfit that counts, the Tikhonov weight as a multiple of it, and the largest such weight.
_LEAST_MISFIT, _FOR_MISFIT, _MOST_FOR_MISFIT = 0.005, 2.0, 0.05
_PLAIN_LEAK, _PLAIN_MISFIT = 0.1, 0.05  # from these on, the PSF is plainly wrong
TOO_WIDE = (
    "the image is sharper than this PSF allows, so less blur is undone and the result may ring: check the PSF's pixel "
    "size and optics, measure it on a star or bead that is not saturated, or estimate it with --psf auto (psf=None)"
)
_TURNED = (
    "the PSF fits the image better after half a turn, as if it were meant for correlation: try psf[::-1, ::-1], or "
    "estimate it with --psf auto (psf=None)"
)


def with_model_error(sensor: Noise, seen: Observation) -> tuple[Noise, str]:
    """``sensor`` with the model error that the image shows, and any doubt of the PSF, in words.

    White noise with no such error stays what it is.
    """
    sensor = Gaussian(sensor.sigma) if sensor == Sensor(sensor.sigma or 0.0) else sensor
    own, jpeg = sensor.rescaled(seen.offset, seen.scale), seen.scale * blocking(seen.frames[0])
    parts = [part for part in seen.blurs[:: max(1, len(seen.blurs) // 4)] if part.kernel is not None]
    found = [unexplained(*part[:3], relative_variance(own, part.image)) for part in parts]
    level_shown, leak = np.median(found or [(0.0, 0.0)], 0).tolist()
    # What JPEG has left is also in the sensor's noise and in what shows, so none of the three adds to another.
    shown, tikhonov = max(seen.scale * level_shown, jpeg), 0.0
    contrast = seen.scale * float(seen.frames[0].std()) if seen.frames[0].numel() > 1 else 0.0
    level = sensor.level
    error = math.sqrt(max(shown**2 - level**2, 0))
    if parts and error:
        error *= 1.0 if jpeg else float(np.interp(np.linalg.norm(parts[0].kernel), _MILD, [_HARM, 1]))
        error = min(error, _MOST_DAMAGE * seen.scale * max(damage(part.image, part.kernel) for part in parts))
        negligible = _NEGLIGIBLE_IF_SURE if jpeg or error > _STRONG * contrast else _NEGLIGIBLE
        error *= math.hypot(level, error) > negligible * level
        excluded = parts[0].excluded
        if error and excluded is not None and float(excluded.float().mean()) > _MANY_EXCLUDED:
            tikhonov = _TIKHONOV_IF_EXCLUDED
        if error:  # there is little to gain from a mild blur, and so to risk
            tikhonov = max(tikhonov, float(np.interp(np.linalg.norm(parts[0].kernel), _MILD, [0, _TIKHONOV])))
    doubt = _TURNED if parts and is_turned(parts[0]) else TOO_WIDE if error and leak > _PLAIN_LEAK else ""
    if not error and isinstance(sensor, Gaussian):
        return sensor, doubt
    filter_ = None
    # JPEG empties the high frequencies of picture and noise alike, which is no reason to believe them.
    if isinstance(sensor, Sensor) and sensor.spectrum and sensor.margin < _UNTOUCHED and not (jpeg or tikhonov):
        variances = (sensor.sigma**2 * np.mean(sensor.spectrum, 0) + error**2) / (level**2 + error**2)
        filter_ = whitening(variances.reshape(8, 8), parts[0].kernel) if parts and seen.is_plain_blur else None
    return Blurred(math.hypot(sensor.sigma or 0.0, error), sensor, error, filter_, tikhonov * seen.is_plain_blur), doubt


def with_misfit(noise: Noise, seen: Observation, floor: float, is_starry: bool) -> tuple[Noise, str]:
    """``noise`` with a Tikhonov weight for what no scene above ``floor`` explains, and any doubt of the PSF.

    A PSF's error grows with each source. Taken for white noise, that of bright stars would drown the faint ones. A
    Tikhonov term costs all of them the same share of their sharpness.
    """
    part, sensor = seen.blurs[0], getattr(noise, "sensor", noise)
    if part.kernel is None or not seen.is_plain_blur:
        return noise, ""
    share = misfit(part, (floor - seen.offset) / seen.scale, sensor.rescaled(seen.offset, seen.scale))
    if share < _LEAST_MISFIT:
        return noise, ""
    error = 0.0 if is_starry else getattr(noise, "model_error", 0.0)
    tikhonov = max(min(_FOR_MISFIT * share, _MOST_FOR_MISFIT), getattr(noise, "tikhonov", 0.0))
    noise = Blurred(math.hypot(sensor.sigma or 0.0, error), sensor, error, None, tikhonov)
    return noise, TOO_WIDE if share > _PLAIN_MISFIT else ""
