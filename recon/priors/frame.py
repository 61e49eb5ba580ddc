"""The adaptive frame prior, and the pilots that guide it."""

from typing import cast

import numpy as np
import torch
from torch import Tensor

from recon.functions.base import Penalty
from recon.functions.coarsening import FACTOR, coarsened
from recon.functions.decorrelated import Decorrelated, decorrelate
from recon.functions.frame import AdaptiveFrame
from recon.noise import Sensor
from recon.priors.base import Footprint, Setting, Terms
from recon.priors.filter import Filter, filter_level, pilot_weight
from recon.priors.stages import Stages
from recon.priors.tv_color import ColorTV
from recon.problem import Term

# A coefficient of the pilot this many noise levels large is halved. Colour photographs have little detail in chroma.
_THRESHOLD, _LUMA, _CHROMA = 1.15, 0.95, 1.4
#: A pilot that the frame prior has refined is nearer the truth, so smaller coefficients of it can be believed.
_REFINED_THRESHOLD = 0.8
# The tolerances of the first and the refined pilot. With these, the final image lay within an RMS of 1e-3 of the range,
# and typically 4e-4, from the one that exact pilots give. Twice the first one under blur lost up to 0.3 dB.
_PILOT_TOLS, _BLURRED_PILOT_TOLS = (2e-3, 2e-3), (5e-3, 5e-4)
# Under sensor noise: the threshold where the data guide the filter, where that result does, and the coarse filter's
# share of either.
_SENSOR_FIRST_THRESHOLD, _SENSOR_THRESHOLD, _COARSE_SHARE = 3.0, 1.35, 0.8


class Frame(Filter):
    """The adaptive frame prior: sliding DCTs, each coefficient penalised by how small it is in a first restoration."""

    name = "frame"
    footprint = Footprint(halo=24, floats=(30, 40), period=FACTOR)

    def penalty(self, level: np.ndarray, stages: Stages) -> Penalty:
        pilot = stages.start
        if _follows_sensor(stages):
            return _sensor_filter(pilot, _SENSOR_THRESHOLD * level, stages)
        factors = pilot.new_tensor([_LUMA, _CHROMA, _CHROMA] if pilot.shape[1] == 3 else [_THRESHOLD])
        threshold = stages.spread(level) * factors.view(-1, *(1,) * (pilot.ndim - 2))
        guide = decorrelate(pilot) / threshold.clamp_min(1e-8)  # lest the fourth power overflow
        return _in_colour(AdaptiveFrame(guide, ndim=pilot.ndim - 2), pilot)

    def first_pilot(self, level: np.ndarray, stages: Stages) -> None:
        if _follows_sensor(stages):
            # TV knows one level only. The data guide the filter instead, at a threshold that noise seldom passes.
            stages.start = _sensor_filter(stages.image, _SENSOR_FIRST_THRESHOLD * level, stages).resolvent(
                stages.image, 1.0
            )
            return
        unit = min(stages.setting.spacing)
        setting = Setting(stages.setting.channels, tuple(step / unit for step in stages.setting.spacing))
        prior = ColorTV()
        weight = pilot_weight(level, stages.gain * np.sqrt(stages.kept), stages.sharpness)
        weight = weight * prior.relative_weight(setting)
        _pilot(lambda u: prior.terms(u, stages.spread(weight), setting), 0, filter_level(level, stages), stages)

    def refined(self, level: np.ndarray, stages: Stages) -> np.ndarray:
        # A second round gains about 0.2 dB in inverse problems, but nothing in denoising or under Poisson noise.
        if not stages.quadratic or stages.denoising:
            return level
        penalty = self.penalty(level, stages)
        _pilot(lambda u: [Term(penalty, u, name=self.name)], 1, level, stages)
        return _REFINED_THRESHOLD * level


def _follows_sensor(stages: Stages) -> bool:
    return stages.denoising and isinstance(stages.noise[0], Sensor)


def _in_colour(frame: AdaptiveFrame, like: Tensor) -> Penalty:
    return frame if like.shape[1] == 1 else Decorrelated(frame)


def _sensor_filter(pilot: Tensor, threshold: np.ndarray, stages: Stages) -> Penalty:
    """The filter whose threshold follows each image's noise, in brightness and in frequency."""
    models, channels, ndim = cast(list[Sensor], stages.noise), pilot.shape[1], pilot.ndim - 2

    def table(bands: list[np.ndarray]) -> Tensor:
        return torch.from_numpy(np.stack(bands).clip(1e-8)).to(pilot.device, pilot.dtype, non_blocking=True)

    guide = decorrelate(pilot) / stages.spread(np.maximum(threshold, 1e-8))
    variance, coarse = None, None
    if any(model.curve is not None for model in models):
        variance = torch.stack([model.variance(image) for model, image in zip(models, pilot, strict=True)])
    wide = [model.coarse_bands() for model in models]
    if ndim == 2 and min(pilot.shape[2:]) >= 4 * FACTOR and any(bands is not None for bands in wide):
        bands = table([np.zeros((channels, 8, 8)) if bands is None else _COARSE_SHARE**2 * bands for bands in wide])
        spread = None if variance is None else torch.nn.functional.avg_pool2d(variance, FACTOR)
        coarse = AdaptiveFrame(coarsened(guide), bands=bands, variance=spread)
    bands = table([model.bands(channels, ndim) for model in models])
    return _in_colour(AdaptiveFrame(guide, ndim=ndim, bands=bands, variance=variance, coarse=coarse), pilot)


def _pilot(terms: Terms, round_: int, level: np.ndarray, stages: Stages) -> None:
    # Its error has to be small beside the noise, however faint that is.
    scale = np.clip(level / 0.03, 0.02, 1)
    stages.pilot(terms, (_BLURRED_PILOT_TOLS if stages.blurs else _PILOT_TOLS)[round_], scale)
