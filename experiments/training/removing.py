"""What the denoiser learns from."""

from collections.abc import Callable

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from experiments.training import noises
from experiments.training.samples import Odds, degraded, planes, spectrum_of
from experiments.training.scenes import Scenes
from recon.network.bands import summary
from recon.network.brightness import brightness
from recon.network.denoiser import Denoiser

NETWORK, STEPS = Denoiser, 40000
DRAWINGS = {"text": 3, "screen": 2, "lines": 3, "codes": 1, "dither": 1, "weave": 4}
DRAWINGS |= {"stars": 3, "spots": 2, "cells": 6, "stains": 2}
_DRAWN = 0.27  # the share of the examples
_ODDS: Odds = {
    noises.white: 48,
    noises.camera: 17,
    noises.mosaic: 3,
    noises.photons: 9,
    noises.few_photons: 3,
    noises.correlated: 5,
    noises.interpolated: 3,
    noises.jpeg: 7,
    noises.speckle: 3,
    noises.uneven: 1,
    noises.stripes: 4,
}
_FAINTEST = 0.004  # of the mean variance


def _example(scenes: Scenes, rng: Generator, side: int) -> tuple[Tensor, ...]:
    """The truth, the image, and what the network is told of its noise, with the errors that an estimate has."""
    name, scene = scenes.drawing(rng, side) if rng.random() < _DRAWN else ("", scenes.photograph(rng, side))
    noisy = degraded(name, scene, rng, _ODDS)
    x, y = planes(noisy.truth), planes(noisy.image)
    power, error = float((y - x).square().mean()) + 1e-8, 0.05 * (rng.random() < 0.5) if noisy.is_white else 0.12
    variance, spectrum = torch.full((len(x), side // 2, side // 2), power), np.ones((len(x), 64))
    if not noisy.is_white:
        field = 1 if noisy.field is None else planes(noisy.field[..., None])
        exact = noisy.curve(x) * field + 1e-12
        factor = power / float(exact.mean())
        variance = factor * noisy.curve(brightness(y, lambda level: factor * noisy.curve(level)))
        variance = (variance if noisy.field is None else variance * planes(noisy.field[::2, ::2, None])).clamp_min(
            _FAINTEST * power
        )
        spectrum = spectrum_of((y - x) / (factor * exact).clamp_min(0.1 * power).sqrt()) + 1e-6
        spectrum /= spectrum.mean()
    level, bands = summary(spectrum)
    sigma = variance.sqrt() * (level * rng.lognormal(0, error))
    told = torch.from_numpy(bands * rng.lognormal(0, 0.7 * error, bands.shape)).float()
    return x.expand(3, -1, -1), y.expand(3, -1, -1), sigma.expand(3, -1, -1), told, torch.tensor(len(x) == 1)


def loss(network: Callable[..., Tensor], scenes: Scenes, rng: Generator, progress: float) -> Tensor:
    """About the negative of the mean gain in dB. The last steps take larger patches, which have less border."""
    count, side = (16, 64) if progress < 0.85 else (8, 96)
    examples = [_example(scenes, rng, side) for _ in range(count)]
    x, y, sigma, bands, grey = map(torch.stack, zip(*examples, strict=True))
    error = y - network(y, sigma, bands) - x
    error = torch.where(grey.view(-1, 1, 1, 1), error.mean(1, keepdim=True), error)
    return (error.square().mean((1, 2, 3)) / ((y - x).square().mean((1, 2, 3)) + 1e-7) + 0.08).log().mean()
