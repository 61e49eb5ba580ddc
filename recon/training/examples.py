"""Noisy images and their truths, as the denoiser is shown them in a default call."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from recon.functions.decorrelated import rotated
from recon.network.bands import summary
from recon.noise import Noise
from recon.priors import Learned
from recon.priors.context import Context, Runner, Stage
from recon.priors.denoising import shown
from recon.priors.sensors import sensors_of
from recon.tasks.inputs.arguments import read
from recon.tasks.restorations.denoise import pose


@dataclass(frozen=True)
class Pair:
    """One plane or volume. ``axes`` are as for a task."""

    noisy: np.ndarray
    truth: np.ndarray
    axes: str

    @property
    def sigma(self) -> float:
        return float(np.sqrt(np.mean(np.square(self.noisy - self.truth, dtype=np.float64))))

    def part(self, rows: slice, columns: slice) -> "Pair":
        index = tuple({"Y": rows, "X": columns}.get(letter, slice(None)) for letter in self.axes)
        return replace(self, noisy=self.noisy[index], truth=self.truth[index])


class Example(NamedTuple):
    """Planes of (N, 1 or 3, H, W), the noise's level at half that size, and its bands."""

    truth: Tensor
    noisy: Tensor
    sigma: Tensor
    bands: Tensor

    def columns(self, start: float, stop: float) -> "Example":
        """Those between two shares of the width."""
        first, last = (int(share * (self.noisy.shape[3] // 2)) for share in (start, stop))
        whole = slice(2 * first, 2 * last)
        return Example(self.truth[..., whole], self.noisy[..., whole], self.sigma[..., first:last], self.bands)


class Reading(NamedTuple):
    """What a call has measured in a pair. With no noise to remove, it has no examples."""

    noise: Noise
    scale: float
    examples: list[Example]


class _Recorder(Learned):
    seen: tuple[np.ndarray, Context] | None = None

    def plan(self, weight: np.ndarray, context: Context, run: Runner) -> Stage:
        self.seen = weight, context
        return Stage(lambda u: [], context.image, context.data_weight)


def reading_of(pair: Pair, **options: Any) -> Reading:
    """The call itself prepares the image, so that the network is trained on just what it will be given."""
    recorder = _Recorder()
    with warnings.catch_warnings(action="ignore"):
        call = pose(*read("denoise", pair.noisy, {"axes": pair.axes, "prior": recorder, "max_iter": 1, **options}))
        noise = call.run().noise
    if recorder.seen is None:
        return Reading(noise, 1.0, [])
    weight, context = recorder.seen
    truth = (call.layout.companion(pair.truth, "the truth")[0] - context.offset[0]) / context.scale[0]
    return Reading(noise, float(context.scale[0]), list(_examples(truth, float(weight[0]), context)))


def _examples(truth: Tensor, level: float, context: Context) -> Iterator[Example]:
    view = shown(context.start[0], sensors_of(context)[0], level, context.axes[0])
    turned = rotated(truth.reshape(1, len(truth), -1, *truth.shape[-2:]), view.turning)[0].movedim(1, 0)
    channels = range(len(truth))
    for own in [slice(None)] if view.is_together else [slice(channel, channel + 1) for channel in channels]:
        strongest, bands = summary(view.spectrum[own])
        parts = turned[:, own], view.planes[:, own], view.variance[:, own].sqrt() * strongest, torch.from_numpy(bands)
        yield Example(*(part.float() for part in parts))
