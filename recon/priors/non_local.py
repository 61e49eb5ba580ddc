"""The non-local prior, and the pilots that guide it."""

from dataclasses import replace
from typing import cast

import numpy as np
import torch
from torch import Tensor

from recon.functions.base import Penalty
from recon.functions.groups import SIDE, STEP, uploaded
from recon.functions.non_local import Noisiness, NonLocalFilter, low_rank
from recon.noise import Sensor
from recon.noise.spectrum import RINGS
from recon.priors.base import Footprint
from recon.priors.context import Context, Runner
from recon.priors.filter import Filter
from recon.priors.frame import Frame, follows_sensor, run_pilot
from recon.problem import Term
from recon.released import formerly

_FRAME = Frame()
# These were fitted on crops of scikit-image's samples, and on simulated cameras and microscopes.
_THRESHOLDS = (1.3, 0.4, 0.35)  # of the low-rank pilot's rounds
# The frame filter's level and the group filter's variance, as multiples of the noise's: in denoising white noise and a
# sensor's, in an inverse problem, and in one that takes fewer samples than the scene has pixels.
_WHITE, _SENSOR, _INVERSE, _SAMPLED = (0.2, 0.85), (0.37, 1.3), (0.2, 0.55), (0.2, 0.9)
_RING_SHARES = (0.1, 0.7, 0.2, 0.0)  # of a sensor's spectrum, in the one variance that a group filter has for a channel
_MEMORY = 1 << 29  # bytes for the matrices of a filter that is applied many times


class NonLocal(Filter):
    """Filters across groups of similar patches, which a first restoration finds. Slower than ``Frame``, and better."""

    name = "nonlocal"
    footprint = Footprint(halo=48, floats=(60, 70), period=STEP)

    @formerly(context="stages")
    def pilots(self, context: Context) -> int:
        return _FRAME.pilots(context) + (not context.sees_pixels and _has_patches(context))

    def first_estimate(self, level: np.ndarray, context: Context, run: Runner) -> Tensor:
        return _FRAME.first_estimate(level, context, run)

    def better_estimate(self, level: np.ndarray, context: Context, run: Runner) -> tuple[Tensor, np.ndarray]:
        pilot, refined = _FRAME.better_estimate(level, context, run)
        if not _has_patches(context):
            return pilot, refined
        if not context.sees_pixels:
            penalty, context = self.penalty_for(refined, pilot, context), replace(context, start=pilot)
            return run_pilot(lambda u: [Term(penalty, u, name=self.name)], 1, level, context, run), refined
        if follows_sensor(context):
            # Correlated noise has large components of its own, which the frame filter knows and a low rank keeps.
            smooth = _FRAME.penalty_for(level, pilot, context).resolvent(context.image, 1.0)
            sharp = low_rank(context.image, smooth, _noisiness(level, pilot, context), _THRESHOLDS[:2], context.fuse)
            return torch.lerp(smooth, sharp, 0.5), refined
        if context.quadratic:
            pilot = low_rank(context.image, pilot, _noisiness(level, pilot, context), _THRESHOLDS, context.fuse)
        return pilot, refined

    def penalty_for(self, level: np.ndarray, pilot: Tensor, context: Context) -> Penalty:
        if not _has_patches(context):
            return _FRAME.penalty_for(level, pilot, context)
        inverse = _SAMPLED if context.forward.missing else _INVERSE
        share, variance = _SENSOR if follows_sensor(context) else _WHITE if context.sees_pixels else inverse
        noise, memory = _noisiness(level * variance**0.5, pilot, context), _MEMORY * (not context.plain)
        return NonLocalFilter(pilot, noise, _FRAME.penalty_for(share * level, pilot, context), memory, context.fuse)


def _has_patches(context: Context) -> bool:
    return min(context.start.shape[-2:]) >= SIDE


def _noisiness(level: np.ndarray, pilot: Tensor, context: Context) -> Noisiness:
    variances = np.square(level)[:, None] * np.ones(pilot.shape[1])
    local = None if context.precision is None else context.precision.rsqrt()
    if follows_sensor(context):
        models = cast(list[Sensor], context.noise)
        variances *= (
            np.stack([model.bands(pilot.shape[1], 2).reshape(-1, 64) for model in models]) @ RINGS @ _RING_SHARES
        )
        local = torch.stack([model.variance(image) for model, image in zip(models, pilot, strict=True)])
    return Noisiness(uploaded(variances, pilot), local)
