"""Measure each image of a batch: its range, then its noise, and under a blur its outliers and the model error."""

import math
import warnings
from dataclasses import dataclass, replace

import numpy as np
import torch

from recon.estimate.calibration import Calibration
from recon.estimate.capture import Capture, cropped
from recon.estimate.channels import principal_components
from recon.estimate.defects import pile_up
from recon.estimate.levels import with_level
from recon.estimate.model_error import TOO_WIDE, reading_of, with_model_error, with_whitening
from recon.estimate.outliers import Outliers, find_clipped, find_defects, find_outliers, joined
from recon.estimate.patterns import patterns
from recon.estimate.ranges import extremes, usual_extremes
from recon.estimate.sensor import measure_noise
from recon.estimate.star_field import with_misfit
from recon.noise import Auto, Noise, Sensor
from recon.noise.base import BlurredPart, Observation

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


def calibrate(
    capture: Capture, settings: Settings, ends: np.ndarray | None = None
) -> tuple[list[Calibration], Outliers]:
    """A calibration for each image, and the outliers that it implies, which were found on the way.

    If the capture is a sample of larger images, ``ends`` has their least and greatest values as two rows.
    """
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
    ranged = [Calibration(*own, keeps_light=settings.keeps_light) for own in each]
    if settings.finds_components and capture.frames[0].shape[1] > 1:
        images = (capture.image(i).complete(one.offset, one.scale)[0] for i, one in enumerate(ranged))
        ranged = [replace(one, components=principal_components(next(images))) for one in ranged]
    if not (settings.fits_noise or capture.blurs):
        return ranged, Outliers()
    found = [_completed(capture.image(i), one, float(least[i]), settings) for i, one in enumerate(ranged)]
    return [calibration for calibration, _ in found], joined([outliers for _, outliers in found])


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
    if settings.fits_noise:
        seen = _observation(image, found, None)
        found = replace(found, noise=measure_noise(seen) if isinstance(given, Auto) else with_level(given, seen))
    if not image.blurs:
        return found, find_defects(image, found)
    found = replace(found, sensor=found.noise, robust=settings.robust)
    outliers = find_defects(image, found)
    whole, image = image, outliers.left_of(image)
    found = replace(found, saturation=_saturation(image, found.noise, settings))
    outliers = outliers._replace(clipped=find_clipped(image, found))
    doubt = ""
    if settings.offers_network or isinstance(given, Auto | Sensor):
        found, doubt = _with_blur_read(image, found, outliers, least, given, settings)
    if doubt and settings.doubts_psf:
        warnings.warn(doubt, stacklevel=2)
    found = replace(found, floor=_floor(image, found, least), is_sharper=doubt == TOO_WIDE)
    return found, find_outliers(whole, [found]) if found.is_sharper else outliers


def _with_blur_read(
    image: Capture, found: Calibration, outliers: Outliers, least: float, given: Noise, settings: Settings
) -> tuple[Calibration, str]:
    """With ``suits_network`` and, unless the noise is ``given`` as final, the model error. And any doubt of the PSF."""
    noise, clipped, has_stars = found.noise, outliers.clipped, _has_stars(image, found, outliers)
    if isinstance(given, Auto) and (white := _white_ground(image, found)) is not None:
        noise = measure_noise(_observation(image.without(white), replace(found, sensor=None), None))
    reading = reading_of(noise, seen := _observation(image, found, clipped, found.extreme))
    has_lamps = clipped is not None and float(clipped[0].float().mean()) < _LAMPS  # the frame prior rings at those
    is_dense = (reading.sparse < _SPARSE or has_lamps) and not has_stars
    found = replace(found, suits_network=settings.offers_network and is_dense)
    if not isinstance(given, Auto | Sensor):
        return found, ""
    noise, doubt = with_model_error(noise, seen, reading, is_measured=isinstance(given, Auto))
    noise = noise if found.suits_network else with_whitening(noise, seen)  # the network is told the spectrum
    if has_stars:
        floor = _floor(image, replace(found, noise=noise), least)
        noise, too_wide = with_misfit(
            noise, _observation(image, found, clipped), least if floor == -math.inf else floor
        )
        doubt = TOO_WIDE if too_wide and not doubt else doubt
    return replace(found, noise=noise), doubt


def _white_ground(image: Capture, found: Calibration) -> torch.Tensor | None:
    """The pixels at the top of the range, if they are many. Clipping has removed their noise."""
    white = image.frames[0] >= found.offset + (0.5 - _NEARLY_WHITE) * found.scale
    return white if _WHITE[0] < float(white.float().mean()) < _WHITE[1] else None


def _has_stars(image: Capture, found: Calibration, outliers: Outliers) -> bool:
    """Extreme pixels, unless all of them have been set aside."""
    if found.extreme == math.inf or image.observed is None or outliers.hot is None and outliers.printed is None:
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


def _observation(
    image: Capture, found: Calibration, clipped: list[torch.Tensor] | None, top: float = math.inf
) -> Observation:
    """The PSF is not to be judged by the pixels that are ``clipped``, or above ``top``."""
    frames, observed = image.complete(found.offset, found.scale), None if image.observed is None else image.observed[0]
    if found.sensor is not None:
        noise = [found.sensor.rescaled(found.offset, found.scale)]
        frames = [frame - patterns(frame[None], None, noise)[0] for frame in frames]
    parts = []
    for number, window, kernel in image.blurs:
        frame = frames[number]
        marks = [] if observed is None else [~observed]
        marks += [] if clipped is None else [clipped[number][0]]
        marks += [] if top == math.inf else [frame > (top - found.offset) / found.scale]
        excluded = cropped(torch.stack(marks).any(0, keepdim=True), window)[0] if marks else None
        shows = not image.is_sampled and (frame.ndim == 3 or image.is_volume)
        mean = kernel.reshape(-1, *kernel.shape[1 - frame.ndim :]).mean(0) if shows else None
        parts.append(BlurredPart(cropped(frame[None], window)[0], excluded, mean))
    return Observation(
        frames, observed, found.offset, found.scale, image.is_volume, parts, image.is_plain_blur, image.boxes
    )
