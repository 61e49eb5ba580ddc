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
from recon.noise.misfit import blocking, unexplained
from recon.noise.sensor import Sensor, smoothed
from recon.noise.whitening import Whitening, whitening

_NEGLIGIBLE = 1.4  # a level that the misfit raises by less than this factor stays as it is
# A PSF's error follows the picture's edges, and so harms more than noise of the power that shows.
_HARM = 1.6
# The power of the variance that divides a square. Bright parts have more contrast too, so 1 would smooth them too much.
_TEMPER = 0.75
_UNTOUCHED = 1.2  # the widest margin of a sensor whose weak frequencies are as quiet as they look


@dataclass(frozen=True, repr=False)
class Blurred(Noise):
    """The noise of ``sensor``, and white noise of level ``misfit`` for the errors of the PSF and of JPEG."""

    sigma: float = 0.0
    sensor: Noise = Gaussian(0.0)
    misfit: float = 0.0
    whitening: Whitening | None = None

    name = "blurred"

    @classmethod
    def of(cls, sensor: Noise, seen: Observation) -> Noise:
        """``sensor`` with the misfit that the image shows. White noise with none stays what it is."""
        sensor = Gaussian(sensor.sigma) if sensor == Sensor(sensor.sigma or 0.0) else sensor
        own, level = sensor.rescaled(seen.offset, seen.scale), sensor.level
        views = [view for view in seen.blurs[:: max(1, len(seen.blurs) // 4)] if view.kernel is not None]
        found = [unexplained(view.image, view.doubtful, view.kernel, _variance(own, view.image)) for view in views]
        excess = (seen.scale * float(np.median(found or [0.0]))) ** 2 - level**2
        misfit = max(_HARM * math.sqrt(max(excess, 0)), jpeg := seen.scale * blocking(seen.frames[0]))
        misfit *= math.hypot(level, misfit) > _NEGLIGIBLE * level
        if not misfit and isinstance(sensor, Gaussian):
            return sensor
        filter_ = None
        # JPEG empties the high frequencies of picture and noise alike, which is no reason to believe them.
        if (
            isinstance(sensor, Sensor)
            and sensor.spectrum
            and sensor.margin < _UNTOUCHED
            and not jpeg
            and seen.may_whiten
            and views
        ):
            variances = (sensor.sigma**2 * np.mean(sensor.spectrum, 0) + misfit**2) / (level**2 + misfit**2)
            filter_ = whitening(variances.reshape(8, 8), views[0].kernel)
        return cls(math.hypot(sensor.sigma or 0.0, misfit), sensor, misfit, filter_)

    def fitted(self, seen: Observation) -> Noise:
        self.sensor.fitted(seen)
        if not seen.blurs:
            return self.sensor
        return self if seen.may_whiten else replace(self, whitening=None)

    def rescaled(self, offset: float, scale: float) -> Noise:
        sensor = self.sensor.rescaled(offset, scale)
        return replace(self, sigma=self.sigma / scale, sensor=sensor, misfit=self.misfit / scale)

    @property
    def level(self) -> float:
        return math.hypot(self.sensor.level, self.misfit) * (1 if self.whitening is None else self.whitening.level)

    @property
    def floor(self) -> float:
        curve = getattr(self.sensor, "curve", None)
        return curve.offset if isinstance(curve, Photons) else -math.inf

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
                row.copy_(variance.mul_(share).add_(1 - share).pow_(-_TEMPER))
        return found

    def describe(self) -> str:
        return self.sensor.describe() + f", with a misfit of {self.misfit:.3g}" * bool(self.misfit)


def _variance(sensor: Noise, image: Tensor) -> Tensor | None:
    return sensor.variance(smoothed(image)) if isinstance(sensor, Sensor) and sensor.curve is not None else None
