"""Take a batch through the engine, a few images at a time, and gather the result."""

import itertools
import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from recon.tasks.data import Data
from recon.tasks.filters import Filter
from recon.tasks.forward import Forward, cropped
from recon.tasks.layout import Layout
from recon.tasks.model import Model, automatic_weights, choose_prior, estimate_sigma, intensities
from recon.tasks.options import Options, per_image, per_prior
from recon.tasks.prior import Setting
from recon.tasks.result import Result
from recon.tasks.solving import solve_model

_CHUNK = 512 * 512  # values in one problem: enough to hide Python's overhead, few enough to stay in the cache
_CUT_SHORT = ("interrupted", "stopped")


def _chunks(count: int, values: int, kinds: np.ndarray) -> Iterator[slice]:
    """Runs of images of one kind, each within the size of a chunk."""
    most = max(1, _CHUNK // values)
    for _, group in itertools.groupby(range(count), lambda index: kinds[index].tobytes()):
        run = list(group)
        yield from (slice(first, min(first + most, run[-1] + 1)) for first in run[::most])


class _Job:
    """One call of a task. ``weights`` and ``sigma`` are in the data's units."""

    def __init__(
        self, layout: Layout, frames: list[Tensor], observed: Tensor | None, forward: Forward, options: Options
    ) -> None:
        self.layout, self.options, self.forward = layout, options, forward
        self.prior, self.limits = choose_prior(options.prior), options.limits()
        self.setting = Setting(frames[0].shape[1], options.voxel(layout.ndim))
        self.data = Data.of(frames, observed, forward, options)
        self.count, self.values = len(frames[0]), self.setting.channels * math.prod(forward.size)
        # Only the Gaussian likelihood is of another degree than the priors, and only a share has no unit.
        ones = np.ones(self.count)
        self._weight_unit = (self.data.scale if options.noise == "gaussian" else ones)[:, None]
        self._sigma_unit = ones if options.noise == "impulse" else self.data.scale
        self.sigma = self._sigma()
        self.weights = options.strength * self._weights()
        self.reference = None
        if options.reference is not None:
            self.reference = layout.companion(options.reference, "the reference", forward.shown_size)
            if not self.reference.isfinite().all():
                raise ValueError("the reference has NaN or infinite pixels")

    def _pieces(self) -> Iterator[tuple[slice, Data]]:
        return ((rows, self.data.normalized(rows)) for rows in _chunks(self.count, self.values, np.zeros(self.count)))

    def _sigma(self) -> np.ndarray | None:
        options, scale = self.options, self.data.scale
        if options.sigma is not None:
            sigma = per_image(options.sigma, "sigma", self.count)
            if options.noise == "impulse" and (sigma > 1).any():
                raise ValueError(f"for impulse noise sigma is the share of pixels hit, at most 1, not {sigma.max():g}")
            return sigma
        if options.gain is not None:
            gain = per_image(options.gain, "gain", self.count)
            if not gain.all():
                raise ValueError("gain, the value of one count, must be positive")
            return np.sqrt(gain) * np.sqrt(scale * np.concatenate([intensities(data) for _, data in self._pieces()]))
        filtered = options.noise != "gaussian" and any(isinstance(part, Filter) for part in self.prior.parts)
        if options.weight is None or filtered:
            return self._sigma_unit * np.concatenate([estimate_sigma(data) for _, data in self._pieces()])
        return None

    def _weights(self) -> np.ndarray:
        if self.options.weight is not None:
            return per_prior(self.options.weight, [part.name for part in self.prior.parts], self.count)
        assert self.sigma is not None
        sigma = self.sigma / self._sigma_unit
        found = [automatic_weights(self.prior, self.setting, sigma[rows], data) for rows, data in self._pieces()]
        return np.concatenate(found) * self._weight_unit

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
        chunks = list(_chunks(self.count, self.values, self.weights > 0))
        if len(chunks) > 1 and (self.options.solver or {}).get("checkpoint") is not None:
            raise ValueError("a checkpoint holds one solve, but this batch takes several: pass one image at a time")
        images = []
        iterations, status, converged, error, certified, history = 0, "converged", True, 0.0, True, []
        for rows in chunks:
            if self.forward.is_identity and self.data.observed is None and not self.weights[rows].any():
                images.append(self._unsmoothed(rows))
                continue
            data = self.data.normalized(rows)
            if status in _CUT_SHORT:
                images.append(self._restored(data.start, data))
                error, certified = math.inf, False
                continue
            sigma = None if self.sigma is None else (self.sigma / self._sigma_unit)[rows]
            model = Model(self.prior, self.setting, (self.weights / self._weight_unit)[rows], sigma)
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
            sigma=None if self.sigma is None else self.layout.report(self.sigma),
            prior=self.prior.name,
            iterations=iterations,
            converged=converged,
            status=status,
            error=error,
            certified=certified,
            history=history,
        )


def run(
    layout: Layout,
    forward: Forward,
    options: Options,
    frames: list[Tensor] | None = None,
    observed: Tensor | None = None,
) -> Result:
    """Restore ``frames``, by default the layout's own images."""
    return _Job(layout, frames or [layout.images], observed, forward, options).run()
