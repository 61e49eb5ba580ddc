"""The error that deblurring meets: a sensor's noise, and what the PSF does not explain."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor

from recon.noise.base import Noise, Observation, Traits
from recon.noise.curves import Photons
from recon.noise.field import Box
from recon.noise.gaussian import Gaussian
from recon.noise.sensor import Sensor, smoothed
from recon.noise.whitening import Whitening

# The power of the variance that divides a square. Bright parts have more contrast too, so 1 would smooth them too much.
_TEMPER = 0.75
_LEAST_BELIEF = 0.05  # or the light of a bright star would be slow to add up
_RELEASED = {"misfit": "model_error", "caution": "tikhonov"}  # as release 61fcb1a named and stored the fields


@dataclass(frozen=True, repr=False, init=False)
class Blurred(Noise):
    """The noise of ``sensor``, and white noise of level ``model_error`` for the errors of the PSF and of JPEG."""

    sigma: float = 0.0
    sensor: Noise = Gaussian(0.0)
    model_error: float = 0.0
    whitening: Whitening | None = None
    #: Where the PSF does not fit over a dark ground: the Tikhonov weight on ‖x − y‖², which ties x to the image.
    tikhonov: float = 0.0

    name = "blurred"
    misfit, caution = property(attrgetter("model_error")), property(attrgetter("tikhonov"))

    def __init__(
        self,
        sigma: float = 0.0,
        sensor: Noise = sensor,
        model_error: float = 0.0,
        whitening: Whitening | None = None,
        tikhonov: float = 0.0,
        **released: float,
    ) -> None:
        if unknown := released.keys() - _RELEASED:
            raise TypeError(f"Blurred has no field {unknown.pop()!r}")
        vars(self).update(sigma=sigma, sensor=sensor, model_error=model_error, whitening=whitening, tikhonov=tikhonov)
        self.__setstate__(released)
        self.__post_init__()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({_RELEASED.get(name, name): value for name, value in state.items()})

    def fitted(self, seen: Observation) -> Noise:
        self.sensor.fitted(seen)
        if not seen.blurs:
            return self.sensor
        return self if seen.is_plain_blur else replace(self, whitening=None, tikhonov=0.0)

    def rescaled(self, offset: float, scale: float) -> Noise:
        sensor = self.sensor.rescaled(offset, scale)
        return replace(self, sigma=self.sigma / scale, sensor=sensor, model_error=self.model_error / scale)

    def within(self, box: Box) -> Noise:
        return replace(self, sensor=self.sensor.within(box))

    @property
    def of_sensor(self) -> Noise:
        return self.sensor

    @property
    def traits(self) -> Traits:
        own: dict[str, Any] = {"model_error": self.model_error, "whitening": self.whitening, "tikhonov": self.tikhonov}
        return self.sensor.traits._replace(clipped=Traits().clipped, is_mosaic=False, **own)

    @property
    def level(self) -> float:
        return math.hypot(self.sensor.level, self.model_error) * (1 if self.whitening is None else self.whitening.level)

    @property
    def floor(self) -> float:
        sensor = self.sensor
        if not (isinstance(sensor, Sensor) and isinstance(sensor.curve, Photons)):
            return -math.inf
        # The offset of correlated noise is too uncertain to bound the light by.
        return min(sensor.curve.offset, 0.0) if sensor.spectrum else sensor.curve.offset

    def deviation(self, brightness: Tensor) -> Tensor:
        return self.sensor.deviation(brightness)

    @classmethod
    def precision(cls, models: Sequence[Any], images: Tensor) -> Tensor | None:
        variances = [relative_variance(model.sensor, image) for model, image in zip(models, images, strict=True)]
        if all(variance is None for variance in variances):
            return None
        found = torch.ones_like(images[:, :1])
        for row, model, variance in zip(found, models, variances, strict=True):
            if variance is not None:
                share = 1 / (1 + (model.model_error / model.sensor.level) ** 2)
                row.copy_(variance.mul_(share).add_(1 - share).pow_(-_TEMPER).clamp_min_(_LEAST_BELIEF))
        return found

    def describe(self) -> str:
        return self.sensor.describe() + f", with a model error of {self.model_error:.3g}" * bool(self.model_error)


def relative_variance(sensor: Noise, image: Tensor) -> Tensor | None:
    return sensor.variance(smoothed(image)) if isinstance(sensor, Sensor) and not sensor.is_even else None
