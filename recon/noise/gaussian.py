"""White Gaussian noise."""

from __future__ import annotations

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from recon.noise.base import Noise, Observation
from recon.noise.patches import FEWEST, cut, energies, planes_of, quietest

_QUARTILE = 0.3186  # the lower quartile of |n| for a standard normal n


@dataclass(frozen=True, repr=False)
class Gaussian(Noise):
    """White noise of standard deviation ``sigma``. The data term is ½‖Ax − y‖²."""

    name = "gaussian"

    def fitted(self, seen: Observation) -> Noise:
        return self if self.sigma is not None else Gaussian(seen.scale * seen.pooled(gaussian_sigma))

    def describe(self) -> str:
        return "white Gaussian noise" + ("" if self.sigma is None else f" of sigma {self.sigma:.3g}")


def gaussian_sigma(image: Tensor, observed: Tensor | None = None) -> float:
    """The standard deviation of white noise. Of colour, the luminance is measured: JPEG smooths the rest."""
    known = image if observed is None else image[observed]
    extreme = ((image == known.min()) | (image == known.max())).any(0)
    luminance = planes_of(image.sum(0) / math.sqrt(len(image)))
    patches, clipped = cut(luminance), cut(planes_of(extreme)).flatten(1).sum(1) > 1
    if observed is not None:
        whole = cut(planes_of(observed.all(0))).flatten(1).all(1)
        if whole.sum() < FEWEST // 4:
            return _sigma_of_scattered(planes_of(image), planes_of(observed))
        patches, clipped = patches[whole], clipped[whole]
    # Padding, saturation and flat drawings hold no noise, and say nothing of the noise elsewhere.
    ties = (patches.flatten(1).diff() == 0).float().mean(1) > 0.6
    for usable in (~ties & ~clipped, ~ties):
        if usable.sum() > 0.05 * len(patches):
            low, high = energies(patches[usable])
            return math.sqrt(high[quietest(low)].mean())
    return 0.0


def _sigma_of_scattered(planes: Tensor, observed: Tensor) -> float:
    """With no whole patch: the lower quartile of the second differences of observed neighbours."""
    bends = [
        planes.diff(2, axis)[observed.unfold(axis, 3, 1).all(-1)].abs() for axis in (1, 2) if planes.shape[axis] > 2
    ]
    if sum(map(len, bends)) < FEWEST // 4:
        return 0.0
    sizes = torch.cat(bends)
    return float(sizes.kthvalue(len(sizes) // 4).values) / (_QUARTILE * math.sqrt(6))
