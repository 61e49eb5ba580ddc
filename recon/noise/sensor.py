"""The noise of a real camera or microscope: Gaussian, with a variance that depends on brightness and on frequency."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from recon.kernels.frame_basis import dct_matrix
from recon.noise.base import Noise, Observation, Traits
from recon.noise.curves import Curve
from recon.noise.field import Box, Field
from recon.noise.spectrum import COARSE_RESPONSE, DEPTH, RINGS
from recon.operators.precision import product

Table = tuple[tuple[float, ...], ...]

_FAINTEST = 0.004  # of the mean variance: no pixel is believed without limit
_ROUNDING = 1e-5  # of the range
_RING_SHARES = (0.1, 0.7, 0.2, 0.0)  # in the level that a prior without a spectrum is set for


def smoothed(image: Tensor) -> Tensor:
    """The brightness of (channel, *space). Weights that followed a pixel's own noise would favour darkened pixels."""
    for axis in (-2, -1):  # means of five, along each axis in turn, which is much quicker than torch's pooling
        image = _sums_of_five(image, axis).div_(_sums_of_five(torch.ones_like(image[0].narrow(-3 - axis, 0, 1)), axis))
    return image


def _sums_of_five(values: Tensor, axis: int) -> Tensor:
    sums, length = values.clone(), values.shape[axis]
    for step in range(1, min(3, length)):
        sums.narrow(axis, step, length - step).add_(values.narrow(axis, 0, length - step))
        sums.narrow(axis, 0, length - step).add_(values.narrow(axis, step, length - step))
    return sums


