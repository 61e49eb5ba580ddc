"""Batches of patches for the denoiser, and its loss."""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from recon.network.denoiser import PERIOD
from recon.training.examples import Example
from recon.training.loop import Batch

_SIDE = 2 * PERIOD
_LEVEL_ERROR = 0.1  # of the logarithm: the level that is read in another image of the same noise differs by about this


def loss(network: Callable[..., Tensor], x: Tensor, y: Tensor, sigma: Tensor, bands: Tensor, grey: Tensor) -> Tensor:
    """About the negative of the mean gain in dB. A grey picture comes as three equal channels."""
    error = y - network(y, sigma, bands) - x
    error = torch.where(grey.view(-1, 1, 1, 1), error.mean(1, keepdim=True), error)
    return (error.square().mean((1, 2, 3)) / ((y - x).square().mean((1, 2, 3)) + 1e-7) + 0.08).log().mean()


class Patches:
    """Every pixel of the examples is about equally likely."""

    def __init__(self, examples: Sequence[Example]) -> None:
        self._examples = examples
        self._side = min(_SIDE, *(min(one.noisy.shape[2:]) // PERIOD * PERIOD for one in examples))
        sizes = np.array([one.noisy[:, 0].numel() for one in examples])
        self._odds = sizes / sizes.sum()

    def batch(self, rng: Generator, count: int) -> Batch:
        chosen = rng.choice(len(self._examples), count, p=self._odds)
        patches = [self._patch(self._examples[index], rng) for index in chosen]
        return tuple(map(torch.stack, zip(*patches, strict=True)))

    def _patch(self, example: Example, rng: Generator) -> tuple[Tensor, ...]:
        """It may be mirrored, but is not turned, since an instrument's noise may have a direction."""
        (planes, channels, *size), half = example.noisy.shape, self._side // 2
        plane, mirrored = rng.integers(planes), [axis for axis in (1, 2) if rng.random() < 0.5]
        corner = [int(np.clip(rng.integers(length // 2) - half // 2, 0, length // 2 - half)) for length in size]

        def cut(values: Tensor, step: int) -> Tensor:
            rows, columns = (slice(step * at, step * (at + half)) for at in corner)
            return values[int(plane), :, rows, columns].flip(mirrored).expand(3, -1, -1)

        sigma = cut(example.sigma, 1) * rng.lognormal(0, _LEVEL_ERROR)
        return cut(example.truth, 2), cut(example.noisy, 2), sigma, example.bands, torch.tensor(channels == 1)
