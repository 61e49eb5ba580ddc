"""Denoise the raw mosaic of a colour sensor as four planes, one for each place in its pattern of 2×2."""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from recon.estimate.calibration import Calibration
from recon.estimate.capture import Capture
from recon.estimate.mosaic import is_mosaic
from recon.noise import Auto, Sensor
from recon.tasks.forward import models
from recon.tasks.inputs.given import joined_patches
from recon.tasks.inputs.layout import Layout
from recon.tasks.inputs.options import Options
from recon.tasks.steps.call import Call


def mosaics_in(layout: Layout, options: Options) -> list[bool]:
    """For each image, whether it is one. A noise that is given has the last word."""
    images = layout.images if options.mask is None else layout.images.where(layout.mask(options.mask), torch.nan)
    images = joined_patches(images, options)
    if options.calibrations is None:
        given = options.noise_models(len(images))
    else:
        given = [one.noise for one in options.calibrations]
    return [
        is_mosaic(image) if isinstance(noise, Auto) else noise.traits.is_mosaic and len(image) == 1
        for image, noise in zip(images, given, strict=True)
    ]


class Planes(Layout):
    """The layout of a mosaic, whose ``images`` have its four planes as channels."""

    def __init__(self, whole: Layout) -> None:
        vars(self).update(vars(whole))
        self._whole, self.images = whole, _split(whole.images)
        self.size = tuple(self.images.shape[2:])

    def tracked(self, value: Any, frame: Tensor) -> Tensor:
        return _split(self._whole.tracked(value, self._whole.images))

    def companion(self, value: Any, what: str, size: tuple[int, ...] | None = None) -> Tensor:
        return _split(self._whole.companion(value, what))

    def mask(self, value: Any) -> Tensor:
        return _split(self._whole.mask(value))

    def export(self, images: Tensor, dtype: torch.dtype | None = None) -> Any:
        height, width = self._whole.size[-2:]
        joined = functional.pixel_shuffle(images.movedim(1, -3), 2).movedim(-3, 1)
        return self._whole.export(joined[..., :height, :width], dtype)


def _split(images: Tensor) -> Tensor:
    """An odd side gets a copy of the line before its last, which has the filters of the missing one."""
    for axis in (-2, -1):
        if images.shape[axis] % 2:
            images = torch.cat([images, images.narrow(axis, -min(2, images.shape[axis]), 1)], axis)
    return functional.pixel_unshuffle(images.movedim(1, -3), 2).movedim(-3, 1).contiguous()


class MosaicCall(Call):
    """Its noise models say that they are of a mosaic, so that other frames and tiles are split too."""

    def __init__(self, layout: Layout, options: Options) -> None:
        planes = Planes(layout)
        super().__init__(planes, models.identity(planes.size), options)

    def measure(self, ends: np.ndarray | None = None) -> tuple[list[Calibration], Capture]:
        calibrations, capture = super().measure(ends)
        sensors = (one.noise if isinstance(one.noise, Sensor) else Sensor(one.noise.level) for one in calibrations)
        pairs = zip(calibrations, sensors, strict=True)
        return [replace(one, noise=replace(sensor, is_mosaic=True)) for one, sensor in pairs], capture
