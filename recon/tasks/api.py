"""The tasks. They differ only in their forward model."""

import dataclasses
from collections.abc import Sequence
from numbers import Integral
from typing import Any, Unpack

import numpy as np

from operators import LinearMap
from recon.tasks import forward
from recon.tasks.batches import fit_noise, run
from recon.tasks.data import Data
from recon.tasks.layout import Layout
from recon.tasks.options import Keywords, Options
from recon.tasks.psf import normalized
from recon.tasks.result import Result


def _read(y: Any, keywords: Keywords) -> tuple[Layout, Options]:
    options = Options.of(keywords)
    return Layout(y, options.axes, options.device), options


def _listed(value: Any, what: str) -> list[Any]:
    if isinstance(value, str) or not (isinstance(value, Sequence) or getattr(value, "ndim", 0) > 0):
        raise TypeError(f"{what} must be a list, or an array with one along its first axis, not {type(value).__name__}")
    if len(value) == 0:
        raise ValueError(f"{what} is empty")
    return list(value)


def denoise(y: Any, **options: Unpack[Keywords]) -> Result:
    """Remove noise. With ``prior="tv", weight=w`` the result is argmin ½‖x − y‖² + w·TV(x).

    ``y`` is an array, (H, W) or (H, W, 3), or a tensor, (H, W), (C, H, W) or (B, C, H, W). Integers are scaled to
    [0, 1], and the options refer to the scaled values. Every task takes these options:

    prior: "auto" (which is "frame"), "tv", "tv_aniso", "tv_color", "huber", "tgv", "wavelet", "undecimated", a sum
        such as "tv+wavelet", or an object of ``recon.priors``.
    weight: one for each prior of a sum, and optionally for each image. Chosen for you by default.
    strength: multiplies the weight; 1 by default.
    noise: "gaussian" (the default), "poisson" or "impulse".
    sigma: the noise's standard deviation, or for impulse noise the share of pixels hit. Estimated by default.
    gain, background: y is gain·Poisson((x + background) / gain). The gain is estimated by default.
    bounds: (low, high), a constraint on the result; either may be None.
    axes: letters from B (independent images), C (channels), Z, Y and X, such as "ZYX".
    spacing: the size of a voxel along Z, Y and X.
    data_range: the range that ``tol`` is a share of; by default each image's own.
    reference: with ``solver={"method": "haugazeau"}``, the solution nearest this image is returned.
    tol: the RMS distance to the exact minimiser that you accept, as a share of the range; 1e-3 by default.
    max_iter: the most iterations to run.
    device: "auto", "cpu" or "cuda"; by default the input's. The result returns to the input's device.
    callback: gets the engine's ``Progress`` after each iteration, and stops the solve by returning True.
    solver: a mapping of further keywords for ``recon.solve``.
    """
    layout, checked = _read(y, options)
    return run(layout, forward.identity(layout.size), checked)


def deblur(y: Any, psf: Any, *, boundary: str = "unknown", **options: Unpack[Keywords]) -> Result:
    """Undo a convolution with ``psf``: an array centred at index ``size // 2``, or a spec such as "gaussian:1.6".

    ``boundary`` is "unknown" (the scene goes on past the frame, and is solved for), "reflect" or "periodic".
    See ``denoise`` for the options.
    """
    layout, checked = _read(y, options)
    return run(layout, forward.blurs(layout.size, [normalized(psf, layout.ndim)], boundary), checked)


def deblur_frames(frames: Any, psfs: Any, *, boundary: str = "unknown", **options: Unpack[Keywords]) -> Result:
    """Restore one scene from aligned frames with the same noise level, each blurred by its own PSF.

    ``frames`` and ``psfs`` are lists, or arrays stacked along their first axis; ``axes`` describes one frame.
    """
    first, *others = _listed(frames, "frames")
    layout, checked = _read(first, options)
    kernels = [normalized(psf, layout.ndim) for psf in _listed(psfs, "psfs")]
    if len(kernels) != 1 + len(others):
        raise ValueError(f"there are {1 + len(others)} frames but {len(kernels)} PSFs: give one PSF for each frame")
    images = [layout.images, *(layout.companion(frame, f"frame {i}") for i, frame in enumerate(others, 1))]
    return run(layout, forward.blurs(layout.size, kernels, boundary), checked, images)


