"""The learned prior: the frame prior, guided by a trained network and drawn toward its answer."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from recon.functions.anchored import Anchored
from recon.functions.base import Penalty
from recon.network.brightness import brightness
from recon.network.denoiser import PERIOD
from recon.network.removal import HALO, denoised
from recon.noise import Impulse, Noise, Poisson, Sensor
from recon.noise.curves import Photons
from recon.priors.base import Footprint
from recon.priors.context import Context, Runner
from recon.priors.filter import Filter, gap_level, pull_toward
from recon.priors.frame import Frame, run_pilot, sensor_filter
from recon.problem import Term

_FRAME = Frame()
_SHARE, _THRESHOLD = 0.5, 0.95  # of the frame filter in the result, and its threshold in levels of the noise
_ROUNDS = (2.0, 1.4, 1.0)  # in an inverse problem, the levels that the network is told, over the filter's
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
            return run_pilot(lambda u: [Term(frame, u, name=self.name)], 1, level, context, run), level
        pilot, final = _FRAME.better_estimate(level, context, run)
        # The filter's level allows for gaps in the data, which the pilot has mostly filled by now.
        white, error = [Sensor(1.0)] * len(level), np.sqrt(level**2 - _FILLED * gap_level(context) ** 2)
        for factor in _ROUNDS:  # half-quadratic splitting
            pull = pull_toward(pilot, context.spread(_PULL * (level / (factor * error)) ** 2))
            pilot = _removed(run_pilot(pull, 1, level, replace(context, start=pilot), run), white, factor * error)
        return pilot, final

    def penalty_for(self, level: np.ndarray, pilot: Tensor, context: Context) -> Penalty:
        if not _is_direct(context):
            return _FRAME.penalty_for(level, pilot, context)
        models = _sensors(context)
        # The filter mixes the channels, and must not carry the noise of a bright one into a nearly empty one.
        means = pilot.flatten(2).mean(2)[..., None, None]
        variances = torch.stack([model.of_channels(mean) for model, mean in zip(models, means, strict=True)]).flatten(1)
        share = _SHARE * (variances.amin(1) / variances.amax(1)).sqrt().view(-1, *(1,) * (pilot.ndim - 1))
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
    """Each image without the noise of its model, made as strong as its level says. Volumes go slice by slice."""
    found = []
    for image, model, level in zip(images, models, levels.tolist(), strict=True):
        planes = image.reshape(len(image), -1, *image.shape[-2:])
        light = brightness(planes, lambda values, model=model: model.sigma**2 * model.of_channels(values))
        variance = model.of_channels(light) * max(level * model.sigma * model.margin / model.level, 1e-12) ** 2
        spectrum = np.ones((len(image), 64)) if model.spectrum is None else np.array(model.spectrum)
        found.append(denoised(planes.movedim(1, 0), variance.movedim(1, 0), spectrum).movedim(0, 1).view(image.shape))
    return torch.stack(found)
