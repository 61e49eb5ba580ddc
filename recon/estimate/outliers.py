"""Outlier detection: the hot, clipped and overprinted pixels of an image, which follow from it and its calibration."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from recon.estimate.calibration import Calibration
from recon.estimate.capture import Capture, Outliers
from recon.estimate.defects import hot_pixels
from recon.estimate.impulses import struck
from recon.estimate.overlay import find_print
from recon.estimate.ranges import extremes

_NEARLY_CLIPPED = 2.0  # standard deviations of the noise
_SHARPEST_OPTICS = np.exp(-np.add.outer(*[np.arange(-2, 3) ** 2] * 2) / (2 * 0.75**2))  # that pixels still resolve


def find_outliers(image: Capture, calibration: Calibration) -> Outliers:
    """Of one image."""
    defects = find_defects(image, calibration)
    return defects._replace(clipped=find_clipped(image.without_defects(defects), calibration))


def joined(images: Sequence[Outliers]) -> Outliers:
    """Those of a batch."""

    def stacked(masks: Sequence[Tensor | None]) -> Any:
        like = next((mask for mask in masks if mask is not None), None)
        return None if like is None else torch.cat([torch.zeros_like(like) if m is None else m for m in masks])

    count = max(len(image.clipped or ()) for image in images)
    clipped = [stacked([one.clipped[frame] if one.clipped else None for one in images]) for frame in range(count)]
    return Outliers(stacked([one.hot for one in images]), clipped or None, stacked([one.printed for one in images]))


def find_defects(image: Capture, calibration: Calibration) -> Outliers:
    """The print and the hot pixels of one image. Print comes first, or its thin strokes would pass for hot."""
    printed = _find_print(image, calibration)
    return Outliers(_find_hot(image.without(printed), calibration), None, printed)


def _find_print(image: Capture, calibration: Calibration) -> Tensor | None:
    frame, sensor = image.frames[0], calibration.sensor
    is_plane = image.is_plain_blur and len(image.frames) == 1 and frame.ndim == 4
    if not (is_plane and calibration.robust and sensor and sensor.quadratic) or calibration.is_sharper:
        return None
    observed, kernels = None if image.observed is None else image.observed[0], [blur.kernel for blur in image.blurs]
    span = calibration.scale if calibration.extreme == math.inf else float(np.ptp(extremes([frame], image.observed)))
    found = find_print(frame[0], observed, kernels, span, sensor.sigma or 0.0)
    return None if found is None else (found if observed is None else found & observed)[None]


def _find_hot(image: Capture, calibration: Calibration) -> Tensor | None:
    """The observed pixels of one image that are impulses, or too sharp for its PSF, in any frame."""
    noise, found = calibration.in_model_units(calibration.sensor or calibration.noise), []
    if impulses := noise.traits.impulses:
        found = [reduce(torch.logical_or, (struck(frame, impulses) for frame in image.complete))]
    kept = image.without(found[0] if found else None)
    frames = kept.unbatched[0] if calibration.robust and noise.quadratic else []
    for number, frame in enumerate(frames):
        kernels = [blur.kernel for blur in image.blurs if blur.frame == number]
        kernels = [_SHARPEST_OPTICS] if calibration.is_sharper else kernels
        if (hot := hot_pixels(frame, kernels, noise.deviation, noise.sigma or 0.0)) is not None:
            found.append(hot[None])
    if not found:
        return None
    hot = reduce(torch.logical_or, found)
    return hot if image.observed is None else hot & image.observed


def find_clipped(image: Capture, calibration: Calibration) -> list[Tensor] | None:
    """The observed pixels of one image that are clipped, in each frame."""
    level, offset, scale = calibration.saturation, calibration.offset, calibration.scale
    if level is None or calibration.sensor is None:
        return None
    noise = calibration.in_model_units(calibration.sensor)
    if noise.quadratic and noise.sigma is not None:  # noise and JPEG take a clipped pixel a little below the level
        top = torch.tensor([(level - offset) / scale], dtype=torch.float64, device="cpu")
        level -= scale * min(_NEARLY_CLIPPED * float(noise.deviation(top)), 0.02)
    found = [frame >= level if image.observed is None else (frame >= level) & image.observed for frame in image.frames]
    return found if any(part.any() for part in found) else None
