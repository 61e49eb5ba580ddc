"""Take a batch through the engine, a few images at a time, and gather the result."""

import itertools
import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from recon.kernels.sharing import sharing
from recon.noise import Noise
from recon.priors import Filter, Setting, choose_prior
from recon.tasks import light, tracking
from recon.tasks.checkpoints import Solved
from recon.tasks.data import Data
from recon.tasks.devices import free_memory
from recon.tasks.examination import Examination
from recon.tasks.forward import Forward, cropped
from recon.tasks.layout import Layout
from recon.tasks.model import Model, automatic_weights
from recon.tasks.options import Options, per_prior
from recon.tasks.progress import Bar
from recon.tasks.result import Result, SetAside, Unconverged
from recon.tasks.solving import solve_model

_CHUNK = 512 * 512  # values in one problem: enough to hide Python's overhead, few enough to stay in the cache
_GPU_CHUNK, _GPU_FLOATS = 1 << 24, 128  # enough values to fill a GPU, and the numbers to leave room for with each
_CUT_SHORT = ("interrupted", "stopped")


def _chunk_size(like: Tensor) -> int:
    return min(_GPU_CHUNK, free_memory(like.device) // (_GPU_FLOATS * like.element_size())) if like.is_cuda else _CHUNK


def _chunks(most: int, kinds: Sequence[object]) -> Iterator[slice]:
    """Runs of up to ``most`` images of one kind."""
    for _, group in itertools.groupby(range(len(kinds)), kinds.__getitem__):
        run = list(group)
        yield from (slice(first, min(first + most, run[-1] + 1)) for first in run[::most])


def _kind(noise: Noise) -> object:
    """Images can share a problem if their data terms have the same form and operators."""
    return type(noise), getattr(noise, "whitening", None), bool(getattr(noise, "caution", 0))


class _Call:
    """One call of a task. ``weights`` and the noise models are in the data's units."""

    def __init__(
        self, layout: Layout, frames: list[Tensor], observed: Tensor | None, forward: Forward, options: Options
    ) -> None:
        self.layout, self.options, self.forward = layout, options, forward
        self.prior = choose_prior(options.prior)
        self.setting = Setting(frames[0].shape[1], options.voxel(layout.ndim))
        self.masked = observed if options.mask is None else layout.mask(options.mask)
        if self.masked is not None and not self.masked.flatten(2).any(2).all():
            raise ValueError("the mask leaves an image or a channel with no pixel: it must be true where y is observed")
        self.examination = Examination(frames, self.masked, forward, options)
        self.data = data = self.examination.data
        data.fills, data.filtered = observed is not None, any(isinstance(part, Filter) for part in self.prior.parts)
        self.count = len(frames[0])
        self.at_once = max(1, _chunk_size(frames[0]) // (self.setting.channels * math.prod(forward.size)))
        # Only a sum of squares is of another degree than the priors.
        self._weight_unit = (data.scale if data.kind.quadratic else np.ones(self.count))[:, None]
        self.examination.examine(self._needs_noise())
        self.weights = options.strength * self._weights()
        self._factors = tracking.weight_factors(options, self.prior, frames[0])
        self.reference = None
        if options.reference is not None:
            self.reference = layout.companion(options.reference, "the reference", forward.shown_size)
            if not self.reference.isfinite().all():
                raise ValueError("the reference has NaN or infinite pixels")
            self.reference = light.decoded(self.reference) if options.light == "srgb" else self.reference

    def _needs_noise(self) -> bool:
        """A given weight says how hard to smooth, unless it has no unit and a filter is to be set by it."""
        if self.options.weight is None or self.options.gain is not None or self.options.judges_pixels:
            return True
        return not self.data.kind.quadratic and self.data.filtered

    def _weights(self) -> np.ndarray:
        if self.options.weight is not None:
            return per_prior(self.options.weight, [part.name for part in self.prior.parts], self.count)
        pieces = map(self.data.normalized, _chunks(self.at_once, list(map(type, self.data.noise))))
        return (
            np.concatenate([automatic_weights(self.prior, self.setting, data) for data in pieces]) * self._weight_unit
        )

    def _restored(self, scene: Tensor, data: Data, rows: slice) -> Tensor:
        """A scene in the data's units. The clamp removes only rounding: the solve has kept the bounds."""
        image = cropped(scene, self.forward.shown) * data.spread(data.scale)
        return self._bounded(image.add_(data.spread(data.offset)), rows)

    def _bounded(self, image: Tensor, rows: slice) -> Tensor:
        bounds = self.data.bounds[:, rows]
        return (
            image
            if np.isinf(bounds).all()
            else image.clamp_min_(self.data.spread(bounds[0])).clamp_max_(self.data.spread(bounds[1]))
        )

    def _unsmoothed(self, rows: slice) -> Tensor:
        """The exact minimiser when denoising with no prior."""
        return self._bounded(
            (self.data.tracked or self.data.frames)[0][rows] - self.data.spread(self.data.background[rows]), rows
        )

    def _solve(self, rows: slice, cut_short: bool, bar: Bar) -> Solved:
        """Some images, in the data's units. After a stop, the rest of a batch gets only its first guess."""
        if self.data.is_denoising and not self.weights[rows].any():
            return Solved(self._unsmoothed(rows), "converged", 0, 0.0, True, [])
        data = self.data.normalized(rows)
        if cut_short:
            return Solved(self._restored(data.start, data, rows), "stopped", 0, math.inf, False, [])
        model = Model(self.prior, self.setting, (self.weights / self._weight_unit)[rows])
        model.factors = None if self._factors is None else self._factors[rows]
        reference = None
        if self.reference is not None:
            reference = self.forward.extend((self.reference[rows] - data.spread(data.offset)) / data.spread(data.scale))
        solved = solve_model(model, data, self.options, reference, bar)
        return replace(solved, scene=self._restored(solved.scene, data, rows))

    def run(self) -> Result:
        noise = self.data.noise
        chunks = list(_chunks(self.at_once, list(zip(map(_kind, noise), (self.weights > 0).tolist(), strict=True))))
        if len(chunks) > 1 and (self.options.solver or {}).get("checkpoint") is not None:
            raise ValueError("a checkpoint holds one solve, but this batch takes several: pass one image at a time")
        images, whole = [], Solved(self.data.frames[0], "converged", 0, 0.0, True, [])
        with Bar(len(chunks), self.options.progress) as bar:
            for rows in chunks:
                solved = self._solve(rows, whole.status in _CUT_SHORT, bar)
                bar.end_chunk()
                images.append(solved.scene)
                slowest = solved if solved.iterations >= whole.iterations else whole
                status = whole.status if solved.status == "converged" or whole.status in _CUT_SHORT else solved.status
                error, certified = max(whole.error, float(solved.error)), whole.certified and solved.certified
                whole = replace(slowest, status=status, error=error, certified=certified)
        status, iterations, error = whole.status, whole.iterations, whole.error
        image = images[0] if len(images) == 1 else torch.cat(images)
        if status not in ("converged", *_CUT_SHORT) and self.options.engine()["max_iter"] is None:
            message = f"the solve ended as {status!r} after {iterations} iterations, with an error of about {error:.2g}"
            warnings.warn(f"{message}; raise tol or max_iter", Unconverged, stacklevel=5)
        return Result(
            image=self.layout.export(light.encoded(image) if self.options.light == "srgb" else image),
            weight=self.layout.report(self.weights[:, 0] if self.weights.shape[1] == 1 else self.weights),
            sigma=None if noise[0].sigma is None else self.layout.report(np.array([model.sigma for model in noise])),
            prior=self.prior.name,
            iterations=iterations,
            converged=status == "converged",
            status=status,
            error=error,
            certified=whole.certified,
            history=whole.history,
            noise=tuple(noise) if self.layout.batched else noise[0],
            set_aside=self._set_aside(),
        )

    def _set_aside(self) -> SetAside:
        found, clipped = self.examination, self.data.clipped
        masked = None if self.masked is None or self.data.fills else ~self.masked
        marks = masked, found.hot, None if clipped is None else torch.stack(clipped).any(0)
        if all(mark is None for mark in marks):
            return SetAside()
        codes = torch.zeros_like(self.data.frames[0], dtype=torch.uint8)
        for code, mark in enumerate(marks, 1):
            if mark is not None:
                codes.masked_fill_(mark, code)
        masked_count, hot, clipped_count = (0 if mark is None else int(mark.sum()) for mark in marks)
        levels = torch.from_numpy(found.saturation)
        levels = light.encoded(levels) if self.options.light == "srgb" else levels
        level = None if clipped is None else self.layout.report(levels.numpy())
        return SetAside(masked_count, hot, clipped_count, level, self.layout.export(codes, torch.uint8))


@sharing()
def run(
    layout: Layout,
    forward: Forward,
    options: Options,
    frames: list[Tensor] | None = None,
    observed: Tensor | None = None,
    tracked: list[Tensor] | None = None,
) -> Result:
    """Restore ``frames``, by default the layout's own images. With ``observed``, the other pixels are filled in.

    ``tracked`` has the frames as autograd knows them.
    """
    frames, tracked = frames or [layout.images], tracking.frames(layout, options, tracked)
    if options.light == "srgb":
        frames, options = light.in_linear_light(frames, options)
        tracked = tracked and [light.decoded(frame) for frame in tracked]
    call = _Call(layout, frames, observed, forward, options)
    call.data.tracked = tracked
    return call.run()
