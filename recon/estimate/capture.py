"""What is there to be measured: the frames, their mask, and what is known of their blur."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from recon.noise.base import spread
from recon.operators.structure import Window


class KnownBlur(NamedTuple):
    """The PSF that ``window`` of the frame numbered ``frame`` shows, with the channels in front if each has its own."""

    frame: int
    window: Window
    kernel: np.ndarray


@dataclass(frozen=True)
class Capture:
    """Each frame is (batch, channel, *space), in its own units. ``observed`` has the pixels that count, if not all."""

    frames: list[Tensor]
    observed: Tensor | None = None
    blurs: Sequence[KnownBlur] = ()
    #: Whether each frame is just a blur of the scene, and whether it has fewer pixels than the scene.
    is_plain_blur: bool = False
    is_sampled: bool = False
    #: Whether the slices of a frame with three spatial axes lie next to each other, and are not separate samples.
    is_volume: bool = False
    #: If the slices are patches of a larger frame, the ``recon.noise.field.Box`` of each.
    boxes: np.ndarray | None = None

    def image(self, index: int) -> Self:
        observed = None if self.observed is None else self.observed[index : index + 1]
        return replace(self, frames=[frame[index : index + 1] for frame in self.frames], observed=observed)

    def without(self, pixels: Tensor | None) -> Self:
        if pixels is None:
            return self
        return replace(self, observed=~pixels if self.observed is None else self.observed & ~pixels)

    def complete(self, offset: float, scale: float) -> list[Tensor]:
        """The frames of one image, (channel, *space), as (image − offset) / scale and with any gaps filled."""
        frames = normalized(self.frames, self.observed, np.array([offset]), np.array([scale]))
        return [(frame if self.observed is None else filled(frame, self.observed))[0] for frame in frames]


def normalized(frames: list[Tensor], observed: Tensor | None, offsets: np.ndarray, scales: np.ndarray) -> list[Tensor]:
    """(image − offset) / scale for each image, and zero where nothing was observed."""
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
