"""Measure each image of a batch: its range, then its noise, and under a blur its outliers and the model error."""

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from recon.estimate.calibration import Calibration
from recon.estimate.capture import Capture, Outliers
from recon.estimate.channels import principal_components
from recon.estimate.defects import pile_up
from recon.estimate.levels import with_level
from recon.estimate.model_error import TOO_WIDE, blurred_parts, doubt_of, reading_of, with_model_error, with_whitening
from recon.estimate.outliers import find_clipped, find_defects, find_outliers, joined
from recon.estimate.ranges import extremes, usual_extremes
from recon.estimate.sensor import measure_noise
from recon.estimate.trial import with_misfit
from recon.noise import Auto, Noise, Sensor

_DARK = 0.15  # the mean of a picture, as a share of its top
# The chance of a sparse scene from which it gets the frame prior. A wrong choice costs such a scene several decibels,
# and a photograph about half of one.
_SPARSE = 0.4
_LAMPS = 0.2  # of the pixels: if more are clipped, they are paper or sky
_NEARLY_WHITE, _WHITE = 0.01, (0.02, 0.95)  # of the range, and of the pixels


@dataclass(frozen=True)
class Settings:
    """What the caller has said, and what is left to measure. Lists and arrays have an entry for each image."""

    noise: list[Noise]
    #: Whether the noise models are completed, and whether hot and clipped pixels are looked for unasked.
    fits_noise: bool = True
    robust: bool = True
    #: A level, "auto" or "none".
    saturation: float | str = "auto"
    data_range: np.ndarray | None = None
    #: Whether a few extreme pixels count toward the range.
    full_range: bool = False
    #: Whether the forward model lets an offset be taken from both the data and the scene.
    centred: bool = True
    #: Whether to warn of a PSF that does not fit, and ``Calibration.keeps_light``.
    doubts_psf: bool = True
    keeps_light: bool = True
    #: Whether the deblurring network is a candidate, so that ``Calibration.suits_network`` is needed.
    offers_network: bool = False
    #: Whether ``Calibration.components`` are needed.
    finds_components: bool = False
    #: Whether a trial solve may use compiled kernels.
    fuse: bool = True


def calibrate(
    capture: Capture, settings: Settings, ends: np.ndarray | None = None
) -> tuple[list[Calibration], Capture]:
    """A calibration for each image, and the capture normalised and with its outliers marked.

    If the capture is a sample of larger images, ``ends`` has their least and greatest values as two rows.
    """
    ranged, least = _ranges(capture.without(capture.blank), settings, ends)
    capture = capture.normalize(ranged)
    if not (settings.fits_noise or settings.finds_components or capture.blurs):
        return ranged, capture
    each = zip(_images(capture), ranged, least, strict=True)
    found = [_completed(image, own, lowest, settings) for image, own, lowest in each]
    return [calibration for calibration, _ in found], replace(capture, outliers=joined([marks for _, marks in found]))


def calibrated(capture: Capture, calibrations: Sequence[Calibration]) -> Capture:
    """As ``calibrate`` returns it, for calibrations that are known."""
    extremes(capture.frames, capture.without(capture.blank).observed)  # refuses NaN
    capture = capture.normalize(calibrations)
    return replace(capture, outliers=joined(list(map(find_outliers, _images(capture), calibrations))))


def _images(capture: Capture) -> Iterator[Capture]:
    """Each without its blank pixels."""
    return map(capture.without(capture.blank).image, range(len(capture.frames[0])))


def _ranges(capture: Capture, settings: Settings, ends: np.ndarray | None) -> tuple[list[Calibration], list[float]]:
    """Calibrations that have only the range and the noise as it was given, and the least value of each image."""
    dtype = capture.frames[0].dtype
    least, most = low, high = extremes(capture.frames, capture.observed) if ends is None else tuple(ends)
    if (most - least > torch.finfo(dtype).max).any():
        raise ValueError(f"the range of the image overflows {dtype}: scale it down")
    settings.noise[0].check(least.min())
    if not settings.full_range:
        low, high = usual_extremes(capture.frames, capture.observed, low, high)
    offsets = low / 2 + high / 2 if settings.centred and settings.noise[0].lowest == -math.inf else np.zeros(len(low))
    offsets = torch.from_numpy(offsets).to(dtype).double().numpy()  # so that taking them away is exact
    scales, tops = _scales(low, high, settings.data_range, dtype), np.where(high < most, high, np.inf)
    each = zip(offsets.tolist(), scales.tolist(), settings.noise, tops.tolist(), strict=True)
    return [Calibration(*own, keeps_light=settings.keeps_light) for own in each], least.tolist()


def _scales(low: np.ndarray, high: np.ndarray, given: np.ndarray | None, dtype: torch.dtype) -> np.ndarray:
    if given is None:
        return np.where(high > low, high - low, np.where(high == 0, 1, abs(high)))
    if (high > low)[given == 0].any():
        raise ValueError("data_range must be positive")
    if (given > torch.finfo(dtype).max).any():
        raise ValueError(f"data_range overflows {dtype}")
    return np.where(given == 0, 1, given)