def deblur_varying(y: Any, psfs: Any, **options: Unpack[Keywords]) -> Result:
    """Undo a blur that varies across the image. ``psfs`` is an array (rows, columns, h, w) or a list of rows of PSFs.

    The frame is cut at ``i * H // rows`` and ``j * W // columns``, and each region has its own PSF. All regions see
    one scene, which goes on past the frame.
    """
    layout, checked = _read(y, options)
    if getattr(psfs, "ndim", 2 + layout.ndim) != 2 + layout.ndim:
        raise ValueError(f"psfs has shape {tuple(psfs.shape)}, but needs rows, columns and {layout.ndim} spatial axes")
    rows = [_listed(row, "each row of psfs") for row in _listed(psfs, "psfs")]
    if len({len(row) for row in rows}) > 1:
        raise ValueError(f"the rows of psfs differ in length: {[len(row) for row in rows]}")
    kernels = [normalized(psf, layout.ndim) for row in rows for psf in row]
    return run(layout, forward.regions(layout.size, (len(rows), len(rows[0])), kernels), checked)


def inpaint(y: Any, mask: Any, **options: Unpack[Keywords]) -> Result:
    """Fill the pixels where ``mask`` is false, and denoise the rest. What ``y`` holds there is ignored, NaN included.

    The mask has the shape of ``y``, or that shape without its channel or batch axes.
    """
    layout, checked = _read(y, options)
    observed = layout.mask(mask)
    if not observed.flatten(2).any(2).all():
        raise ValueError("the mask leaves an image or a channel with no pixel: it must be true where y is observed")
    return run(layout, forward.identity(layout.size), checked, observed=observed)


def super_resolve(y: Any, factor: int | Sequence[int], psf: Any = None, **options: Unpack[Keywords]) -> Result:
    """Enlarge by a whole ``factor``, or one for each spatial axis.

    Each pixel of ``y`` is the mean of a block of fine pixels, after a blur by ``psf`` (in fine pixels) if one is given.
    """
    layout, checked = _read(y, options)
    factors = tuple(factor) if isinstance(factor, Sequence) else (factor,) * layout.ndim
    if len(factors) != layout.ndim or not all(isinstance(f, Integral) and f >= 1 for f in factors):
        raise ValueError(f"factor must be a positive integer, or {layout.ndim} of them, not {factor!r}")
    kernel = np.ones((1,) * layout.ndim) if psf is None else normalized(psf, layout.ndim)
    if checked.spacing is not None:  # it describes the voxels of y
        checked = dataclasses.replace(checked, spacing=np.divide(checked.voxel(layout.ndim), factors).tolist())
    return run(layout, forward.sampling(layout.size, factors, kernel), checked)


def restore(y: Any, operator: LinearMap, shape: Sequence[int], **options: Unpack[Keywords]) -> Result:
    """Invert your own linear map, from tensors (B, C, *shape) to tensors (B, C, *spatial axes of y).

    It must treat the images of a batch alike and apart. The automatic weight is only a starting point here.
    """
    layout, checked = _read(y, options)
    if len(shape) != layout.ndim or not all(isinstance(length, Integral) and length > 0 for length in shape):
        raise ValueError(f"shape is the scene's spatial size, {layout.ndim} positive integers, not {shape!r}")
    return run(layout, forward.general(operator, tuple(shape), layout.images), checked)


def estimate_noise(y: Any, axes: str | None = None, *, noise: str = "gaussian") -> Any:
    """The ``sigma`` that the tasks would use: a float, or an array with one for each image of a batch."""
    layout, options = _read(y, {"axes": axes, "noise": noise})
    data = Data.of([layout.images], None, forward.identity(layout.size), options)
    fit_noise(data)
    return layout.report(np.array([model.sigma for model in data.noise]))
