"""Take a batch through the engine, a few images at a time, and gather the result."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

from recon.priors import Filter, Setting, choose_prior
from recon.tasks.data import Data
from recon.tasks.forward import Forward, cropped
from recon.tasks.layout import Layout
from recon.tasks.model import Model, automatic_weights
from recon.tasks.options import Options, per_prior
from recon.tasks.result import Result
from recon.tasks.solving import solve_model

_CHUNK = 512 * 512  # values in one problem: enough to hide Python's overhead, few enough to stay in the cache
_CUT_SHORT = ("interrupted", "stopped")


def _chunks(values: int, kinds: Sequence[object]) -> Iterator[slice]:
    """Runs of images of one kind, each within the size of a chunk."""
    most = max(1, _CHUNK // values)
    for _, group in itertools.groupby(range(len(kinds)), kinds.__getitem__):
        run = list(group)
        yield from (slice(first, min(first + most, run[-1] + 1)) for first in run[::most])


def fit_noise(data: Data) -> None:
    """Complete the noise model of each image."""
    for rows in _chunks(data.frames[0][0].numel(), [None] * len(data.noise)):
        seen = data.normalized(rows).observations()
        data.noise[rows] = [model.fitted(image) for model, image in zip(data.noise[rows], seen, strict=True)]


class _Call:
    """One call of a task. ``weights`` and the noise models are in the data's units."""

    def __init__(
        self, layout: Layout, frames: list[Tensor], observed: Tensor | None, forward: Forward, options: Options
    ) -> None:
        self.layout, self.options, self.forward = layout, options, forward
        self.prior = choose_prior(options.prior)
        self.setting = Setting(frames[0].shape[1], options.voxel(layout.ndim))
        self.data = data = Data.of(frames, observed, forward, options)
        self.limits = options.limits(data.kind.lowest)
        self.count, self.values = len(frames[0]), self.setting.channels * math.prod(forward.size)
        # Only a sum of squares is of another degree than the priors.
        self._weight_unit = (data.scale if data.kind.quadratic else np.ones(self.count))[:, None]
        if self._needs_noise():
            fit_noise(data)
        self.weights = options.strength * self._weights()
        self.reference = None
        if options.reference is not None:
            self.reference = layout.companion(options.reference, "the reference", forward.shown_size)
            if not self.reference.isfinite().all():
                raise ValueError("the reference has NaN or infinite pixels")

    def _needs_noise(self) -> bool:
        """A given weight says how hard to smooth, unless it has no unit and a filter is to be set by it."""
        if self.options.weight is None or self.options.gain is not None or not isinstance(self.options.noise, str):
            return True
        return not self.data.kind.quadratic and any(isinstance(part, Filter) for part in self.prior.parts)

    def _weights(self) -> np.ndarray:
        if self.options.weight is not None:
            return per_prior(self.options.weight, [part.name for part in self.prior.parts], self.count)
        pieces = map(self.data.normalized, _chunks(self.values, list(map(type, self.data.noise))))
        return (
            np.concatenate([automatic_weights(self.prior, self.setting, data) for data in pieces]) * self._weight_unit
        )

    def _restored(self, scene: Tensor, data: Data) -> Tensor:
        """A scene in the data's units. The clamp removes only rounding: the solve has kept the bounds."""
        image = cropped(scene, self.forward.shown) * data.spread(data.scale)
        return self._bounded(image.add_(data.spread(data.offset)))

    def _bounded(self, image: Tensor) -> Tensor:
        return image if self.limits == (-math.inf, math.inf) else image.clamp_(*self.limits)

    def _unsmoothed(self, rows: slice) -> Tensor:
        """The exact minimiser when denoising with no prior."""
        return self._bounded(self.data.frames[0][rows] - self.data.spread(self.data.background[rows]))

    def run(self) -> Result:
        noise = self.data.noise
        chunks = list(_chunks(self.values, list(zip(map(type, noise), (self.weights > 0).tolist(), strict=True))))
        if len(chunks) > 1 and (self.options.solver or {}).get("checkpoint") is not None:
            raise ValueError("a checkpoint holds one solve, but this batch takes several: pass one image at a time")
        images = []
        iterations, status, converged, error, certified, history = 0, "converged", True, 0.0, True, []
        for rows in chunks:
            if self.data.is_denoising and not self.weights[rows].any():
                images.append(self._unsmoothed(rows))
                continue
            data = self.data.normalized(rows)
            data.filtered = any(isinstance(part, Filter) for part in self.prior.parts)
            if status in _CUT_SHORT:
                images.append(self._restored(data.start, data))
                error, certified = math.inf, False
                continue
            model = Model(self.prior, self.setting, (self.weights / self._weight_unit)[rows])
            reference = None
            if self.reference is not None:
                shifted = self.reference[rows] - data.spread(data.offset)
                reference = self.forward.extend(shifted / data.spread(data.scale))
            outcome = solve_model(model, data, self.options, reference)
            if outcome.iterations >= iterations:
                iterations, history = outcome.iterations, outcome.history
            if outcome.status != "converged":
                status, converged = outcome.status, False
            error, certified = max(error, float(outcome.error)), certified and outcome.certified
            images.append(self._restored(outcome.scene, data))
        return Result(
            image=self.layout.export(images[0] if len(images) == 1 else torch.cat(images)),
            weight=self.layout.report(self.weights[:, 0] if self.weights.shape[1] == 1 else self.weights),
            sigma=None if noise[0].sigma is None else self.layout.report(np.array([model.sigma for model in noise])),
            prior=self.prior.name,
            iterations=iterations,
            converged=converged,
            status=status,
            error=error,
            certified=certified,
            history=history,
            noise=tuple(noise) if self.layout.batched else noise[0],
        )


def run(
    layout: Layout,
    forward: Forward,
    options: Options,
    frames: list[Tensor] | None = None,
    observed: Tensor | None = None,
) -> Result:
    """Restore ``frames``, by default the layout's own images."""
    return _Call(layout, frames or [layout.images], observed, forward, options).run()
