"""What the estimator learns from."""

from collections.abc import Callable

import numpy as np
import torch
from numpy.random import Generator
from scipy import signal
from torch import Tensor
from torch.nn import functional

from experiments.training import devices, noises, removing
from experiments.training.drawings import log_uniform
from experiments.training.samples import Odds, degraded, law_of, planes
from experiments.training.scenes import Scenes
from recon.estimate.capture import filled
from recon.network.estimator import CELL, FAINTEST, FAINTEST_STRIPES, WINDOW, Estimator, Reading, contrast, varying
from recon.network.plain_patches import LEAST_SHARE
from recon.training.loop import Batch

NETWORK, STEPS = Estimator, 15000
RATES = (0.004, 0.001)
DRAWINGS = removing.DRAWINGS | {"ground": 6, "beads": 4, "codes": 2.5, "dither": 2}
_DRAWN, _TEXTURES = 0.45, 0.12  # shares of the examples


def _ramp(x: np.ndarray, rng: Generator) -> noises.Noisy:
    """White noise whose level changes over the window."""
    down, across = np.ix_(*[np.linspace(-1, 1, len(x))] * 2)
    slopes, bend = rng.normal(0, 0.35, 2), rng.normal(0, 0.15)
    field = np.exp(slopes[0] * down + slopes[1] * across + bend * (down**2 + across**2))
    noise = log_uniform(rng, 0.005, 0.15) * field[..., None] * rng.standard_normal(x.shape)
    return noises.Noisy(x, x + noise, field=field**2, is_white=True)


_ODDS: Odds = {
    noises.clean: 22,
    noises.white: 18,
    devices.camera: 17,
    devices.mosaic: 3,
    devices.phone: 5,
    devices.scanner: 2,
    noises.blotches: 6,
    noises.grain: 6,
    noises.photons: 11,
    noises.few_photons: 5,
    noises.correlated: 6,
    noises.interpolated: 5,
    noises.jpeg: 5,
    noises.speckle: 3,
    _ramp: 5,
    noises.stripes: 9,
}
_SHAKEN, _IMPULSES, _GAPS = 0.12, 0.07, 0.08  # shares of the examples


def _shaken(x: np.ndarray, rng: Generator) -> np.ndarray:
    if rng.random() >= _SHAKEN:
        return x
    turns = rng.uniform(0, 7) + rng.normal(0, rng.uniform(0, 0.3), 64).cumsum()
    path = np.exp(1j * turns).cumsum() * log_uniform(rng, 3, 24) / 64
    kernel = np.histogram2d(path.real - path.real.mean(), path.imag - path.imag.mean(), 25, [[-12.5, 12.5]] * 2)[0]
    padded = np.pad(x, ((12, 12), (12, 12), (0, 0)), "symmetric")
    return signal.fftconvolve(padded, (kernel / kernel.sum()).astype(np.float32)[..., None], "valid").clip(0)


def _example(scenes: Scenes, rng: Generator, side: int) -> tuple[Tensor, ...]:
    """The window and its gaps; the variance in each cell, the spectrum, whether it has pepper and salt, and stripes."""
    cut = scenes.texture if (draw := rng.random()) < _TEXTURES else scenes.photograph
    name, scene = scenes.drawing(rng, side) if draw > 1 - _DRAWN else ("", cut(rng, side))
    noisy = degraded(name, _shaken(scene, rng), rng, _ODDS)
    x, y = planes(noisy.truth), planes(noisy.image)
    stripes = torch.tensor([np.mean(part**2) for part in noisy.stripes] or [0, 0]).float()
    curve, field, spectrum = law_of(noisy)
    spectrum = np.r_[3 * spectrum, np.zeros((2, 64))] if len(x) == 1 else spectrum  # as three equal channels
    impulses, gaps, draw = np.zeros(2), torch.zeros_like(y, dtype=torch.bool), rng.random()
    hit = torch.from_numpy(rng.random((rng.choice([1, len(y)]), side, side), np.float32)).expand_as(y)
    if draw < _IMPULSES:
        share, ends = log_uniform(rng, 0.002, 0.25), (min(0, float(y.min())), max(1, float(y.max())))
        for side, struck in enumerate((hit < share, hit > 1 - share)):
            if rng.random() < 0.85:
                impulses[side] = (y[struck] - ends[side]).abs().gt(0.1).sum() > 2  # or they do not show
                y = y.masked_fill(struck, ends[side])
    elif draw < _IMPULSES + _GAPS:
        gaps = hit < 0.85 * rng.random() ** 1.5
        y = filled(y[None], ~gaps[None])[0]
    return (
        y.expand(3, -1, -1),
        gaps.float().mean(0, keepdim=True),
        functional.avg_pool2d(curve(x) * field, CELL).expand(3, -1, -1),
        torch.from_numpy(np.log(spectrum + LEAST_SHARE)).float(),
        torch.tensor(len(x) == 1),
        torch.from_numpy(impulses).float(),
        stripes,
    )


def _laplace(distance: Tensor, error: Tensor) -> Tensor:
    """A negative log-likelihood, weighted so that hard examples still count (Seitzer et al. 2022)."""
    return (distance / error + error.log()) * error.detach() ** 0.5


def batch(scenes: Scenes, rng: Generator, progress: float, factor: int) -> Batch:
    side = int(rng.choice([32, 64, WINDOW], p=[0.1, 0.8, 0.1] if progress < 0.7 else [0.1, 0.3, 0.6]))
    examples = [_example(scenes, rng, side) for _ in range(factor * (16 if side == WINDOW else 24))]
    return tuple(map(torch.stack, zip(*examples, strict=True)))


def loss(network: Callable[..., Reading], y: Tensor, gaps: Tensor, variance: Tensor, *truths: Tensor) -> Tensor:
    spectrum, grey, impulses, stripes = truths
    reading, floor = network(y, gaps), (FAINTEST * contrast(y)).square()
    distance = (reading.level - (variance + floor).log() / 2).abs()
    weights = (variance + floor).sqrt()  # the noisiest cells may be few, but matter most
    weights = weights * (varying(y) + 1e-3)
    levels = (_laplace(distance, reading.level_error) * weights).sum((1, 2, 3)) / weights.sum((1, 2, 3))
    # Each octave counts about alike. That grey has no chroma is soon learned, and faint noise has no spectrum.
    octaves = 1 / (1 + torch.arange(8.0)[:, None] + torch.arange(8.0)).flatten().to(y.device)
    chroma = torch.where(grey, 0.05, 0.5)
    counted = octaves * torch.stack([torch.ones_like(chroma), chroma, chroma], 1)[..., None]
    distance = ((reading.spectrum - spectrum).abs() * counted).sum((1, 2)) / counted.sum((1, 2))
    shows = variance.mean((1, 2, 3)) / (variance + floor).mean((1, 2, 3))
    spectra = _laplace(distance, reading.spectrum_error) * shows
    found = functional.binary_cross_entropy_with_logits(reading.impulses, impulses)
    least = floor.view(-1, 1) + FAINTEST_STRIPES**2 * variance.mean((1, 2, 3))[:, None]
    offsets = ((reading.stripes - (stripes + least).log() / 2).abs() * (1 + 3 * (stripes > least))).mean(1)
    return ((levels + spectra + offsets) * (1 - impulses.amax(1))).mean() + found
