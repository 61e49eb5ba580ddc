"""A small network that reads the model error: what a blurred image holds that its PSF and its noise cannot explain.

Where a PSF passes nothing, an exact one leaves only noise. So the network is shown the image's power, over that of the
noise, by frequency and by the PSF's gain. It also sees how sharp the image is beside the PSF, and any grid of 8×8.
From how the values and slopes are spread, it also reads whether the scene is sparse, as print and stars are.
"""

import math

import numpy as np
import torch
from torch import Tensor, nn
from torch.fft import fftfreq, irfft2, rfft2, rfftfreq
from torch.nn import functional

from recon.operators import Blur
from recon.operators.precision import product

_GAINS, _OCTAVES = 9, 5  # bands of the PSF's power gain, each 6 dB wide, and of the frequency
_OTHERS, _WIDTH = 20, 96


class Mismatch(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.inlet, self.outlet = nn.Linear(2 * _GAINS * _OCTAVES + _OTHERS, _WIDTH), nn.Linear(_WIDTH, 3)
        self.hidden = nn.ModuleList(
            nn.Sequential(nn.SiLU(), nn.Linear(_WIDTH, _WIDTH), nn.SiLU(), nn.Linear(_WIDTH, _WIDTH)) for _ in range(2)
        )

    def forward(self, features: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Logarithms: of the whole error over the noise, and of the odds of a plainly wrong PSF and a sparse scene."""
        x = self.inlet(features)
        for block in self.hidden:
            x = x + block(x)
        excess, odds, sparse = self.outlet(x).unbind(1)
        return excess, 3 * odds, 3 * sparse


def sparsity(scene: Tensor) -> Tensor:
    """The height of a plane's edges as a share of its range, over the share of its pixels that lie on them.

    Photographs have less than one, and sharp print, drawings and stars have two or more.
    """
    slopes = scene.diff(dim=0)[:, 1:].hypot(scene.diff(dim=1)[1:]) / (scene.max() - scene.min() + 1e-12) + 1e-6
    return slopes.square().mean() ** 2 / slopes.mean() ** 3


def features(block: Tensor, weights: Tensor, kernel: np.ndarray) -> Tensor:
    """Of a plane on the host, in units of its noise. ``weights`` even out that noise, and hide what is unknown."""
    bends, weights = _laplacian(block), weights[1:-1, 1:-1]
    rows, columns = (
        torch.hann_window(length + 2, False, dtype=block.dtype, device="cpu")[1:-1] for length in bends.shape
    )
    window = torch.outer(rows, columns) * (weights > 0)
    others = torch.stack([*_sharpness(block, bends, weights, kernel), _grid(bends * weights), window.mean() * 4])
    others = torch.cat([others, others.new_tensor([np.square(kernel).sum() / 0.04, bends.numel() / 128**2]).log() / 2])
    return torch.cat([_bands(bends * window * weights, window * weights.clamp_max(1), kernel), others, _spreads(block)])


def _laplacian(x: Tensor) -> Tensor:
    return x[2:, 1:-1] + x[:-2, 1:-1] + x[1:-1, 2:] + x[1:-1, :-2] - 4 * x[1:-1, 1:-1]


def _power(x: Tensor) -> Tensor:
    spectrum = rfft2(x)
    return spectrum.real.square() + spectrum.imag.square()


def _hats(places: Tensor, count: int) -> Tensor:
    """The share of each place in each of ``count`` bands, which are centred on the whole numbers."""
    centres = torch.arange(count, dtype=torch.float32, device="cpu")[:, None]
    return (places.flatten().clamp(0, count - 1) - centres).abs_().neg_().add_(1).relu_()


def _bands(bends: Tensor, window: Tensor, kernel: np.ndarray) -> Tensor:
    """The mean logarithm of the power in each band, and how well each band is filled."""
    size, overlap = tuple(bends.shape), irfft2(_power(window), bends.shape) + 1e-12
    down = fftfreq(size[0], dtype=bends.dtype, device="cpu").to(bends)[:, None]
    across = rfftfreq(size[1], dtype=bends.dtype, device="cpu").to(bends)
    slope = 4 * ((math.pi * down).sin().square() + (math.pi * across).sin().square())
    power = (_power(bends) / (overlap[0, 0] * slope.square() + 1e-9) + 0.01).log()
    # The window smears the PSF's zeros as it smears the image's.
    passed = Blur(kernel, "periodic").transfer(size, bends).abs().square()
    gain = rfft2(irfft2(passed, size) * (overlap / overlap[0, 0])).real.clamp_min(1e-9)
    radius = (down.square() + across.square()).sqrt()
    by_gain = _hats(gain.log10() / -0.6, _GAINS)
    by_octave = _hats(-1 - (radius + 1e-6).log2(), _OCTAVES) * (radius.flatten() > 3 / min(size))
    counts = product(by_gain, by_octave.T)
    filled = counts / (counts + 10)
    means = product(by_gain * power.flatten(), by_octave.T) / (counts + 1e-6)
    return torch.cat([means * filled / 4, filled]).flatten()


def _sharpness(block: Tensor, bends: Tensor, weights: Tensor, kernel: np.ndarray) -> list[Tensor]:
    """Logarithms of the contrast, of the steepest edge and the sharpest peak beside the PSF's, and of their rarity."""
    inner, shown = block[1:-1, 1:-1], weights > 0
    span, bends = (inner * shown).max() - inner.where(shown, inner.max()).min(), bends * shown
    span, peak = span.abs() + 1, torch.from_numpy(np.pad(kernel / kernel.max(), 2))
    steps = [((block[2:, 1:-1] - block[:-2, 1:-1]) * shown).abs(), ((block[1:-1, 2:] - block[1:-1, :-2]) * shown).abs()]
    edge = max(float(kernel.sum(axis).max()) for axis in range(2))
    steepest, usual = torch.maximum(steps[0].max(), steps[1].max()) + 1, (steps[0].mean() + steps[1].mean()) / 2 + 1
    sharpest, rough = bends.abs().max() + 1, bends.abs().mean() + 1
    ratios = [span / 100, steepest / (span * edge), sharpest / (span * float(_laplacian(peak).abs().max()))]
    ratios += [steepest / (10 * usual), sharpest / (10 * rough), usual / rough]
    return [ratio.log() / 1.5 for ratio in ratios]


def _spreads(block: Tensor) -> Tensor:
    """At a half and at a quarter of the size: the ``sparsity``, the mean slope, and moments of the values and bends."""
    found = []
    for factor in (2, 4):
        small = functional.avg_pool2d(block[None], factor)[0]
        values, bends = (small - small.mean()) / (small.std() + 1e-6), _laplacian(small)
        bends = bends / (bends.square().mean().sqrt() + 1e-6)
        found += [
            sparsity(small).log(),
            (values.diff(dim=0).abs().mean() + values.diff(dim=1).abs().mean() + 0.01).log(),
        ]
        found += [(values**3).mean().abs().log1p(), (values**4).mean().log1p(), (bends**3).mean().abs().log1p()]
    return torch.stack(found).clamp(-6, 8) / 1.5


def _grid(bends: Tensor) -> Tensor:
    """How much more the image bends along some lines of a grid of 8 than along the others, as after JPEG."""
    contrasts = []
    for lines in (bends.abs().mean(0), bends.abs().mean(1)):
        phases = lines[: len(lines) // 8 * 8].view(-1, 8).median(0).values + 1e-3
        contrasts.append(((phases + phases.roll(1)).max() / (2 * phases.median())).log())
    return 3 * torch.minimum(*contrasts)
