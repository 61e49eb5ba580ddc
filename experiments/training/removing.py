"""What the denoiser learns from."""

from dataclasses import replace

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from experiments.training import devices, noises
from experiments.training.samples import Odds, degraded, law_of, planes
from experiments.training.scenes import Scenes
from recon.estimate.clipping import OVERSHOOT
from recon.network.bands import summary
from recon.network.brightness import brightness
from recon.network.denoiser import Denoiser
from recon.training.loop import Batch
from recon.training.patches import loss as loss

NETWORK, STEPS = Denoiser, 18000
RATES = (0.005, 0.0008)
DRAWINGS = {"text": 3, "screen": 2, "lines": 3, "codes": 1, "dither": 1, "weave": 4}
DRAWINGS |= {"stars": 3, "spots": 2, "cells": 6, "stains": 2, "body": 2}
_DRAWN = 0.27  # the share of the examples


def _stripes(x: np.ndarray, rng: Generator) -> noises.Noisy:
    """As part of the noise, for where they have not been taken off."""
    return replace(noises.stripes(x, rng), stripes=())


_ODDS: Odds = {
    noises.white: 48,
    devices.camera: 17,
    devices.mosaic: 2,
    devices.phone: 10,
    devices.scanner: 1,
    noises.blotches: 2,
    noises.grain: 2,
    noises.photons: 9,
    noises.few_photons: 3,
    noises.correlated: 5,
    noises.interpolated: 3,
    noises.jpeg: 7,
    noises.speckle: 3,
    noises.uneven: 1,
    _stripes: 3,
}
_FAINTEST = 0.004  # of the mean variance


def _example(scenes: Scenes, rng: Generator, side: int) -> tuple[Tensor, ...]:
    """The truth, the image, and what the network is told of its noise, with the errors that an estimate has."""
    name, scene = scenes.drawing(rng, side) if rng.random() < _DRAWN else ("", scenes.photograph(rng, side))
    noisy = degraded(name, scene, rng, _ODDS)
    x, y = planes(noisy.truth), planes(noisy.image)
    # It is told of the picture's noise, also where a quiet ground hides that.
    curve, field, spectrum = law_of(noisy.beneath[0] if noisy.beneath else noisy)
    variance = curve(brightness(y, curve)) * field[:, ::2, ::2]
    variance = variance.clamp_min(_FAINTEST * variance.mean()) + 1e-8
    if np.any(noisy.lost) and rng.random() < 0.7:
        y = y + OVERSHOOT * planes(np.sign(noisy.lost)) * (curve(y) * field).sqrt()
    error = 0.05 * (rng.random() < 0.5) if noisy.is_white else 0.12
    level, bands = summary(spectrum)
    sigma = variance.sqrt() * (level * rng.lognormal(0, error))
    told = torch.from_numpy(bands * rng.lognormal(0, 0.7 * error, bands.shape)).float()
    return x.expand(3, -1, -1), y.expand(3, -1, -1), sigma.expand(3, -1, -1), told, torch.tensor(len(x) == 1)


def batch(scenes: Scenes, rng: Generator, progress: float, factor: int) -> Batch:
    """The last steps take larger patches, which have less border."""
    count, side = (16, 64) if progress < 0.85 else (8, 96)
    examples = [_example(scenes, rng, side) for _ in range(factor * count)]
    return tuple(map(torch.stack, zip(*examples, strict=True)))
