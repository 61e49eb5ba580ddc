"""What the network that reads the model error learns from."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple, cast

import numpy as np
import torch
from numpy.random import Generator
from scipy import ndimage
from torch import Tensor
from torch.nn import functional

from experiments.training import captures
from experiments.training.captures import Capture
from experiments.training.drawings import log_uniform
from experiments.training.samples import planes, spectrum_of
from experiments.training.scenes import Scenes
from recon.estimate import capture
from recon.estimate.calibration import Calibration
from recon.estimate.capture import KnownBlur, filled
from recon.estimate.mismatch import described
from recon.estimate.model_error import FAINTEST, in_luminance
from recon.estimate.sensor import measure_noise
from recon.network.mismatch import Mismatch, sparsity
from recon.noise import Auto, Sensor
from recon.noise.blurred import relative_variance
from recon.noise.sensor import smoothed
from recon.training.loop import Batch

NETWORK, STEPS, DRAWINGS = Mismatch, 12000, captures.DRAWINGS
RATES = (0.0, 0.003)
EXAMPLES = 32000  # they are drawn once, since that takes far longer than to learn from them
#: The side of a block and the widths of its PSF, and how often each comes up.
_SIZES, _ODDS = ((64, (5, 22)), (96, (5, 28)), (144, (5, 36)), (200, (5, 40)), (200, (24, 100))), (8, 30, 36, 20, 6)
_WRONG, _UNRELATED, _BATCH = 0.33, 0.07, 256
# Ratios of the given PSF's width to the true one's. Between them, either verdict goes.
_SLIGHTLY, _PLAINLY = 1.15, 1.45
# The same for a drawing's sparsity. The frame prior deblurs a sparse one better, often by several decibels.
_SPARSITIES = (0.8, 1.4)
_TEXTURED, _MEASURED, _LARGEST_MEASURED, _JITTER = 0.15, 0.6, 160, 0.04


def _width(psf: np.ndarray) -> float:
    return float(np.square(psf).sum() ** -0.5)


class _Textured(NamedTuple):
    """Scenes of which some photographs have a fine texture. Once it is blurred, that passes for correlated noise."""

    scenes: Scenes

    def drawing(self, rng: Generator, side: int) -> tuple[str, np.ndarray]:
        return self.scenes.drawing(rng, side)

    def photograph(self, rng: Generator, side: int) -> np.ndarray:
        x = self.scenes.photograph(rng, side)
        if rng.random() > _TEXTURED:
            return x
        texture = ndimage.gaussian_filter(
            rng.standard_normal((side, side, 1), np.float32), (*rng.uniform(0, 0.7, 2), 0)
        )
        return (x * (1 + log_uniform(rng, 0.02, 0.2) * texture / texture.std())).clip(0, 1)


def _true_noise(seen: Capture, y: Tensor) -> tuple[float, Tensor]:
    """Its level in the luminance, and its relative variance."""
    noise = planes(seen.noisy.image - seen.noisy.truth)
    variance = seen.noisy.curve(smoothed(y).mean(0, keepdim=True)) + 1e-12
    variance /= variance.mean()
    if seen.noisy.is_white:
        return float(noise.square().mean()) ** 0.5, variance
    luminance = spectrum_of(noise[:, :96, :96] / variance[:, :96, :96].clamp_min(0.1).sqrt())[:1]
    return Sensor(1.0, spectrum=(tuple(luminance[0]),)).level, variance


def _measured_noise(y: Tensor, excluded: Tensor) -> tuple[float, Tensor]:
    """The same as recon's estimator reads them, with its mistakes."""
    observed = ~excluded.expand_as(y)[None] if 0 < excluded.float().mean() < 0.5 else None
    blurs = [KnownBlur(0, (), np.ones((1, 1)))]
    image = capture.Capture([y[None]], observed, blurs, is_sampled=True, normalized=[y[None]])
    sensor = measure_noise(image, Calibration(0.0, 1.0, Auto()))
    variance = relative_variance(sensor, y)
    return in_luminance(sensor), torch.ones_like(y[:1]) if variance is None else variance


def _example(scenes: Scenes, rng: Generator) -> Tensor:
    """The features, and then what the network should give. Either verdict may be NaN, where it does not matter."""
    side, widths = _SIZES[rng.choice(len(_SIZES), p=np.divide(_ODDS, sum(_ODDS)))]
    channels, is_unrelated = rng.choice([1, 1, 1, 3]), rng.random() < _UNRELATED
    seen = captures.capture(cast(Scenes, _Textured(scenes)), rng, side, channels, widths, _WRONG, is_unrelated)
    y = planes(seen.noisy.image).clamp_max(seen.top)
    excluded = (y >= seen.top).any(0, keepdim=True)
    if rng.random() < 0.1:
        excluded |= (lost := planes(captures.lost_pixels(rng, side, 1)) > 0)
        y = filled((y * ~lost)[None], ~lost.expand_as(y)[None])[0]
    level, variance = _true_noise(seen, y)
    told = level * rng.lognormal(0, 0.06 if seen.noisy.is_white else 0.2)
    if rng.random() < _MEASURED and side < _LARGEST_MEASURED:
        told, variance = _measured_noise(y, excluded)
    else:  # JPEG's noise is often read too low, and a fine pattern can pass for noise
        told *= rng.uniform(0.1, 1) if rng.random() < (0.5 if seen.is_compressed else 0.06) else 1.0
        told *= log_uniform(rng, 1, 2.5) if rng.random() < (0.3 if seen.name else 0.08) else 1.0
    told = max(told, FAINTEST)
    excess = np.log(max(np.hypot(seen.model_error, level), FAINTEST) / told)
    wrong = _verdict(_width(seen.psf) / _width(seen.true_psf), _SLIGHTLY, _PLAINLY)
    wrong = np.nan if is_unrelated and not wrong else wrong
    sparse = _verdict(float(sparsity(planes(seen.scene).mean(0))), *_SPARSITIES) if seen.name else 0.0
    found = described(y, excluded.float(), variance, seen.psf, told)
    return torch.cat([found, torch.tensor([excess, wrong, sparse], dtype=torch.float32)])


def _verdict(value: float, no: float, yes: float) -> float:
    return 1.0 if value > yes else 0.0 if value < no else np.nan


@cache
def _examples(scenes: Scenes) -> Tensor:
    return torch.stack([_example(scenes, np.random.default_rng(number)) for number in range(EXAMPLES)])


def batch(scenes: Scenes, rng: Generator, progress: float, factor: int) -> Batch:
    rows = _examples(scenes)[rng.integers(EXAMPLES, size=factor * _BATCH)]
    inputs = rows[:, :-3]
    return inputs + _JITTER * torch.from_numpy(rng.standard_normal(inputs.shape, np.float32)), *rows[:, -3:].T


def loss(network: Callable[..., tuple[Tensor, ...]], inputs: Tensor, wanted: Tensor, *verdicts: Tensor) -> Tensor:
    """The network learns the median of the error, so that it reads none where a PSF is more likely right than wrong."""
    excess, *odds = network(inputs)
    misjudged = (
        functional.binary_cross_entropy_with_logits(own[~verdict.isnan()], verdict[~verdict.isnan()])
        for own, verdict in zip(odds, verdicts, strict=True)
    )
    return (excess - wanted).abs().mean() + 0.5 * sum(misjudged)
