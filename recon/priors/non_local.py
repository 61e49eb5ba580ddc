"""The non-local prior, and the pilots that guide it."""

from typing import cast

import numpy as np
import torch

from recon.functions.base import Penalty
from recon.functions.groups import SIDE, STEP, uploaded
from recon.functions.non_local import Noisiness, NonLocalFilter, low_rank
from recon.noise import Sensor
from recon.noise.spectrum import RINGS
from recon.priors.base import Footprint
from recon.priors.filter import Filter
from recon.priors.frame import Frame, follows_sensor, run_pilot
from recon.priors.stages import Stages
from recon.problem import Term

_FRAME = Frame()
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

    def pilots(self, stages: Stages) -> int:
        return _FRAME.pilots(stages) + (not stages.sees_pixels and _has_patches(stages))

    def first_pilot(self, level: np.ndarray, stages: Stages) -> None:
        _FRAME.first_pilot(level, stages)

    def refined(self, level: np.ndarray, stages: Stages) -> np.ndarray:
        refined = _FRAME.refined(level, stages)
        if not _has_patches(stages):
            return refined
        if not stages.sees_pixels:
            penalty = self.guided(refined, stages)
            run_pilot(lambda u: [Term(penalty, u, name=self.name)], 1, level, stages)
            return refined
        if follows_sensor(stages):
            # Correlated noise has large components of its own, which the frame filter knows and a low rank keeps.
            smooth = _FRAME.guided(level, stages).resolvent(stages.image, 1.0)
            sharp = low_rank(stages.image, smooth, _noisiness(level, stages), _THRESHOLDS[:2], stages.fuse)
            stages.start = torch.lerp(smooth, sharp, 0.5)
        elif stages.quadratic:
            stages.start = low_rank(stages.image, stages.start, _noisiness(level, stages), _THRESHOLDS, stages.fuse)
        return refined

    def guided(self, level: np.ndarray, stages: Stages) -> Penalty:
        if not _has_patches(stages):
            return _FRAME.guided(level, stages)
        inverse = _SAMPLED if stages.missing else _INVERSE
        share, variance = _SENSOR if follows_sensor(stages) else _WHITE if stages.sees_pixels else inverse
        noise, memory = _noisiness(level * variance**0.5, stages), _MEMORY * (stages.plain_data is None)
        return NonLocalFilter(stages.start, noise, _FRAME.guided(share * level, stages), memory, stages.fuse)


def _has_patches(stages: Stages) -> bool:
    return min(stages.start.shape[-2:]) >= SIDE


def _noisiness(level: np.ndarray, stages: Stages) -> Noisiness:
    pilot = stages.start
    variances = np.square(level)[:, None] * np.ones(pilot.shape[1])
    local = None if stages.precision is None else stages.precision.rsqrt()
    if follows_sensor(stages):
        models = cast(list[Sensor], stages.noise)
        variances *= (
            np.stack([model.bands(pilot.shape[1], 2).reshape(-1, 64) for model in models]) @ RINGS @ _RING_SHARES
        )
        local = torch.stack([model.variance(image) for model, image in zip(models, pilot, strict=True)])
    return Noisiness(uploaded(variances, pilot), local)
