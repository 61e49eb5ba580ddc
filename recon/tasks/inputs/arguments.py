"""What the functions of all tasks share."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from recon.tasks.inputs.layout import Layout
from recon.tasks.inputs.options import Options
from recon.tasks.inputs.tracking import requires_gradients
from recon.tasks.psf import normalized, prepare, same_size, trimmed
from recon.tasks.psf.sizes import check_fits


def read(task: str, y: Any, keywords: Mapping[str, Any]) -> tuple[Layout, Options]:
    """The checked image and options of one call."""
    options = Options.of(keywords, task)
    layout = Layout(y, options.axes, options.device)
    options.warn_of_scale(y, layout.images)
    return layout, options.for_images(layout.images)


def kernel_of(psf: Any, layout: Layout, options: Options, factors: Sequence[int] = (1,)) -> np.ndarray:
    """A checked PSF without zero padding. If each channel has its own, they lie along a first axis.

    That is a list of PSFs, or an array with its channels where the image has them.
    """
    if options.psf_is_estimate:
        return trimmed(psf)
    channels, own = layout.images.shape[1], layout.axes.replace("B", "")
    parts, zoom = [psf], max(factors)
    if (
        isinstance(psf, list | tuple)
        and psf
        and all(isinstance(part, str) or np.ndim(part) == layout.ndim for part in psf)
    ):
        parts = list(psf)
    elif "C" in own and getattr(psf, "ndim", 0) == len(own) and psf.shape[own.index("C")] == channels:
        parts = [psf[(slice(None),) * own.index("C") + (channel,)] for channel in range(channels)]
    if len(parts) not in (1, channels):
        cure = f"; {_by_image(layout)}" * layout.batched
        raise ValueError(f"there are {len(parts)} PSFs for {channels} channel(s): give one, or one for each{cure}")
    if len(parts) == len(layout.images) > 1 and options.boxes is None:
        warnings.warn(f"these {len(parts)} PSFs are taken as one for each channel; {_by_image(layout)}", stacklevel=5)
    if options.prepare_psf:
        parts = [part if isinstance(part, str) else prepare(part) for part in parts]
    kernels = [normalized(part, layout.ndim, layout.size[0] * zoom, factors) for part in parts]
    for kernel in kernels if options.boxes is None else ():  # patches say nothing of the size
        check_fits(kernel, [n * zoom for n in layout.size])
    learnt = options.differentiable and requires_gradients(psf)  # then its zeros have gradients too
    if not learnt:
        kernels = [trimmed(kernel) for kernel in kernels]
    kernels = same_size(kernels)
    return kernels[0] if all(np.array_equal(kernel, kernels[0]) for kernel in kernels) else np.stack(kernels)


def _by_image(layout: Layout) -> str:
    size = ", ".join("dhw"[-layout.ndim :])
    return f"for one PSF for each image, pass an array of shape ({len(layout.images)}, 1, {size})"


def psfs_by_image(psf: Any, layout: Layout) -> list[Any] | None:
    """Each image's own, if ``psf`` is (B, 1 or C, *size). Those of several channels lie along a first axis."""
    if not layout.batched or getattr(psf, "ndim", 0) != layout.ndim + 2:
        return None
    count, channels = layout.images.shape[:2]
    if len(psf) not in (1, count) or psf.shape[1] not in (1, channels):
        raise ValueError(
            f"PSFs for each image have the images and then the channels in front: ({count}, 1 or {channels}, ...) "
            f"here, not shape {tuple(psf.shape)}"
        )
    return [own[0] if len(own) == 1 else own for own in psf] * (count // len(psf))


def listed(value: Any, what: str) -> list[Any]:
    if isinstance(value, str) or not (isinstance(value, Sequence) or getattr(value, "ndim", 0) > 0):
        raise TypeError(f"{what} must be a list, or an array with one along its first axis, not {type(value).__name__}")
    if len(value) == 0:
        raise ValueError(f"{what} is empty")
    return list(value)