def _completed(image: Capture, found: Calibration, least: float, settings: Settings) -> tuple[Calibration, Outliers]:
    """From the calibration of one image that has only its range, and the noise as it was given."""
    given = found.noise
    if settings.finds_components and image.frames[0].shape[1] > 1:
        found = replace(found, components=principal_components(image.complete[0][0]))
    if settings.fits_noise:
        found = replace(found, noise=(measure_noise if isinstance(given, Auto) else with_level)(image, found))
    if not image.blurs:
        return found, find_defects(image, found) if settings.fits_noise else Outliers()

    found = replace(found, sensor=found.noise, robust=settings.robust)
    defects = find_defects(image, found)
    sound = image.without_defects(defects)
    found = replace(found, saturation=_saturation(sound, found.noise, settings))
    sound = replace(sound, outliers=defects._replace(clipped=find_clipped(sound, found)))
    if settings.offers_network or isinstance(given, Auto | Sensor):
        found = _with_blur_read(sound, found, least, given, settings)
    found = replace(found, floor=_floor(sound, found, least))
    return found, find_outliers(image, found) if found.is_sharper else sound.outliers


def _with_blur_read(image: Capture, found: Calibration, least: float, given: Noise, settings: Settings) -> Calibration:
    """With ``suits_network`` and, unless the noise is ``given`` as final, the model error. It warns of a wrong PSF."""
    sensor, has_stars = found.noise, _has_stars(image, found)
    if isinstance(given, Auto) and (white := _white_ground(image, found)) is not None:
        sensor = measure_noise(image.without(white), found)
    parts = blurred_parts(image, found, found.extreme)
    reading = reading_of(sensor, parts, found)
    is_dense = (reading.sparse < _SPARSE or _has_lamps(image)) and not has_stars
    found = replace(found, suits_network=settings.offers_network and is_dense)
    if not isinstance(given, Auto | Sensor):
        return found

    noise = with_model_error(sensor, reading, image.kernel, found.scale, is_measured=isinstance(given, Auto))
    noise = noise if found.suits_network else with_whitening(noise, image)  # the network is told the spectrum
    doubt = doubt_of(parts, reading)
    found = replace(found, noise=noise)
    if (floor := _floor_for_trial(image, found, least, has_stars)) > -math.inf:
        noise, is_too_wide = with_misfit(blurred_parts(image, found)[0], found, floor, has_stars, settings.fuse)
        found = replace(found, suits_network=found.suits_network and not noise.traits.tikhonov)  # it ignores that term
        doubt = TOO_WIDE if is_too_wide and not doubt else doubt
    if doubt and settings.doubts_psf:
        warnings.warn(doubt, stacklevel=2)
    return replace(found, noise=noise, is_sharper=doubt == TOO_WIDE)


def _floor_for_trial(image: Capture, found: Calibration, least: float, has_stars: bool) -> float:
    """The least light in a trial restoration, or −∞ for no trial, which can tell nothing without such a bound."""
    if image.kernel is None or not image.is_plain_blur:
        return -math.inf
    floor = _floor(image, found, least)
    return least if has_stars and floor == -math.inf else floor


def _has_lamps(image: Capture) -> bool:
    """A few clipped highlights, at which the frame prior would ring."""
    return image.outliers.clipped is not None and float(image.outliers.clipped[0].float().mean()) < _LAMPS


def _white_ground(image: Capture, found: Calibration) -> torch.Tensor | None:
    """The pixels at the top of the range, if they are many. Clipping has removed their noise."""
    white = image.frames[0] >= found.offset + (0.5 - _NEARLY_WHITE) * found.scale
    return white if _WHITE[0] < float(white.float().mean()) < _WHITE[1] else None


def _has_stars(image: Capture, found: Calibration) -> bool:
    """Extreme pixels, unless all of them have been set aside."""
    hot, _, printed = image.outliers
    if found.extreme == math.inf or image.observed is None or hot is None and printed is None:
        return found.extreme < math.inf
    return bool(((image.frames[0] > found.extreme) & image.observed).any())


def _saturation(image: Capture, noise: Noise, settings: Settings) -> float | None:
    if settings.saturation == "auto" and settings.robust and noise.quadratic:
        observed = None if image.observed is None else torch.cat([image.observed] * len(image.frames))
        return pile_up(torch.cat(image.frames), observed)
    return None if isinstance(settings.saturation, str) else float(settings.saturation)


def _floor(image: Capture, found: Calibration, least: float) -> float:
    """Light is not negative. That matters for counts, on a dark ground, and where highlights and stars would ring."""
    noise, floor = found.noise, found.noise.floor
    if noise.quadratic and floor > least:  # an offset that the image goes clearly below is a wrong one
        floor = min(floor, least + 4 * float(noise.deviation(torch.tensor([least], dtype=torch.float64, device="cpu"))))
    frame = image.frames[0] if image.observed is None else image.frames[0].where(image.observed, torch.nan)
    is_dark = float(frame[..., ::4, ::4].nanmean()) < _DARK * (found.offset + found.scale / 2)
    rings = found.robust and (is_dark or found.saturation is not None or found.extreme < math.inf)
    return max(floor, 0.0) if least >= 0 and (floor > -math.inf or rings) else floor
