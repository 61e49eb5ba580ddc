"""The model of some images that are solved together."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from recon.estimate.calibration import Calibration
from recon.estimate.capture import Capture
from recon.noise import Noise
from recon.noise.base import spread
from recon.priors import Filter, Prior, Setting
from recon.tasks.forward.models import Forward
from recon.tasks.objective.morphology import near

#: An inverse problem needs some regularisation even without noise. This is about the rounding of 8-bit data.
_LEAST_LEVEL = 1e-3
_MOSTLY = 0.9  # of the pixels


@dataclass(frozen=True)
class Model:
    """What was given and measured of the images, with a prior. Its properties follow from those records.

    They refer to (image − offset) / scale, unless they say otherwise, and have an entry for each image.
    """

    #: Its ``normalized`` and ``tracked`` frames are the data to fit, and its ``observed`` pixels lack the defects.
    capture: Capture
    #: Their noise is of one kind.
    calibrations: list[Calibration]
    forward: Forward
    prior: Prior
    setting: Setting
    #: The caller's bounds on the result, in its own units.
    limits: tuple[float, float]
    #: In the data's units, with a row for each image and a column for each part of the prior.
    weights: np.ndarray
    #: Ones of the same shape, through which gradients reach the caller's weights.
    factors: Tensor | None = None
    #: The caller's start of the final solve.
    reference: Tensor | None = None
    #: In denoising with no prior, the result itself, but for its bounds.
    unsmoothed: Tensor | None = None

    def rows(self, rows: slice) -> Self:
        """Some of the images."""
        tensors = {"factors": self.factors, "reference": self.reference, "unsmoothed": self.unsmoothed}
        cut = {name: None if tensor is None else tensor[rows] for name, tensor in tensors.items()}
        capture, calibrations = self.capture.rows(rows), self.calibrations[rows]
        return replace(self, capture=capture, calibrations=calibrations, weights=self.weights[rows], **cut)  # type: ignore[arg-type]

    def uncached(self) -> Self:
        """Without the images that its properties have stored, so that a batch holds those for one model at a time."""
        return replace(self, capture=replace(self.capture))

    def spread(self, values: np.ndarray) -> float | Tensor:
        return spread(values, self.capture.frames[0])

    # Units

    @cached_property
    def offset(self) -> np.ndarray:
        return np.array([one.offset for one in self.calibrations])

    @cached_property
    def scale(self) -> np.ndarray:
        return np.array([one.scale for one in self.calibrations])

    @property
    def weight_unit(self) -> np.ndarray:
        """A column to divide ``weights`` by. Only a sum of squares is of another degree than the priors."""
        return self.scale[:, None] if self.kind.quadratic else np.ones((len(self.scale), 1))

    def in_units(self, scene: Tensor) -> Tensor:
        """In those of the data."""
        return (scene * self.spread(self.scale)).add_(self.spread(self.offset))

    # What was measured

    @cached_property
    def noise(self) -> list[Noise]:
        return [one.in_model_units(one.noise) for one in self.calibrations]

    @property
    def kind(self) -> type[Noise]:
        return type(self.noise[0])

    @property
    def level(self) -> np.ndarray:
        """The level that the data term's residual is expected to have."""
        levels = np.array([np.nan if noise.sigma is None else noise.level for noise in self.noise])
        return levels if self.is_denoising else np.maximum(levels, _LEAST_LEVEL)

    @property
    def background(self) -> float | Tensor:
        return self.spread(np.array([noise.background for noise in self.noise]))

    @property
    def extreme(self) -> np.ndarray:
        return (np.array([one.extreme for one in self.calibrations]) - self.offset) / self.scale

    @property
    def bounds_in_units(self) -> np.ndarray:
        """On the result, as two rows. The caller's own lower bound wins over the floor of the light."""
        low, high = self.limits
        floors = [one.floor if low == -math.inf and one.floor < high else low for one in self.calibrations]
        return np.array([floors, [high] * len(floors)])

    @property
    def bounds(self) -> np.ndarray:
        return (self.bounds_in_units - self.offset) / self.scale

    # What the data show

    @property
    def is_denoising(self) -> bool:
        return self.forward.is_identity and self.capture.observed is None

    @property
    def sees_pixels(self) -> bool:
        """Whether the data are the image itself, but for their noise and a few pixels that are left out."""
        return self.forward.is_identity and not self.capture.fills and bool(self.share.min() > _MOSTLY)

    @cached_property
    def typical(self) -> np.ndarray:
        """The inverse of the data term's usual curvature."""
        if self.kind.quadratic:
            return np.ones(len(self.noise))
        return np.array([own.typical(image) for own, image in zip(self.noise, self.capture.complete[0], strict=True)])

    @cached_property
    def precisions(self) -> list[Tensor | None]:
        """How much each pixel of each frame is trusted, beside a typical one. None if all are alike."""
        if has_filter(self.prior) and self.sees_pixels:  # the filter then follows the noise model itself
            return [None] * len(self.capture.frames)
        return [self.kind.precision(self.noise, frame) for frame in self.capture.complete]

    @cached_property
    def share(self) -> np.ndarray:
        """The share of each image's pixels that count. Holes are left out of it, unless they are to be filled in."""
        if (observed := self.capture.observed) is None:
            return np.ones(len(self.scale))
        if self.capture.fills:
            return observed.flatten(1).sum(1).cpu().numpy() / observed[0].numel()
        planes = observed.flatten(1, -3).float()
        density = torch.nn.functional.avg_pool2d(planes, [min(4, n) for n in planes.shape[-2:]], ceil_mode=True)
        return (density.square().flatten(1).sum(1) / density.flatten(1).sum(1)).cpu().double().numpy()

    @cached_property
    def stars(self) -> Tensor | None:
        """The pixels within the PSF of an extreme one, if there are any."""
        if not self.calibrations[0].robust or np.isinf(self.extreme).all():
            return None
        return near(self.capture.complete[0] > self.spread(self.extreme), self.forward.widths)

    @cached_property
    def start(self) -> Tensor:
        """A first guess of the scene."""
        frames = self.capture.complete
        image = frames[0] if len(frames) == 1 else torch.stack(frames).mean(0)
        return self.forward.extend(self.forward.guess(self.kind.unbiased(self.noise, image)))

    @property
    def tracked_start(self) -> Tensor:
        """The same as autograd knows it."""
        return replace(self, capture=replace(self.capture, normalized=self.data)).start

    @property
    def data(self) -> list[Tensor]:
        """The frames that the data terms measure from."""
        return self.capture.tracked or list(self.capture.normalized)

    def predicted_by(self, scene: Tensor) -> list[Tensor]:
        """The frames that ``scene`` would give without noise. Each view shows a whole frame."""
        frames = (view.operator(scene).add_(self.background) for view in self.forward.views)
        return [frame.clamp_min_(self.kind.lowest) for frame in frames]


def has_filter(prior: Prior) -> bool:
    return any(isinstance(part, Filter) for part in prior.parts)
