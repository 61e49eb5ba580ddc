"""Alternate between the image and the kernel, from a copy so small that the blur is a few pixels to the full size.

The constants of this package were fitted on scikit-image's camera, astronaut, chelsea, coffee, coins and rocket, under
simulated shake and defocus.
"""

import math
from collections.abc import Callable, Iterator

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from recon.estimate.blind import edges, support
from recon.estimate.blind.edges import GRADIENT
from recon.estimate.blind.kernel import refitted
from recon.estimate.blind.sample import Sample
from recon.operators import Blur
from recon.operators.sizes import fast_size

_STEP, _ROUNDS = math.sqrt(2), (5, 14)  # between levels, and on the finest and on the coarse ones, which cost little
_SMALLEST_IMAGE, _SMALLEST_REACH = 40, 2  # pixels on the coarsest level
_FIRST_WEIGHT, _LAST_WEIGHT, _NOISE_WEIGHT = 6e-3, 1e-3, 2.0  # the price of an edge; the last is for each variance
_SALIENT = 0.05  # a shallower slope tells more of the texture than of the blur
_MARGIN = 3  # pixels by which the kernel can grow in a round
_SMALL, _MIDDLE = 15, 30  # reaches that are tried below the widest: each leads the search another way
_JUDGED_FROM = 0.49  # the scale at which they are compared
_ALIKE = 0.003  # scores within which two sizes have found the same blur


class Level:
    """The sample at one scale, on a periodic grid. What is not known there is filled in from the model."""

    def __init__(self, sample: Sample, scale: float, widths: tuple[int, ...]) -> None:
        images, share = (_reduced(part, scale) for part in (sample.images, sample.valid.float()))
        rows, columns = images.shape[1:]
        grid = fast_size(rows + widths[0] + 4), fast_size(columns + widths[1] + 4)
        padding = (0, grid[1] - columns, 0, grid[0] - rows)
        self.data, self.known = _bridged(images, grid), functional.pad(share, padding) > 0.7
        around = functional.avg_pool2d(functional.pad(share, padding), 5, 1, 2)
        self.paper = sample.paper
        self.trusted = ((around > 0.8) & self.known)[..., None]

    def fill(self, blur: Blur, image: Tensor) -> None:
        self.data = self.data.where(self.known, blur(image))

    def settle(self, blur: Blur) -> None:
        """Make the filled pixels look blurred by this kernel, or they would ring."""
        for _ in range(3):
            self.fill(blur, edges.fitted(blur, self.data, blur.adjoint(self.data), 0.05))

    def improved(self, kernel: np.ndarray, blur: Blur, weight: float) -> np.ndarray:
        image = edges.sharp_edged(blur, self.data, weight, self.paper)
        self.fill(blur, image)
        return support.pruned(self.fitted_to(edges.steeper_than(GRADIENT(image), _SALIENT), kernel, blur))

    def fitted_to(self, slopes: Tensor, kernel: np.ndarray, blur: Blur, trust: float = 1.0) -> np.ndarray:
        # Edges among filled pixels are the model's own invention. Their blur is taken out of the data as it stands.
        invented = blur((slopes * ~self.trusted).movedim(-1, 0)).movedim(0, -1)
        return refitted(kernel, slopes * self.trusted, GRADIENT(self.data) - invented, trust)


def coarse_to_fine(sample: Sample, reach: int, score: Callable[[np.ndarray], float]) -> np.ndarray:
    """A kernel that sums to one and goes at most ``reach`` pixels from its centre.

    The finest levels cost most. So a few sizes are taken as far as half scale, and only the one with the best ``score``
    goes on. The middle size is spared if the other two agree.
    """
    begun: list[tuple[float, np.ndarray, Iterator[tuple[float, np.ndarray]]]] = []
    for most in dict.fromkeys(min(size, reach) for size in (_SMALL, reach, _MIDDLE)):
        levels = _levels(sample, most)
        scale, kernel = next(level for level in levels if level[0] >= _JUDGED_FROM)
        whole = support.enlarged(kernel, 1 / scale)
        begun.append((score(whole / whole.sum()), kernel, levels))
        if len(begun) == 2 and abs(begun[0][0] - begun[1][0]) < _ALIKE:
            break
    _, kernel, levels = max(begun, key=lambda search: search[0])
    return [kernel, *(finer for _, finer in levels)][-1]


def _levels(sample: Sample, reach: int) -> Iterator[tuple[float, np.ndarray]]:
    """Each scale up to one, with the kernel found there."""
    shrinkage = min(min(sample.images.shape[1:]) / _SMALLEST_IMAGE, reach / _SMALLEST_REACH)
    scales = _STEP ** -np.arange(max(int(math.log(shrinkage, _STEP)), 0), -1, -1.0)
    weights = np.geomspace(_FIRST_WEIGHT, _LAST_WEIGHT, len(scales) + 1)
    kernel = np.ones((1, 1))
    for index, scale in enumerate(scales.tolist()):
        most = math.ceil(reach * scale)
        kernel = support.framed(support.enlarged(kernel, _STEP) if index else kernel, _MARGIN if index else most, most)
        level = Level(sample, scale, kernel.shape)
        rounds = min(round(_ROUNDS[0] / scale**1.5), _ROUNDS[1])
        for turn, weight in enumerate(np.geomspace(weights[index], weights[index + 1], rounds).tolist()):
            blur = blur_by(kernel, level.data)
            if turn == 0:
                level.settle(blur)
            weight += min(_NOISE_WEIGHT * (sample.sigma * scale) ** 2, 0.05)
            kernel = support.framed(level.improved(kernel, blur, weight), _MARGIN, most)
        yield scale, support.framed(kernel, 0, most)


def blur_by(kernel: np.ndarray, like: Tensor) -> Blur:
    return Blur(torch.from_numpy(kernel).to(like), method="fft")


def _reduced(images: Tensor, scale: float) -> Tensor:
    if scale == 1:
        return images
    size = [round(length * scale) for length in images.shape[1:]]
    return functional.interpolate(images[None], size, mode="bilinear", antialias=True)[0]


def _bridged(images: Tensor, grid: tuple[int, int]) -> Tensor:
    """Grown to ``grid`` by ramps from each edge to the opposite one."""
    for axis, length in enumerate(grid, 1):
        ramp = torch.linspace(0, 1, length - images.shape[axis] + 2, dtype=images.dtype, device=images.device)[1:-1]
        last, first = images.narrow(axis, -1, 1), images.narrow(axis, 0, 1)
        images = torch.cat([images, last + (first - last) * ramp.view(-1, *(1,) * (2 - axis))], axis)
    return images
