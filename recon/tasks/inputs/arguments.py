"""What the functions of all tasks share."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from recon.tasks.inputs.layout import Layout
from recon.tasks.inputs.options import FAR_APART, Options
from recon.tasks.inputs.tracking import requires_gradients
from recon.tasks.psf import normalized, prepare, same_size, trimmed
from recon.tasks.psf.sizes import check_fits


def read(task: str, y: Any, keywords: Mapping[str, Any]) -> tuple[Layout, Options]:
    """The checked image and options of one call."""
    options = Options.of(keywords, task)
    layout = Layout(y, options.axes, options.device)
    options.warn_of_scale(y, layout.images)
    return layout, options.for_images(layout.images)


def kernel_of(psf: Any, layout: Layout, options: Options, zoom: int = 1) -> np.ndarray:
    """A checked PSF without zero padding. If each channel has its own, they lie along a first axis.

    That is a list of PSFs, or an array with its channels where the image has them.
    """
    channels, own = layout.images.shape[1], layout.axes.replace("B", "")
    parts = [psf]
    if (
        isinstance(psf, list | tuple)
        and psf
        and all(isinstance(part, str) or np.ndim(part) == layout.ndim for part in psf)
    ):
        parts = list(psf)
    elif "C" in own and getattr(psf, "ndim", 0) == len(own) and psf.shape[own.index("C")] == channels:
        parts = [psf[(slice(None),) * own.index("C") + (channel,)] for channel in range(channels)]
    if len(parts) not in (1, channels):
        raise ValueError(f"there are {len(parts)} PSFs for {channels} channel(s): give one, or one for each")
    if options.prepare_psf:
        parts = [part if isinstance(part, str) else prepare(part) for part in parts]
    kernels = [normalized(part, layout.ndim, layout.size[0] * zoom) for part in parts]
    for kernel in kernels if max(options.voxel(layout.ndim)) < FAR_APART else ():  # patches say nothing of the size
        check_fits(kernel, [n * zoom for n in layout.size])
    learnt = options.differentiable and requires_gradients(psf)  # then its zeros have gradients too
    if not learnt:
        kernels = [trimmed(kernel) for kernel in kernels]
    kernels = same_size(kernels)
    return kernels[0] if all(np.array_equal(kernel, kernels[0]) for kernel in kernels) else np.stack(kernels)


def listed(value: Any, what: str) -> list[Any]:
    if isinstance(value, str) or not (isinstance(value, Sequence) or getattr(value, "ndim", 0) > 0):
        raise TypeError(f"{what} must be a list, or an array with one along its first axis, not {type(value).__name__}")
    if len(value) == 0:
        raise ValueError(f"{what} is empty")
    return list(value)
