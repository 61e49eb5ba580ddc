"""What the deblurring network learns from."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor
from torch.nn import functional

from experiments.training import captures
from experiments.training.captures import Capture
from experiments.training.drawings import log_uniform
from experiments.training.samples import planes, spectrum_of
from experiments.training.scenes import Scenes
from recon.estimate.capture import filled
from recon.network.data_step import Blurry
from recon.network.deblurrer import Deblurrer, Told, told
from recon.network.grid import ramped
from recon.noise.sensor import smoothed
from recon.training.loop import Batch

NETWORK, STEPS, DRAWINGS = Deblurrer, 18000, captures.DRAWINGS
RATES, DECAY = (0.007, 0.002), 0.6
#: Each step has a batch in grey and one in colour.
PARTS = ({"channels": 1}, {"channels": 3})
#: The side of the grid, the examples in a batch, and the widths of their PSFs; and how often each comes up.
_SIZES, _ODDS = ((64, 5, (5, 22)), (80, 3, (9, 34)), (144, 1, (24, 100))), (0.5, 0.43, 0.07)
_WRONG, _WITH_MARGIN, _WITH_LOSSES = 0.25, 0.4, 0.12  # shares of the PSFs, of the axes and of the examples
_FAINTEST = 0.004  # of the mean variance


class _Example(NamedTuple):
    truth: Tensor
    #: The weight of each pixel in the loss, and the value above which a pixel's truth does not count.
    counts: Tensor
    top: Tensor
    y: Tensor
    transfer: Tensor
    unknown: Tensor
    clipped: Tensor
    error: Told


def _told(seen: Capture, y: Tensor, rng: Generator, scale: float) -> Told:
    """With the errors that estimates have."""
    noise = planes(seen.noisy.image - seen.noisy.truth) / scale
    variance = seen.noisy.curve(smoothed(y).mean(0, keepdim=True) * scale) + 1e-12
    variance = (variance / variance.mean()).clamp_min(_FAINTEST)
    spectrum = np.full((len(y), 64), float(noise.square().mean()) + 1e-10)
    if not seen.noisy.is_white:
        measured = spectrum_of(noise / variance.clamp_min(0.1).sqrt()) * rng.lognormal(0, 0.25, (len(y), 1))
        spectrum = measured if rng.random() < 0.7 else np.full_like(spectrum, measured[0, :24].mean())
    spectrum = spectrum * rng.lognormal(0, 0.07 if seen.noisy.is_white and rng.random() < 0.9 else 0.35)
    error = seen.model_error / scale * rng.lognormal(0, 0.3)
    if rng.random() < 0.15:  # a false alarm
        error = np.hypot(error, log_uniform(rng, 0.15, 1.2) * spectrum[0].mean() ** 0.5)
    return told(spectrum, functional.avg_pool2d(variance, 2)[0], error)


def _range(seen: Capture, y: Tensor, rng: Generator) -> float:
    """That of a whole picture, of which this is a part. Bright stars do not count toward it."""
    own = float((y.quantile(0.998) if seen.name == "stars" else y.max()) - y.min()) + 0.02
    return max(own, own ** np.clip(rng.uniform(-0.9, 1.2), 0, 1)) * (
        log_uniform(rng, 1, 5) if rng.random() < 0.1 else 1
    )


def _example(scenes: Scenes, rng: Generator, side: int, channels: int, widths: tuple[float, float]) -> _Example:
    seen, grid = captures.capture(scenes, rng, side, channels, widths, _WRONG), (side, side)
    margins = [n - 1 + rng.integers(7) if n < 0.6 * side and rng.random() < _WITH_MARGIN else 0 for n in seen.psf.shape]
    corner = [margin // 2 for margin in margins]
    frame = (slice(None), *(slice(at, at + side - margin) for at, margin in zip(corner, margins, strict=True)))
    y = planes(seen.noisy.image).clamp_max(seen.top)
    lost = torch.zeros_like(y)
    if rng.random() < _WITH_LOSSES:
        lost += planes(captures.lost_pixels(rng, side, channels))
        y = filled((y * (1 - lost))[None], lost[None] == 0)[0]
    scale, known, counts = _range(seen, y[frame], rng), torch.zeros_like(y), torch.zeros_like(y)
    known[frame], y = 1 - lost[frame], ramped(y[frame], grid, corner)
    clipped = known * (y >= seen.top)
    # The data say little of the middle of a hole.
    counts[frame] = (known + functional.avg_pool2d(known, 5, 1, 2) ** 2).clamp(0.02, 1)[frame]
    error = _told(seen, y / scale, rng, scale)
    counts /= functional.interpolate(error.local, grid)[0].square().div(6).clamp_min(1)  # a star's error is its own
    transfer = torch.from_numpy(captures.transfer(seen.psf, side))[None]
    truth, top = planes(seen.scene) / scale, torch.full((1, 1, 1), seen.top / scale)
    return _Example(truth, counts, top, y / scale, transfer, 1 - known + clipped, clipped, error)


def batch(scenes: Scenes, rng: Generator, progress: float, factor: int, channels: int) -> Batch:
    side, count, widths = _SIZES[rng.choice(len(_SIZES), p=_ODDS)]
    *parts, errors = zip(*(_example(scenes, rng, side, channels, widths) for _ in range(factor * count)), strict=True)
    return *map(torch.stack, parts), *map(torch.cat, zip(*errors, strict=True))


def loss(network: Callable[..., Tensor], *batch: Tensor) -> Tensor:
    """About the negative of the mean PSNR. An error that is already too small to see counts little."""
    truth, counts, top, y, transfer, unknown, clipped, *error = batch
    unknown = unknown[:, :1] if (unknown == unknown[:, :1]).all() else unknown
    blurry = Blurry(y, transfer, unknown, clipped if clipped.any() else None)
    found = network(blurry, Told(*error), 2 if clipped.any() else 1)

    def mean_square(x: Tensor) -> Tensor:
        # Above the top, a highlight must only be bright enough, and what overshoots counts a little.
        error = torch.where(truth < top, 0.7 * x.minimum(top) + 0.3 * x - truth, (top - x).relu())
        return (counts * error.square()).sum((1, 2, 3)) / counts.sum((1, 2, 3))

    return (mean_square(found) + (0.2 * mean_square(y)).clamp(1e-7, 3e-5)).log().mean()
