"""Four trained steps of half-quadratic splitting, after Kruse, Rother and Schmidt (2017).

Each step fits the data in the Fourier basis, and a small U-Net then removes what that has amplified. Images are divided
by their range. The U-Nets see only differences, so the result follows any offset.
"""

import itertools
from typing import NamedTuple, cast

import numpy as np
import torch
from torch import Tensor, nn
from torch.fft import fftfreq, rfft2, rfftfreq
from torch.nn import functional

from recon.network.bands import RING_FREQUENCIES, rings
from recon.network.data_step import Blurry, data_step, decorrelated
from recon.operators.precision import product

#: The sides of the grid must be multiples of this.
PERIOD = 8
_FINE, _COARSE = 32, 64  # features at a half and at a quarter of the image's size
_FACTS, _SHAPES = 14, 8  # numbers that describe a problem, and functions of the frequency that make up a pull
_ERROR_IN_CHROMA = 0.1  # of the model error's variance in the luminance
_USUAL_LEVEL, _USUAL_GAIN, _USUAL_NOISE = 0.015, 0.04, 0.03  # these only centre the inputs


class Told(NamedTuple):
    """What the network is told of the error in the data: the sensor's noise and the model error together."""

    #: Its variance in luminance and in chroma, in five rings of frequencies: (B, 2, 5).
    variances: Tensor
    #: The share of it that is model error, (B,).
    share: Tensor
    #: The factor on its standard deviation at each place, at half the size of the grid.
    local: Tensor


def told(spectrum: np.ndarray, variance: Tensor, model_error: float) -> Told:
    """Of one image. The noise has ``spectrum``, as in ``summary``, times a ``variance`` of shape (H / 2, W / 2)."""
    noise, error = rings(spectrum), model_error**2 * (3 if len(spectrum) == 1 else 1)
    total = noise + error * np.array([[1], [_ERROR_IN_CHROMA * (len(spectrum) > 1)]]) + 1e-12
    share = error / total[0, 1:4].mean()
    local = (variance * (1 - share) + share).sqrt().float()
    facts = torch.tensor([*total.clip(2e-3 * total.max()).ravel(), share], dtype=torch.float32, device="cpu")
    facts = facts.to(variance.device, non_blocking=True)
    return Told(facts[:-1].view(1, 2, 5), facts[-1:], local[None, None])


def _convolution(inputs: int, outputs: int) -> nn.Conv2d:
    return nn.Conv2d(inputs, outputs, 3, padding=1, bias=False)


