"""The error that deblurring meets: a sensor's noise, and what the PSF does not explain."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from recon.noise.base import Noise, Observation
from recon.noise.curves import Photons
from recon.noise.gaussian import Gaussian
from recon.noise.misfit import blocking, damage, unexplained
from recon.noise.sensor import Sensor, smoothed
from recon.noise.whitening import Whitening, whitening

# A level that the misfit raises by less than this factor stays as it is. An exact PSF can seem that wrong on a small
# image, but it cannot seem to have JPEG's blocks, nor an error that is strong beside the picture.
_NEGLIGIBLE, _NEGLIGIBLE_IF_SURE = 2.0, 1.65
# A PSF's error follows the picture's edges, and so harms more than noise of the power that shows.
_HARM = 1.3
_MILD = (0.3, 0.5)  # the norms of PSFs between which that factor falls to one: a mild blur amplifies little
# The power of the variance that divides a square. Bright parts have more contrast too, so 1 would smooth them too much.
_TEMPER = 0.75
_LEAST_BELIEF = 0.05  # or the light of a bright star would be slow to add up
_MOST_DAMAGE = 4.0  # the largest misfit, over what `damage` finds, which is low: a second blur does less than the first
_STRONG, _SHOWN_ENOUGH, _LEAST_TRUST, _CAUTION = 0.2, 0.4, 0.35, 0.6
_MUCH_DOUBT = 0.1  # with this share of the pixels clipped or masked, the misfit is a poor guess
_UNTOUCHED = 1.2  # the widest margin of a sensor whose weak frequencies are as quiet as they look


@dataclass(frozen=True, repr=False)
class Blurred(Noise):
    """The noise of ``sensor``, and white noise of level ``misfit`` for the errors of the PSF and of JPEG."""

    sigma: float = 0.0
    sensor: Noise = Gaussian(0.0)
    misfit: float = 0.0
    whitening: Whitening | None = None
    #: Where the level is in doubt, the weight of ‖x − y‖² beside the data term. It keeps the result nearer the image.
    caution: float = 0.0

    name = "blurred"

    @classmethod
    def of(cls, sensor: Noise, seen: Observation) -> Noise:
        """``sensor`` with the misfit that the image shows. White noise with none stays what it is."""
        sensor = Gaussian(sensor.sigma) if sensor == Sensor(sensor.sigma or 0.0) else sensor
        own, jpeg = sensor.rescaled(seen.offset, seen.scale), seen.scale * blocking(seen.frames[0])
        parts = [part for part in seen.blurs[:: max(1, len(seen.blurs) // 4)] if part.kernel is not None]
        found = [unexplained(part.image, part.doubtful, part.kernel, _variance(own, part.image)) for part in parts]
        # What JPEG has left is also in the sensor's noise and in what shows, so none of the three adds to another.
        shown, caution = max(seen.scale * float(np.median(found or [0.0])), jpeg), 0.0
        contrast = seen.scale * float(seen.frames[0].std()) if seen.frames[0].numel() > 1 else 0.0
        if parts and isinstance(sensor, Sensor) and sensor.spectrum:
            sensor, caution = _hedged(sensor, shown, contrast)
        level = sensor.level
        misfit = math.sqrt(max(shown**2 - level**2, 0))
        if parts and misfit:
            misfit *= 1.0 if jpeg else float(np.interp(np.linalg.norm(parts[0].kernel), _MILD, [_HARM, 1]))
            misfit = min(misfit, _MOST_DAMAGE * seen.scale * max(damage(part.image, part.kernel) for part in parts))
            misfit *= (
                math.hypot(level, misfit)
                > (_NEGLIGIBLE_IF_SURE if jpeg or misfit > _STRONG * contrast else _NEGLIGIBLE) * level
            )
            doubtful = parts[0].doubtful
            if misfit and doubtful is not None and float(doubtful.float().mean()) > _MUCH_DOUBT:
                caution = max(caution, _CAUTION / 4)
            if misfit:  # there is little to gain from a mild blur, and so to risk
                caution = max(caution, float(np.interp(np.linalg.norm(parts[0].kernel), _MILD, [0, _CAUTION / 2])))
        if not misfit and isinstance(sensor, Gaussian):
            return sensor
        filter_ = None
        # JPEG empties the high frequencies of picture and noise alike, which is no reason to believe them.
        if isinstance(sensor, Sensor) and sensor.spectrum and sensor.margin < _UNTOUCHED and not (jpeg or caution):
            variances = (sensor.sigma**2 * np.mean(sensor.spectrum, 0) + misfit**2) / (level**2 + misfit**2)
            filter_ = whitening(variances.reshape(8, 8), parts[0].kernel) if parts and seen.is_plain_blur else None
        return cls(math.hypot(sensor.sigma or 0.0, misfit), sensor, misfit, filter_, caution * seen.is_plain_blur)

    def fitted(self, seen: Observation) -> Noise:
        self.sensor.fitted(seen)
        if not seen.blurs:
            return self.sensor
        return self if seen.is_plain_blur else replace(self, whitening=None, caution=0.0)

    def rescaled(self, offset: float, scale: float) -> Noise:
        sensor = self.sensor.rescaled(offset, scale)
        return replace(self, sigma=self.sigma / scale, sensor=sensor, misfit=self.misfit / scale)

    @property
    def level(self) -> float:
        return math.hypot(self.sensor.level, self.misfit) * (1 if self.whitening is None else self.whitening.level)

    @property
    def floor(self) -> float:
        curve = getattr(self.sensor, "curve", None)
        if not isinstance(curve, Photons):
            return -math.inf
        # The offset of correlated noise is too uncertain to bound the light by.
        return min(curve.offset, 0.0) if getattr(self.sensor, "spectrum", None) else curve.offset

    def deviation(self, brightness: Tensor) -> Tensor:
        return self.sensor.deviation(brightness)

    @classmethod
    def precision(cls, models: Sequence[Any], images: Tensor) -> Tensor | None:
        variances = [_variance(model.sensor, image) for model, image in zip(models, images, strict=True)]
        if all(variance is None for variance in variances):
            return None
        found = torch.ones_like(images[:, :1])
        for row, model, variance in zip(found, models, variances, strict=True):
            if variance is not None:
                share = 1 / (1 + (model.misfit / model.sensor.level) ** 2)
                row.copy_(variance.mul_(share).add_(1 - share).pow_(-_TEMPER).clamp_min_(_LEAST_BELIEF))
        return found

    def describe(self) -> str:
        return self.sensor.describe() + f", with a misfit of {self.misfit:.3g}" * bool(self.misfit)


def _hedged(sensor: Sensor, shown: float, contrast: float) -> tuple[Sensor, float]:
    """A blur gives fine texture the spectrum of grain. True grain also shows where the PSF passes little.

    If it does not, and would make up much of the picture's ``contrast``, the two cannot be told apart. It is then taken
    at a part of its strength, lest texture be wiped out, and with a caution, lest grain be amplified.
    """
    if shown >= _SHOWN_ENOUGH * sensor.level or sensor.level < _STRONG * contrast:
        return sensor, 0.0
    doubt = min(math.log(_SHOWN_ENOUGH * sensor.level / max(shown, 1e-30 * sensor.level)) / math.log(5), 1)
    trust = _LEAST_TRUST**doubt
    return replace(
        sensor, sigma=trust * sensor.sigma, curve=sensor.curve and sensor.curve.times(trust**2)
    ), _CAUTION * doubt


def _variance(sensor: Noise, image: Tensor) -> Tensor | None:
    return sensor.variance(smoothed(image)) if isinstance(sensor, Sensor) and sensor.curve is not None else None
