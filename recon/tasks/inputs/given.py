"""Gather what a call was given in one ``Capture``."""

from torch import Tensor

from recon.estimate.capture import Capture
from recon.tasks.forward.models import Forward
from recon.tasks.inputs import tracking
from recon.tasks.inputs.layout import Layout
from recon.tasks.inputs.options import Options


def capture_of(
    layout: Layout,
    forward: Forward,
    options: Options,
    frames: list[Tensor] | None,
    observed: Tensor | None,
    tracked: list[Tensor] | None,
) -> Capture:
    """The arguments are those of ``Call``."""
    mask = observed if options.mask is None else layout.mask(options.mask)
    return Capture(
        [joined_patches(frame, options) for frame in frames or [layout.images]],
        None if mask is None else joined_patches(mask, options),
        forward.blurs,
        is_plain_blur=forward.boundary is not None,
        is_sampled=bool(forward.missing),
        is_volume=layout.ndim == 3,
        boxes=None if options.boxes is None else options.boxes.repeat(layout.size[0] if layout.ndim == 3 else 1, 0),
        fills=observed is not None,
        tracked=tracking.frames(layout, options, tracked),
    )


def joined_patches(images: Tensor, options: Options) -> Tensor:
    """If the images are patches of a larger one: one image, with them as its slices.

    Noise and contrast are measured within slices. Side by side, the patches would add edges.
    """
    if options.boxes is None:
        return images
    return images.movedim(0, 1).reshape(1, images.shape[1], -1, *images.shape[-2:])
