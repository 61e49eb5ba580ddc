"""The learned prior: the frame prior, guided by a trained network and drawn toward its answer."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from recon.functions.anchored import Anchored
from recon.functions.base import Penalty
from recon.network.brightness import brightness
from recon.network.denoiser import PERIOD
from recon.network.removal import HALO, denoised, denoised_apart
from recon.noise import Impulse, Noise, Poisson, Sensor
from recon.noise.curves import Photons
from recon.priors.base import Footprint
from recon.priors.context import Context, Runner
from recon.priors.filter import Filter, gap_level, pull_toward
from recon.priors.frame import Frame, run_pilot, sensor_filter
from recon.problem import Term

_FRAME = Frame()
_SHARE, _THRESHOLD = 0.3, 1.2  # of the frame filter in the result, and its threshold in levels of the noise
_ROUNDS = (2.0, 1.4, 1.0)  # in an inverse problem, the levels that the network is told, over the filter's
_UNLIKE = (4.0, 12.0)  # ratios of two channels' variances, between which they come to be taken apart
_PULL, _FILLED = 0.3, 0.95


class Learned(Filter):
    """The frame prior, with a small trained network's answer as its pilot and as an anchor for its result."""

    name = "learned"
    footprint = Footprint(halo=HALO, floats=(30, 40), period=PERIOD)

    def pilots(self, context: Context) -> int:
        if _is_direct(context):
            return int(not context.denoising)
        return _FRAME.pilots(context) + len(_ROUNDS)

    def first_estimate(self, level: np.ndarray, context: Context, run: Runner) -> Tensor:
        if not _is_direct(context):
            return _FRAME.first_estimate(level, context, run)
        return _removed(context.start, _sensors(context), level)

    def better_estimate(self, level: np.ndarray, context: Context, run: Runner) -> tuple[Tensor, np.ndarray]:
        if _is_direct(context):
            if context.denoising:
                return context.start, level
            # The network has seen only a crude guess at the pixels that are left out. The frame filter fills them.
            frame = sensor_filter(context.start, level, _sensors(context), context.fuse)
            guess = run_pilot(lambda u: [Term(frame, u, name=self.name)], 1, level, context, run)
            whole = guess if context.observed is None else context.image.where(context.observed, guess)
            return _removed(whole, _sensors(context), level), level
        pilot, final = _FRAME.better_estimate(level, context, run)
        is_flat = (context.image == context.image[..., :1, :1]).flatten(1).all(1).view(-1, *(1,) * (pilot.ndim - 1))
        # The filter's level allows for gaps in the data, which the pilot has mostly filled by now.
        white, error = [Sensor(1.0)] * len(level), np.sqrt(level**2 - _FILLED * gap_level(context) ** 2)
        for factor in _ROUNDS:  # half-quadratic splitting
            pull = pull_toward(pilot, context.spread(_PULL * (level / (factor * error)) ** 2))
            fitted = run_pilot(pull, 1, level, replace(context, start=pilot), run)
            pilot = pilot.where(is_flat, _removed(fitted, white, factor * error))  # the network has a faint bias
        return pilot, final

    def penalty_for(self, level: np.ndarray, pilot: Tensor, context: Context) -> Penalty:
        if not _is_direct(context):
            return _FRAME.penalty_for(level, pilot, context)
        models = _sensors(context)
        share = context.spread(_SHARE * np.array(list(map(_togetherness, pilot, models))))
        return Anchored(sensor_filter(pilot, _THRESHOLD * level, models, context.fuse), pilot, share)


def _is_direct(context: Context) -> bool:
    """Whether the network can take the data as they are. It was not taught to remove impulses, lest it remove stars."""
    return context.sees_pixels and not isinstance(context.noise[0], Impulse)


def _sensors(context: Context) -> list[Sensor]:
    return list(map(_as_sensor, context.noise))


def _as_sensor(noise: Noise) -> Sensor:
    if isinstance(noise, Poisson) and noise.sigma and noise.gain:
        return Sensor(noise.sigma, Photons(noise.gain, -noise.background, 0.0))
    return noise if isinstance(noise, Sensor) and noise.sigma else Sensor(1.0)


def _removed(images: Tensor, models: list[Sensor], levels: np.ndarray) -> Tensor:
    return torch.stack(list(map(_without_noise, images, models, levels.tolist())))


def _without_noise(image: Tensor, model: Sensor, level: float) -> Tensor:
    """The noise is that of the model, made as strong as the level says. A volume goes slice by slice."""
    planes = image.reshape(len(image), -1, *image.shape[-2:])
    light = brightness(planes, lambda values: model.sigma**2 * model.of_channels(values))
    variance = model.of_channels(light) * max(level * model.sigma * model.margin / model.level, 1e-12) ** 2
    spectrum = np.ones((len(image), 64)) if model.spectrum is None else np.array(model.spectrum)
    planes, variance, share = planes.movedim(1, 0), variance.movedim(1, 0), _togetherness(image, model)
    if share == 1 or len(image) != 3:
        found = denoised(planes, variance, spectrum)
    else:
        found = denoised_apart(planes, variance, spectrum)
        found = found.lerp(denoised(planes, variance, spectrum), share) if share else found
    return found.movedim(0, 1).view(image.shape)


def _togetherness(image: Tensor, model: Sensor) -> float:
    """From 1 to 0 as the channels' noise grows unlike. Mixed, a bright one's would print into a nearly empty one."""
    if len(image) == 1 or model.is_even:
        return 1.0
    variances = model.of_channels(image.flatten(1).mean(1).view(-1, 1, 1)).clamp_min(1e-30).log().cpu()
    return float(np.interp(float(variances.max() - variances.min()), np.log(_UNLIKE), [1, 0]))
