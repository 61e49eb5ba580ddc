"""The second step: group the images that can share a solve, correct their data, and choose their prior and weights."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from torch import Tensor

from recon.estimate import srgb
from recon.estimate.calibration import Calibration
from recon.estimate.capture import Capture, normalized
from recon.estimate.clipping import clipping_errors
from recon.estimate.ground import continued
from recon.estimate.patterns import patterns
from recon.noise import Noise
from recon.noise.base import spread
from recon.priors import Prior, Setting
from recon.tasks.forward.models import Forward
from recon.tasks.inputs import tracking
from recon.tasks.inputs.devices import free_memory
from recon.tasks.inputs.layout import Layout
from recon.tasks.inputs.options import Options, per_prior
from recon.tasks.objective.model import Model
from recon.tasks.objective.weights import automatic_weights
from recon.tasks.stored.checkpoints import has_former_stripes
from recon.tasks.stored.stripes import stripe_offsets

_CHUNK = 512 * 512  # values in one problem: enough to hide Python's overhead, few enough to stay in the cache
_GPU_CHUNK, _GPU_FLOATS = 1 << 24, 128  # enough values to fill a GPU, and the numbers to leave room for with each


def models(
    capture: Capture, calibrations: list[Calibration], forward: Forward, prior: Prior, options: Options, layout: Layout
) -> list[Model]:
    """In the order of the batch. Within a model, each part's weight is positive for all images, or zero for all."""
    if options.request is not None and not all(one.suits_network for one in calibrations):
        calibrations = [replace(one, suits_network=False) for one in calibrations]  # a checkpoint holds one solve
    like, names = capture.frames[0], [part.name for part in prior.parts]
    stated = (
        np.zeros((len(like), len(names))) if options.weight is None else per_prior(options.weight, names, len(like))
    )
    whole = Model(
        capture,
        calibrations,
        forward,
        prior,
        Setting(like.shape[1], options.voxel(layout.ndim), options.complex),
        options.limits(calibrations[0].noise.lowest),
        options.strength * stated,
        tracking.weight_factors(options, prior, like),
        _reference(layout, forward, options),
    )
    at_once = max(1, _chunk_size(like) // (like.shape[1] * math.prod(forward.size)))
    chunks = _runs(list(map(_kind, calibrations)), at_once)
    posed = (model for rows in chunks for model in _posed(whole.rows(rows), options))
    return list(posed if len(like) == 1 else map(Model.uncached, posed))


def _posed(measured: Model, options: Options) -> Iterator[Model]:
    """Of images of one kind, whose capture is as it was measured."""
    model = replace(measured, capture=_corrected(measured, options))
    if options.weight is None:
        model = replace(model, weights=options.strength * automatic_weights(model))
    if model.forward.is_plane_blur and not model.calibrations[0].suits_network:
        # Under a blur, "auto" also depends on the picture. Both of its choices take the same weight.
        model = replace(model, prior=options.chosen_prior(False, model.setting.ndim))
    runs = list(_runs((model.weights > 0).tolist(), len(model.weights)))
    for rows in runs:
        part = model if len(runs) == 1 else model.rows(rows)
        if part.forward.is_identity and measured.capture.observed is None and not part.weights.any():
            frame = (measured.capture.tracked or measured.capture.frames)[0][rows]
            part = replace(part, unsmoothed=frame - spread([one.noise.background for one in part.calibrations], frame))
        yield part


def _corrected(model: Model, options: Options) -> Capture:
    """The capture with the data to fit: without defects, patterns and the bias of clipping."""
    capture = model.capture.without_defects(model.capture.outliers)
    observed, blank = capture.observed, capture.blank
    frames = list(capture.normalized)
    if observed is not None and observed is not model.capture.observed:
        frames = [frame.where(observed, 0) for frame in frames]
    if options.calibrations is not None and has_former_stripes(options.solver):
        frames = [frame - stripe_offsets(frame, observed, model.noise) for frame in frames]
    else:
        frames = [_without_errors(frame, capture.without(blank).observed, blank, model.noise) for frame in frames]
    tracked = capture.tracked and normalized(capture.tracked, observed, model.calibrations)
    if tracked:  # the corrections count as constants
        tracked = [frame + (own - own.detach()) for frame, own in zip(frames, tracked, strict=True)]
    return replace(capture, normalized=frames, tracked=tracked)


def _without_errors(frame: Tensor, counts: Tensor | None, blank: Tensor | None, noise: list[Noise]) -> Tensor:
    errors = patterns(frame, counts, noise) + clipping_errors(frame, noise)
    has_errors = errors.shape == frame.shape  # or else it is a single zero, and the frame can be shared
    frame = frame - errors if has_errors else frame
    return frame if blank is None or counts is None else frame.where(~blank, continued(frame, ~counts))


def _reference(layout: Layout, forward: Forward, options: Options) -> Tensor | None:
    if options.reference is None:
        return None
    reference = layout.companion(options.reference, "the reference", forward.shown_size)
    if not reference.isfinite().all():
        raise ValueError("the reference has NaN or infinite pixels")
    return srgb.decoded(reference) if options.light == "srgb" else reference


def _kind(one: Calibration) -> object:
    """Images can share a problem if they have one prior, and their data terms have the same form and operators."""
    traits, prior = one.noise.traits, (one.suits_network, one.components and one.components.is_colour)
    return type(one.noise), traits.is_even, traits.whitening, bool(traits.tikhonov), prior


def _chunk_size(like: Tensor) -> int:
    return min(_GPU_CHUNK, free_memory(like.device) // (_GPU_FLOATS * like.element_size())) if like.is_cuda else _CHUNK


def _runs(kinds: Sequence[object], most: int) -> Iterator[slice]:
    """Of up to ``most`` images of one kind."""
    for _, group in itertools.groupby(range(len(kinds)), kinds.__getitem__):
        run = list(group)
        yield from (slice(first, min(first + most, run[-1] + 1)) for first in run[::most])
