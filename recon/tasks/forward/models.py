"""How the data of each task came from the scene."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from recon.estimate.capture import KnownBlur
from recon.operators import Blur, Crop, Identity, LinearMap
from recon.operators.structure import Basis, Form, Shape, Window, trailing
from recon.tasks.forward.channel_blur import blur_by
from recon.tasks.options.tasks import BOUNDARY
from recon.tasks.psf import same_size

_MOST_VALUES = 1 << 27  # in the blurred scenes of all regions together


@dataclass(frozen=True)
class View:
    """One data term: ``operator`` maps the scene to ``window`` of the frame numbered ``frame``."""

    operator: LinearMap
    frame: int = 0
    window: Window = ()
    name: str = "data"
    #: The blur that it shows, in the pixels of the data, with the channels in front if each has its own.
    kernel: np.ndarray | None = None
    #: Whether ``operator`` holds a PSF that requires gradients, of which ``kernel`` is only a copy.
    tracked: bool = False
    #: How its term is cut into a family of blocks.
    blocks: Shape = ()


@dataclass(frozen=True)
class Forward:
    """A forward model A, with the few numbers that the automatic weight needs to know of it."""

    views: list[View]
    #: The spatial size of the scene, and the part of it that is returned, if not all.
    size: Shape
    shown: Window | None = None
    #: A first guess of the scene, from the mean of the frames.
    guess: Callable[[Tensor], Tensor] = lambda y: y
    #: ‖A 1‖ / ‖1‖, and the RMS norm of A's columns divided by that: for a blur, 1 and the norm of the PSF.
    gain: float = 1.0
    column_norm: float = 1.0
    #: The share of the scene's pixels for which there is no sample.
    missing: float = 0.0
    #: Whether A maps a constant image to that constant, so that an offset may be taken from both.
    keeps_constants: bool = True
    #: If each frame is just a blur of the scene, the boundary of that ``Blur``.
    boundary: str | None = None
    #: If the data terms take all ``views`` as one, that one.
    merged: View | None = None

    @property
    def blurs(self) -> list[KnownBlur]:
        views = sorted(self.views, key=lambda view: view.frame)
        return [KnownBlur(view.frame, view.window, view.kernel) for view in views if view.kernel is not None]

    @property
    def widths(self) -> Shape:
        """The extent along each axis of the core of its PSFs, where they have a hundredth of their peak."""
        cores = [np.nonzero(kernel > 0.01 * kernel.max())[-len(self.size) :] for *_, kernel in self.blurs]
        return tuple(max((int(np.ptp(core[axis])) + 1 for core in cores), default=1) for axis in range(len(self.size)))

    def enlarge(self, image: Tensor) -> Tensor:
        """An image of the data's size at the size that is returned, by repeating its pixels."""
        for axis, length in enumerate(self.shown_size, 2):
            image = image if length == image.shape[axis] else image.repeat_interleave(length // image.shape[axis], axis)
        return image

    @property
    def is_identity(self) -> bool:
        return len(self.views) == 1 and type(self.views[0].operator) is Identity

    @property
    def is_plane_blur(self) -> bool:
        return self.boundary is not None and len(self.views) == 1 and len(self.size) == 2

    @property
    def enlarges(self) -> bool:
        return self.keeps_constants and self.missing > 0

    @property
    def shown_size(self) -> Shape:
        return self.size if self.shown is None else tuple(part.stop - part.start for part in self.shown)

    def extend(self, image: Tensor) -> Tensor:
        """An image of the size that is returned, with its edge repeated into the margin of the scene.

        The data says little about the margin, so the solution is nearly flat there and any detail is slow to fade.
        """
        shown = () if image.shape[2:] == self.size else self.shown or ()
        for axis, (part, length) in enumerate(zip(shown, self.size, strict=False), 2):
            index = torch.arange(-part.start, length - part.start, device=image.device)
            image = image.index_select(axis, index.clamp_(0, image.shape[axis] - 1))
        return image


def _margin(size: Shape, taps: Shape) -> tuple[Shape, Window]:
    """The scene that a frame of ``size`` sees through a PSF, and where the frame lies in it."""
    pairs = list(zip(size, taps, strict=True))
    return tuple(n + k - 1 for n, k in pairs), tuple(slice((k - 1) // 2, (k - 1) // 2 + n) for n, k in pairs)


def _column_norm(kernels: Sequence[np.ndarray], ndim: int) -> float:
    return math.sqrt(np.mean([np.square(kernel).sum() / math.prod(kernel.shape[:-ndim]) for kernel in kernels]))


def identity(size: Shape) -> Forward:
    return Forward([View(Identity())], size)


def blurs(size: Shape, kernels: Sequence[np.ndarray], boundary: str) -> Forward:
    """One frame for each PSF."""
    BOUNDARY.check(boundary)
    channels = max(kernel.shape[: -len(size)] for kernel in kernels)
    kernels = same_size([np.broadcast_to(k, channels + k.shape[-len(size) :]).copy() for k in kernels])
    scene, shown = _margin(size, kernels[0].shape[-len(size) :]) if boundary == "unknown" else (size, None)
    views, boundary = [], "valid" if shown else boundary
    for index, kernel in enumerate(kernels):
        operator = blur_by(kernel, len(size), boundary)
        views.append(View(operator, index, (), f"frame {index}" if len(kernels) > 1 else "data", kernel))
    return Forward(
        views,
        scene,
        shown,
        gain=math.sqrt(len(kernels)),
        column_norm=_column_norm(kernels, len(size)),
        boundary=boundary,
    )


class _Region(LinearMap):
    """A window of a valid blur, one of ``count``.

    It crops first, so that under a block schedule all regions together cost one blur. The graph geometry needs far
    fewer iterations but a whole blurred scene for each region, so it is offered only while those fit in memory.
    """

    def __init__(self, kernel: np.ndarray, scene: Shape, window: Window, count: int) -> None:
        blur, self.ndim, self._count = Blur(kernel, "valid"), kernel.ndim, count
        seen = [slice(part.start, part.stop + k - 1) for part, k in zip(window, kernel.shape, strict=True)]
        self._local = blur @ Crop(scene, seen)
        self._whole = Crop([n - k + 1 for n, k in zip(scene, kernel.shape, strict=True)], window) @ blur

    def apply(self, x: Tensor) -> Tensor:
        return self._local(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._local.adjoint(y)

    def form(self, shape: Shape, padded: Shape, basis: Basis) -> Form | None:
        return self._whole.form(shape, padded, basis) if self._count * math.prod(padded) <= _MOST_VALUES else None


def regions(size: Shape, grid: Shape, kernels: Sequence[np.ndarray]) -> Forward:
    """The last axes of the frame cut into a grid, each region with its own PSF, in row-major order."""
    grid = (1,) * (len(size) - len(grid)) + grid
    if any(count > length for count, length in zip(grid, size, strict=True)):
        raise ValueError(f"a grid of {grid[-2]}×{grid[-1]} PSFs is finer than the image, of size {size}")
    kernels = same_size(kernels)
    scene, shown = _margin(size, kernels[0].shape)
    cuts = [[slice(i * n // m, (i + 1) * n // m) for i in range(m)] for n, m in zip(size, grid, strict=True)]
    views = []
    for index, (window, kernel) in enumerate(zip(itertools.product(*cuts), kernels, strict=True)):
        operator = _Region(kernel, scene, window, len(kernels))
        views.append(View(operator, 0, window, f"region {divmod(index, grid[-1])}", kernel))
    return Forward(views, scene, shown, column_norm=_column_norm(kernels, len(size)))


def sampling(size: Shape, factors: Shape, kernel: np.ndarray) -> Forward:
    """A blur, then the mean of each block of ``factors`` pixels."""
    fine = tuple(n * f for n, f in zip(size, factors, strict=True))
    scene, shown = _margin(fine, kernel.shape[-len(size) :])
    for axis, f in enumerate(factors, -len(size)):
        kernel = np.apply_along_axis(np.convolve, axis, kernel, np.full(f, 1 / f))
    blurred = [n - f + 1 for n, f in zip(fine, factors, strict=True)]
    operator = Crop(blurred, [slice(None, None, f) for f in factors]) @ blur_by(kernel, len(size), "valid")
    peak = np.unravel_index(kernel.argmax(), kernel.shape)[-len(size) :]
    sampled = kernel[trailing(slice(at % f, None, f) for at, f in zip(peak, factors, strict=True))]
    share = 1 / math.prod(factors)

    def guess(y: Tensor) -> Tensor:
        return torch.nn.functional.interpolate(y, fine, mode="bicubic" if len(fine) == 2 else "trilinear")

    views = [View(operator, kernel=sampled)]
    return Forward(views, scene, shown, guess, math.sqrt(share), _column_norm([kernel], len(size)), 1 - share)