def _folded(images: Tensor) -> Tensor:
    """At half the size, with the four pixels of each block as channels, which lie last in memory."""
    count, channels, height, width = images.shape
    blocks = images.view(count, channels, height // 2, 2, width // 2, 2).permute(0, 2, 4, 1, 3, 5)
    return blocks.reshape(count, height // 2, width // 2, 4 * channels).permute(0, 3, 1, 2)


def _unfolded(blocks: Tensor) -> Tensor:
    count, _, height, width = blocks.shape
    return blocks.unflatten(1, (-1, 2, 2)).permute(0, 1, 4, 2, 5, 3).reshape(count, -1, 2 * height, 2 * width)


class _Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first, self.second = _convolution(width, width), _convolution(width, width)

    def forward(self, x: Tensor, gate: Tensor) -> Tensor:
        return self.second(self.first(x).mul_(gate).relu_()).add_(x)


class _Stage(nn.Module):
    """The pull of one data step, and the U-Net after it. That hands its features on to the next one."""

    def __init__(self, pull: float) -> None:
        super().__init__()
        self.pull = nn.Parameter(torch.tensor([[pull + chroma] * 5 + [0.5, 0, 1.5] for chroma in (0.0, 2.0)]))
        self.pulls = nn.Sequential(nn.Linear(_FACTS, 32), nn.SiLU(), nn.Linear(32, 2 * _SHAPES))
        self.gates = nn.Sequential(nn.Linear(_FACTS + 3, 48), nn.SiLU(), nn.Linear(48, _FINE + _COARSE + 3))
        self.inlet, self.outlet = _convolution(27, _FINE), _convolution(_FINE, 12)
        self.down = nn.Conv2d(_FINE, _COARSE, 2, 2, bias=False)
        self.up = nn.ConvTranspose2d(_COARSE, _FINE, 2, 2, bias=False)
        self.coarse, self.fine = _Block(_COARSE), _Block(_FINE)
        for weight in (*self.outlet.parameters(), *self.pulls[2].parameters(), *self.gates[2].parameters()):
            nn.init.zeros_(weight)

    def pull_for(self, facts: Tensor, levels: Tensor, shapes: Tensor) -> Tensor:
        """In luminance and chroma. It rises as a power of the noise's ``levels``, of which it gets the logarithms."""
        on_rings, others, power = (self.pull + self.pulls(facts).unflatten(1, (2, -1))).split([5, 2, 1], 2)
        factors = torch.cat([on_rings + power * levels, others], 2)
        return product(factors, shapes.flatten(2)).clamp_(-14, 6).exp_().unflatten(2, shapes.shape[2:])

    def forward(self, x: Tensor, last: Tensor, maps: Tensor, facts: Tensor, held: list[Tensor]) -> Tensor:
        """``x``, ``last`` and the result are ``_folded``. The features in ``held`` are replaced by this stage's."""
        count = x.shape[1]
        means = functional.avg_pool2d(x, 4).unflatten(1, (-1, 4)).mean(2).repeat_interleave(4, 1)
        low = functional.interpolate(_channels_last(means), scale_factor=4.0, mode="bilinear")
        fine_gate, coarse_gate, gains = self.gates(facts)[..., None, None].split([_FINE, _COARSE, 3], 1)
        inlet = self.inlet.weight
        inlet = 10 * torch.cat([inlet[:, :count], inlet[:, 12 : 12 + count], inlet[:, 24:]], 1)
        fine = functional.conv2d(torch.cat([x - low, x - last, maps], 1), _channels_last(inlet), padding=1)
        fine = fine.add_(held.pop(), alpha=0.5) if held else fine
        coarse = self.down(fine.relu())
        coarse = self.coarse(coarse.add_(held.pop(), alpha=0.5) if held else coarse, 1 + coarse_gate)
        fine = self.fine(self.up(coarse).add_(fine), 1 + fine_gate)
        held += [coarse, fine]
        change = functional.conv2d(fine, self.outlet.weight[:count], padding=1)
        return torch.addcmul(x, change, gains.exp().repeat_interleave(4, 1)[:, :count], value=0.05)


def _channels_last(x: Tensor) -> Tensor:
    return x.contiguous(memory_format=torch.channels_last)


def _shapes(gain: Tensor, width: int) -> Tensor:
    """The functions of the frequency of which the logarithm of a pull is a sum: one for each ring, and two more."""
    down = fftfreq(gain.shape[2], dtype=gain.dtype, device=gain.device)[:, None]
    across = rfftfreq(width, dtype=gain.dtype, device=gain.device)
    radius = (down.square() + across.square()).sqrt()
    rises = [((radius - low) / (high - low)).clamp(0, 1) for low, high in itertools.pairwise(RING_FREQUENCIES)]
    hats = [before - after for before, after in itertools.pairwise([torch.ones_like(radius), *rises, 0 * radius])]
    slope = ((torch.pi * down).sin().square() + (torch.pi * across).sin().square() + 0.004).log()
    common = torch.stack([*hats, slope]).expand(len(gain), -1, -1, -1)
    return torch.cat([common, (gain / _USUAL_GAIN + 0.003).log() / 3], 1)


class Deblurrer(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.stages = nn.ModuleList(map(_Stage, (-5.0, -4.3, -3.7, -3.2)))

    def forward(self, blurry: Blurry, error: Told, steps: int) -> Tensor:
        """The scenes on the whole grid. Each data step takes so many ``steps`` to complete its residual."""
        y = decorrelated(blurry.y)
        channels = [0, 1, 1][: y.shape[1]]
        gain = blurry.transfer.real.square() + blurry.transfer.imag.square()
        shapes, levels = _shapes(gain, y.shape[3]), (error.variances.sqrt() / _USUAL_LEVEL).log()
        facts = _facts(levels, error.share, gain, is_grey=len(channels) == 1)
        variance = product(error.variances, shapes[:, :5].flatten(2)).unflatten(2, gain.shape[2:])
        marks = blurry.unknown, torch.zeros_like(blurry.unknown) if blurry.clipped is None else blurry.clipped
        maps = [error.local, *(functional.avg_pool2d(part.mean(1, keepdim=True), 2) for part in marks)]
        guess, last, held = rfft2(y) * blurry.transfer.conj(), _folded(y), list[Tensor]()
        for stage in cast(list[_Stage], self.stages):
            pull = stage.pull_for(facts, levels, shapes)
            stiffness = gain + pull
            x = data_step(blurry, y, guess, stiffness[:, channels], steps)
            with torch.no_grad():  # the noise that this step has let in, and the share of the picture that it has not
                noise = (variance * gain / stiffness.square()).mean((2, 3)).sqrt()
                lost = (pull[:, :1] / stiffness[:, :1]).mean((2, 3))
                after = torch.cat([facts, (noise / _USUAL_NOISE).log() / 2, 2 * lost - 1], 1)
                scaled = _channels_last(torch.cat(maps, 1) * (2 * noise[:, :1, None, None]))
            last = stage(_folded(x), last, scaled, after, held)
            scene = _unfolded(last)
            guess = guess if stage is self.stages[-1] else rfft2(scene)
        return decorrelated(scene, back=True)


def _facts(levels: Tensor, share: Tensor, gain: Tensor, is_grey: bool) -> Tensor:
    """How loud the noise is, and its colour; how mild the blur is; the share of model error; and whether it is grey."""
    loud, mild = levels[:, 0, 1:4].mean(1), (gain.mean((1, 2, 3)) / _USUAL_GAIN).log()
    colour = (levels.flatten(1) - loud[:, None]) / 2
    return torch.cat([colour, torch.stack([loud / 2, mild / 2, 2 * share, torch.full_like(loud, is_grey)], 1)], 1)
