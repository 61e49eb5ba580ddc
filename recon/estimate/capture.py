"""The record of what was given: the frames, their masks, and what is known of their blur."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from recon.estimate.calibration import Calibration
from recon.noise.base import spread
from recon.operators.structure import Window


class KnownBlur(NamedTuple):
    """The PSF that ``window`` of the frame numbered ``frame`` shows, with the channels in front if each has its own."""

    frame: int
    window: Window
    kernel: np.ndarray


class Outliers(NamedTuple):
    """Masks shaped like a frame, or None for no pixel. Clipped pixels are a lower bound, and each frame has its own."""

    hot: Tensor | None = None
    clipped: list[Tensor] | None = None
    #: Print that was laid over the blurred frame. The result has these pixels as they were.
    printed: Tensor | None = None


@dataclass(frozen=True)
class Capture:
    """Each frame is (batch, channel, *space). A mask has that shape, and is None if it is trivial."""

    frames: list[Tensor]
    #: The pixels that count.
    observed: Tensor | None = None
    blurs: Sequence[KnownBlur] = ()
    #: Whether each frame is just a blur of the scene, and whether it has fewer pixels than the scene.
    is_plain_blur: bool = False
    is_sampled: bool = False
    #: Whether the slices of a frame with three spatial axes lie next to each other, and are not separate samples.
    is_volume: bool = False
    #: If the slices are patches of a larger frame, the ``recon.noise.field.Box`` of each.
    boxes: np.ndarray | None = None
    #: Whether the task is to fill in the pixels that are not observed, and not just to leave them out.
    fills: bool = False
    #: Pixels that are not picture. They are not measured, and denoising continues the picture over them.
    blank: Tensor | None = None
    #: With ``differentiable=True``: the frames as autograd knows them.
    tracked: list[Tensor] | None = None

    # ``recon.estimate.calibrate`` adds these two.

    #: The frames as (image − offset) / scale, which every estimator and solve shares, and none may write to.
    normalized: Sequence[Tensor] = ()
    outliers: Outliers = Outliers()

    def rows(self, rows: slice) -> Self:
        """Some images of the batch."""

        def cut(mask: Tensor | None) -> Tensor | None:
            return None if mask is None else mask[rows]

        hot, clipped, printed = self.outliers
        return replace(
            self,
            frames=[frame[rows] for frame in self.frames],
            observed=cut(self.observed),
            blank=cut(self.blank),
            tracked=self.tracked and [frame[rows] for frame in self.tracked],
            normalized=[frame[rows] for frame in self.normalized],
            outliers=Outliers(cut(hot), clipped and [mask[rows] for mask in clipped], cut(printed)),
        )

    def image(self, index: int) -> Self:
        return self.rows(slice(index, index + 1))

    def without(self, pixels: Tensor | None) -> Self:
        if pixels is None:
            return self
        return replace(self, observed=~pixels if self.observed is None else self.observed & ~pixels)

    def without_defects(self, outliers: Outliers) -> Self:
        """Without the pixels that say nothing of the scene."""
        return self.without(outliers.printed).without(outliers.hot)

    def normalize(self, calibrations: Sequence[Calibration]) -> Self:
        """With ``normalized``, which is zero where nothing was observed."""
        return replace(self, normalized=normalized(self.frames, self.observed, calibrations))

    @cached_property
    def complete(self) -> list[Tensor]:
        """The normalised frames with any gaps filled."""
        return [frame if self.observed is None else filled(frame, self.observed) for frame in self.normalized]

    @property
    def unbatched(self) -> tuple[list[Tensor], Tensor | None]:
        """Of one image: ``complete`` and ``observed``, as (channel, *space)."""
        return [frame[0] for frame in self.complete], None if self.observed is None else self.observed[0]

    @property
    def kernel(self) -> np.ndarray | None:
        """The first PSF, as the mean over the channels. None if the pixels do not show it, as after sampling."""
        ndim = self.frames[0].ndim - 2
        if not self.blurs or self.is_sampled or ndim == 3 and not self.is_volume:
            return None
        return self.blurs[0].kernel.reshape(-1, *self.blurs[0].kernel.shape[-ndim:]).mean(0)


def normalized(frames: list[Tensor], observed: Tensor | None, calibrations: Sequence[Calibration]) -> list[Tensor]:
    offsets, scales = np.array([(one.offset, one.scale) for one in calibrations]).T
    frames = [(frame - spread(offsets, frame)).div_(spread(scales, frame)).contiguous() for frame in frames]
    return frames if observed is None else [frame.where(observed, 0) for frame in frames]


def cropped(images: Tensor, window: Window | None) -> Tensor:
    return images[(slice(None), slice(None), *(window or ()))]


def filled(images: Tensor, observed: Tensor) -> Tensor:
    """Unobserved pixels filled with the mean of ever larger blocks around them, in each plane."""
    if bool(observed.all()) or images.shape[-2:] == (1, 1):
        return images
    planes = torch.stack([images * observed, observed.to(images.dtype)]).flatten(1, -3)
    total, share = torch.nn.functional.avg_pool2d(planes, [min(2, n) for n in planes.shape[-2:]], ceil_mode=True)
    coarse = filled(total / share.clamp_min(0.25), share > 0)
    spread = torch.nn.functional.interpolate(coarse[None], images.shape[-2:], mode="bilinear")
    return torch.where(observed, images, spread.view(images.shape))