@dataclass(frozen=True, repr=False)
class Sensor(Noise):
    """A DCT coefficient of a patch has the variance ``curve(brightness) * spectrum[channel][frequency]``.

    ``gains`` and ``field`` are further factors. ``sigma`` is the RMS noise over the image that it was measured on.
    """

    sigma: float = 0.0
    #: The variance at each brightness; None if it is the same at all.
    curve: Curve | None = None
    #: For each decorrelated channel, the 8×8 frequencies row by row, with a mean of about one. None for white.
    spectrum: Table | None = None
    #: The same for the image at a quarter of its size, relative to white noise. None leaves that size alone.
    coarse: Table | None = None
    #: The factor on each of the four frequencies along z.
    depth: tuple[float, ...] = (1.0,) * DEPTH
    #: A factor on the standard deviation that a prior is set for.
    margin: float = 1.0
    #: The factor of each channel, which then has its own brightness. None if all have the mean of the channels.
    gains: tuple[float, ...] | None = None
    #: The factor at each place in the frame.
    field: Field | None = None
    #: The values that salt and pepper have. Such pixels are set aside.
    impulses: tuple[float, ...] = ()
    #: The standard deviation of an offset for each column, and for each row. They may drift along it.
    stripes: tuple[float, ...] = (0.0, 0.0)
    #: That of waves over the whole frame. They and the stripes are taken off the data first.
    ripple: float = 0.0
    #: The least and the greatest value, if the noise was clipped there. The other fields describe it as it was before.
    clipped: tuple[float, float] = (-math.inf, math.inf)
    #: Whether the image is a raw mosaic. The channels of the other fields are then its four planes.
    is_mosaic: bool = False

    name = "sensor"

    def fitted(self, seen: Observation) -> Noise:
        channels = len(seen.frames[0])
        for table in (self.spectrum, self.coarse, self.gains):
            if table is not None and len(table) != channels:
                raise ValueError(f"the noise model is of {len(table)} channel(s), but the image has {channels}")
        if self.clipped == Sensor.clipped:
            return self
        # An image that goes past an end was not clipped there.
        least, greatest = (float(end) for end in seen.frames[0].aminmax())
        (low, high), (lowest, highest) = self.clipped, self.rescaled(seen.offset, seen.scale).clipped
        ends = low if least > lowest - _ROUNDING else -math.inf, high if greatest < highest + _ROUNDING else math.inf
        return replace(self, clipped=ends)

    def rescaled(self, offset: float, scale: float) -> Sensor:
        curve = self.curve and self.curve.rescaled(offset, scale)
        impulses = tuple((value - offset) / scale for value in self.impulses)
        stripes = tuple(level / scale for level in self.stripes)
        low, high = ((end - offset) / scale for end in self.clipped)
        levels = replace(self, sigma=self.sigma / scale, curve=curve, stripes=stripes, ripple=self.ripple / scale)
        return replace(levels, impulses=impulses, clipped=(low, high))

    def within(self, box: Box) -> Sensor:
        return replace(self, field=self.field and self.field.within(box))

    @property
    def traits(self) -> Traits:
        return Traits(self.impulses, self.clipped, self.stripes, self.ripple, self.is_mosaic, self.is_even)

    @property
    def is_even(self) -> bool:
        """Whether the variance is the same at every pixel."""
        return self.curve is None and self.field is None

    @property
    def level(self) -> float:
        """A picture lies at low frequencies, so the noise there decides how hard to smooth."""
        return self.sigma * self._low_share**0.5

    @property
    def _low_share(self) -> float:
        share = 1.0 if self.spectrum is None else float(np.mean(np.array(self.spectrum) @ RINGS @ _RING_SHARES))
        return share * self.margin * self.depth[0] ** 0.5

    def of_channels(self, brightness: Tensor) -> Tensor:
        """The variance at each value of a whole image, ``(channel, *space)`` at any size, in units of sigma²."""
        if self.curve is None:
            variance = torch.ones_like(brightness)
        else:
            variance = self.curve(brightness if self.gains else brightness.mean(0, keepdim=True)).div_(self.sigma**2)
        for channel, gain in zip(variance, self.gains or (), strict=False):
            channel.mul_(gain)
        if self.field is not None:
            variance.mul_(self.field(variance))
        return variance.clamp_min_(_FAINTEST).expand(brightness.shape)

    def amplitudes(self, axes: np.ndarray) -> np.ndarray:
        """How much of each row of ``spectrum`` lies along each of these directions among the channels."""
        return axes * np.sqrt(self.gains or 1.0) @ dct_matrix(axes.shape[1]).T

    def along(self, axes: np.ndarray, variance: Tensor) -> Tensor:
        """The variance ``of_channels`` along each of these directions, beside what ``amplitudes`` account for."""
        weights = axes**2 / (axes**2 * (self.gains or 1.0)).sum(1, keepdims=True)
        weights = torch.from_numpy(weights).to(variance.device, variance.dtype, non_blocking=True)
        return product(weights, variance.flatten(1)).view(-1, *variance.shape[1:])

    def variance(self, image: Tensor, axes: np.ndarray | None = None) -> Tensor:
        """The variance at each pixel of an image, ``(channel, *space)``, as a multiple of sigma².

        That is the mean of the channels, or the variance ``along`` each of ``axes``.
        """
        if self.is_even:
            return image.new_ones((1 if axes is None else len(axes), *image.shape[1:]))
        height, width = image.shape[-2:]
        # On blocks of 2×2, lest the noise itself bias it where the curve bends.
        blocks = torch.nn.functional.avg_pool2d(image, min(2, height, width), ceil_mode=True)
        variance = self.of_channels(blocks)
        variance = variance.mean(0, keepdim=True) if axes is None else self.along(axes, variance)
        if min(height, width) > 1:
            variance = variance[..., None, :, None].expand(*variance.shape[:-1], 2, -1, 2)
            variance = variance.reshape(*variance.shape[:-4], -1, 2 * blocks.shape[-1])[..., :height, :width]
        return variance

    def bands(self, channels: int, ndim: int) -> np.ndarray:
        """The variance at each frequency, as a multiple of level², shaped ``(channel, *patch)``."""
        bands = np.ones((channels, 8, 8)) if self.spectrum is None else np.reshape(self.spectrum, (-1, 8, 8))
        bands = bands * (self.margin**2 / self._low_share)
        return bands if ndim == 2 else bands[:, None] * np.reshape(self.depth, (-1, 1, 1))

    def coarse_bands(self) -> np.ndarray | None:
        """The same in the ``coarsened`` plane."""
        if self.coarse is None:
            return None
        return np.reshape(self.coarse * COARSE_RESPONSE, (-1, 8, 8)) * (self.margin**2 / self._low_share)

    def deviation(self, brightness: Tensor) -> Tensor:
        """That of the noisiest channel and place, with the stripes and the ripple."""
        factor = max(self.gains or [1]) * (1 if self.field is None else self.field.ends[1])
        variance = torch.full_like(brightness, self.sigma**2) if self.curve is None else self.curve(brightness)
        pattern = math.hypot(*self.stripes, self.ripple) ** 2
        return (factor * variance.clamp_min_(_FAINTEST * self.sigma**2) + pattern).sqrt_()

    @classmethod
    def precision(cls, models: Sequence[Any], images: Tensor) -> Tensor | None:
        """One over the standard deviation, so that a norm smooths in proportion to the noise at each pixel."""
        if all(model.is_even for model in models):
            return None
        return torch.stack(
            [model.variance(smoothed(image)) for model, image in zip(models, images, strict=True)]
        ).rsqrt_()

    def describe(self) -> str:
        traits = [str(part) for part in (self.curve, self.field) if part is not None]
        traits.append("white" if self.spectrum is None and self.depth == Sensor.depth else "correlated")
        lines = zip(("columns", "rows"), self.stripes, strict=True)
        traits += [f"with offsets of {level:.3g} between {name}" for name, level in lines if level]
        traits += [f"with a ripple of {self.ripple:.3g}"] * bool(self.ripple)
        for words, values in ("with impulses", self.impulses), ("clipped", list(filter(math.isfinite, self.clipped))):
            traits += [f"{words} at " + " and ".join(f"{round(value, 6) + 0:.3g}" for value in values)] * bool(values)
        traits += ["in the four planes of a mosaic"] * self.is_mosaic
        return f"sensor noise of sigma {self.sigma:.3g}: {', '.join(traits)}"
