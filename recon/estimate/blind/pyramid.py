"""Alternate between the image and the kernel, from a copy so small that the blur is a few pixels to the full size.

The constants of this package were fitted on scikit-image's camera, astronaut, chelsea, coffee, coins and rocket, under
simulated shake and defocus.
"""

import math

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


class Level:
    """The sample at one scale, on a periodic grid. What is not known there is filled in from the model."""

    def __init__(self, sample: Sample, scale: float, widths: tuple[int, ...]) -> None:
        images, share = (_reduced(part, scale) for part in (sample.images, sample.valid.float()))
        rows, columns = images.shape[1:]
        grid = fast_size(rows + widths[0] + 4), fast_size(columns + widths[1] + 4)
        padding = (0, grid[1] - columns, 0, grid[0] - rows)
        self.data, self.known = _bridged(images, grid), functional.pad(share, padding) > 0.7
        around = functional.avg_pool2d(functional.pad(share, padding), 5, 1, 2)
        self.trusted = ((around > 0.8) & self.known)[..., None]

    def fill(self, blur: Blur, image: Tensor) -> None:
        self.data = self.data.where(self.known, blur(image))

    def settle(self, blur: Blur) -> None:
        """Make the filled pixels look blurred by this kernel, or they would ring."""
        for _ in range(3):
            self.fill(blur, edges.fitted(blur, self.data, blur.adjoint(self.data), 0.05))

    def improved(self, kernel: np.ndarray, blur: Blur, weight: float) -> np.ndarray:
        image = edges.sharp_edged(blur, self.data, weight)
        self.fill(blur, image)
        slopes = edges.steeper_than(GRADIENT(image), _SALIENT)
        # Edges among filled pixels are the model's own invention. Their blur is taken out of the data as it stands.
        invented = blur((slopes * ~self.trusted).movedim(-1, 0)).movedim(0, -1)
        return support.pruned(refitted(kernel, slopes * self.trusted, GRADIENT(self.data) - invented))


def coarse_to_fine(sample: Sample, reach: int) -> np.ndarray:
    """A kernel that sums to one and goes at most ``reach`` pixels from its centre."""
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
    return support.framed(kernel, 0, reach)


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
