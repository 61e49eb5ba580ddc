"""The learned prior: a trained network's answer, as the anchor of a convex problem.

The denoiser's answer p guides the frame filter W, and the resolvent is v ↦ s·W v + (1 − s)·p. That is the proximal
average of the frame penalty and the indicator of p. ``learned_blur.py`` has the case of a blurred plane.
"""

import os
import warnings
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from recon.functions.anchored import Anchored
from recon.functions.base import Penalty
from recon.network.denoiser import PERIOD
from recon.network.own_weights import OwnWeights, TrainedFor
from recon.network.removal import HALO
from recon.noise import Impulse, Sensor
from recon.priors.base import Footprint, Prior
from recon.priors.context import Context, Runner, Stage
from recon.priors.denoising import shown, without_noise
from recon.priors.filter import Filter, gap_level, pull_toward
from recon.priors.frame import Frame, run_pilot, sensor_filter
from recon.priors.learned_blur import anchored_stage
from recon.priors.sensors import sensors_of
from recon.problem import Term
from recon.released import FILTER_STEPS, formerly, overrides

_FRAME = Frame()
_SHARE, _THRESHOLD = 0.3, 1.2  # of the frame filter in the result, and its threshold in levels of the noise
_SHARE_BESIDE_OWN = 0.1  # since the filter knows nothing of what a user's weights have learned
_OTHER_NOISE = 3.0  # times the level that they were trained for
_ROUNDS = (2.0, 1.4, 1.0)  # in an inverse problem, the levels that the network is told, over the filter's
_PULL, _FILLED = 0.3, 0.95
_STEPS = ("first_estimate", "better_estimate", "penalty_for", *FILTER_STEPS)


class Learned(Filter):
    """A result that is drawn toward the answer of a small trained network.

    A blurred plane goes to the deblurring network, unless it is sparse, as print and stars are. Anything else goes to
    the denoiser, which guides the frame prior.

    ``weights`` is a file from ``recon train``. Every task then takes the denoiser, with those weights.
    """

    name = "learned"
    footprint = Footprint(halo=HALO, floats=(30, 40), period=PERIOD)
    _weights: OwnWeights | None = None

    def __init__(self, weights: str | os.PathLike[str] | None = None) -> None:
        self._weights = None if weights is None else OwnWeights.read(weights)

    def plan(self, weight: np.ndarray, context: Context, run: Runner) -> Stage:
        if self._weights is not None:
            _warn_of_other_noise(self._weights.noise, context)
        if self._deblurs(context):
            return anchored_stage(weight, context, self.name)
        return super().plan(weight, context, run)

    def _deblurs(self, context: Context) -> bool:
        """A subclass that has changed a step of the filter needs those steps to run."""
        is_plain = not overrides(self, *_STEPS)
        return (
            context.blur is not None
            and is_plain
            and self._weights is None
            and not isinstance(context.noise[0], Impulse)
        )

    @formerly(context="stages")
    def pilots(self, context: Context) -> int:
        if self._deblurs(context):
            return 0
        if _is_direct(context):
            return int(not context.denoising)
        return _FRAME.pilots(context) + len(_ROUNDS)

    def first_estimate(self, level: np.ndarray, context: Context, run: Runner) -> Tensor:
        if not _is_direct(context):
            return _FRAME.first_estimate(level, context, run)
        return self._removed(context.start, sensors_of(context), level, context)

    def better_estimate(self, level: np.ndarray, context: Context, run: Runner) -> tuple[Tensor, np.ndarray]:
        if _is_direct(context):
            if context.denoising:
                return context.start, level
            # The network has seen only a crude guess at the pixels that are left out. The frame filter fills them.
            frame = sensor_filter(context.start, level, context)
            guess = run_pilot(lambda u: [Term(frame, u, name=self.name)], 1, level, context, run)
            whole = guess if context.observed is None else context.image.where(context.observed, guess)
            return self._removed(whole, sensors_of(context), level, context), level
        pilot, final = _FRAME.better_estimate(level, context, run)
        is_flat = (context.image == context.image[..., :1, :1]).flatten(1).all(1).view(-1, *(1,) * (pilot.ndim - 1))
        # The filter's level allows for gaps in the data, which the pilot has mostly filled by now.
        white, error = [Sensor(1.0)] * len(level), np.sqrt(level**2 - _FILLED * gap_level(context) ** 2)
        for factor in _ROUNDS:  # half-quadratic splitting
            pull = pull_toward(pilot, context.spread(_PULL * (level / (factor * error)) ** 2))
            fitted = run_pilot(pull, 1, level, replace(context, start=pilot), run)
            removed = self._removed(fitted, white, factor * error, context)
            pilot = pilot.where(is_flat, removed)  # the network has a faint bias
        return pilot, final

    def penalty_for(self, level: np.ndarray, pilot: Tensor, context: Context) -> Penalty:
        if not _is_direct(context):
            return _FRAME.penalty_for(level, pilot, context)
        share = _SHARE if self._weights is None else _SHARE_BESIDE_OWN
        return Anchored(sensor_filter(pilot, _THRESHOLD * level, context), pilot, share)

    def _removed(self, images: Tensor, models: list[Sensor], levels: np.ndarray, context: Context) -> Tensor:
        views = map(shown, images, models, levels.tolist(), context.axes)
        return torch.stack([without_noise(image, next(views), self._weights) for image in images])


def own_weights(prior: object) -> OwnWeights | None:
    """Those of the prior's learned part, if it has any."""
    parts = prior.parts if isinstance(prior, Prior) else ()
    return next((part._weights for part in parts if isinstance(part, Learned)), None)


def _warn_of_other_noise(trained: TrainedFor, context: Context) -> None:
    """An image on another scale has another level but the same share, and a part of an image the reverse."""
    for noise, scale in zip(context.noise, context.scale.tolist(), strict=True):
        ratios = np.array([noise.level * scale / trained.level, noise.level / trained.share])
        if noise.level and (ratios.min() > _OTHER_NOISE or ratios.max() < 1 / _OTHER_NOISE):
            warnings.warn(
                f"these weights were trained for {trained.description}, but this image has far "
                f"{'more' if ratios[0] > 1 else 'less'} noise; the shipped weights may do better",
                stacklevel=2,
            )


def _is_direct(context: Context) -> bool:
    """Whether the network can take the data as they are. It was not taught to remove impulses, lest it remove stars."""
    return context.sees_pixels and not isinstance(context.noise[0], Impulse)
