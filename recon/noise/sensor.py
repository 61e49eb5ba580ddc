"""The noise of a real camera or microscope: Gaussian, with a variance that depends on brightness and on frequency."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from recon.noise.base import Noise, Observation
from recon.noise.curves import Curve
from recon.noise.spectrum import COARSE_RESPONSE, DEPTH, RINGS

Table = tuple[tuple[float, ...], ...]

_FAINTEST = 0.004  # of the mean variance: no pixel is believed without limit
_RING_SHARES = (0.1, 0.7, 0.2, 0.0)  # in the level that a prior without a spectrum is set for


def smoothed(image: Tensor) -> Tensor:
    """The brightness of (channel, *space). Weights that followed a pixel's own noise would favour darkened pixels."""
    brightness = image.mean(0, keepdim=True)
    means = torch.nn.functional.avg_pool2d(brightness.flatten(0, -3), 5, 1, 2, count_include_pad=False)
    return means.view(brightness.shape)


@dataclass(frozen=True, repr=False)
class Sensor(Noise):
    """A DCT coefficient of a patch has the variance ``curve(brightness) * spectrum[channel][frequency]``.

    ``sigma`` is the RMS noise over the image that the model was measured on. Brightness is the mean of the channels.
    """

    sigma: float = 0.0
    #: The variance at each brightness; None if it is ``sigma``² at all.
    curve: Curve | None = None
    #: For each decorrelated channel, the 8×8 frequencies row by row, with a mean of one over all. None for white.
    spectrum: Table | None = None
    #: The same for the image at a quarter of its size, relative to white noise. None leaves that size alone.
    coarse: Table | None = None
    #: The factor on each of the four frequencies along z.
    depth: tuple[float, ...] = (1.0,) * DEPTH
    #: How much stronger the noise is among details than in the flat areas that it was measured in.
    margin: float = 1.0

    name = "sensor"

    def fitted(self, seen: Observation) -> Noise:
        channels = len(seen.frames[0])
        for table in (self.spectrum, self.coarse):
            if table is not None and len(table) != channels:
                raise ValueError(f"the noise model is of {len(table)} channel(s), but the image has {channels}")
        return self

    def rescaled(self, offset: float, scale: float) -> Sensor:
        return replace(self, sigma=self.sigma / scale, curve=self.curve and self.curve.rescaled(offset, scale))

    @property
    def level(self) -> float:
        """A picture lies at low frequencies, so the noise there decides how hard to smooth."""
        share = 1.0 if self.spectrum is None else float(np.mean(np.array(self.spectrum) @ RINGS @ _RING_SHARES))
        return self.sigma * (share * self.margin * self.depth[0] ** 0.5) ** 0.5

    def variance(self, image: Tensor) -> Tensor:
        """The variance at each pixel of an image, (channel, *space), as a multiple of ``sigma``², in one channel."""
        if self.curve is None:
            return image.new_ones((1, *image.shape[1:]))
        height, width = image.shape[-2:]
        # On blocks of 2×2, lest the noise itself bias it where the curve bends.
        blocks = torch.nn.functional.avg_pool2d(image.mean(0, keepdim=True), min(2, height, width), ceil_mode=True)
        variance = self.curve(blocks).div_(self.sigma**2).clamp_min_(_FAINTEST)
        if min(height, width) > 1:
            variance = variance[..., None, :, None].expand(*variance.shape[:-1], 2, -1, 2)
            variance = variance.reshape(*blocks.shape[:-2], -1, 2 * blocks.shape[-1])[..., :height, :width]
        return variance

    def bands(self, channels: int, ndim: int) -> np.ndarray:
        """The variance at each frequency, as a multiple of ``level``², shaped (channel, *patch)."""
        bands = np.ones((channels, 8, 8)) if self.spectrum is None else np.reshape(self.spectrum, (-1, 8, 8))
        bands = bands * (self.margin * self.sigma / self.level) ** 2
        return bands if ndim == 2 else bands[:, None] * np.reshape(self.depth, (-1, 1, 1))

    def coarse_bands(self) -> np.ndarray | None:
        """The same in the ``coarsened`` plane."""
        if self.coarse is None:
            return None
        return np.reshape(self.coarse * COARSE_RESPONSE, (-1, 8, 8)) * (self.margin * self.sigma / self.level) ** 2

    def deviation(self, brightness: Tensor) -> Tensor:
        if self.curve is None:
            return super().deviation(brightness)
        return self.curve(brightness).clamp_min_(_FAINTEST * self.sigma**2).sqrt_()

    @classmethod
    def precision(cls, models: Sequence[Any], images: Tensor) -> Tensor | None:
        """One over the standard deviation, so that a norm smooths in proportion to the noise at each pixel."""
        if all(model.curve is None for model in models):
            return None
        return torch.stack(
            [model.variance(smoothed(image)) for model, image in zip(models, images, strict=True)]
        ).rsqrt_()

    def describe(self) -> str:
        traits = [] if self.curve is None else [str(self.curve)]
        if self.spectrum is not None or self.depth != (1.0,) * DEPTH:
            traits.append("correlated")
        elif self.coarse is not None and self.curve is None:
            traits.append("blotched")
        else:
            traits.append("white")
        return f"sensor noise of sigma {self.sigma:.3g}: {', '.join(traits)}"
