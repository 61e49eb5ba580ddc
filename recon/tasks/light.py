"""Between sRGB's coding and linear light, in which a blur happens. Both go on past 0 and 1."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from recon.noise import Sensor
from recon.noise.blurred import Blurred
from recon.noise.curves import ToneCurve
from recon.tasks.options import Options, per_image

_KNEE, _TOE = 0.04045, 12.92


def decoded(coded: Tensor) -> Tensor:
    return torch.where(coded <= _KNEE, coded / _TOE, ((coded.clamp_min(_KNEE) + 0.055) / 1.055) ** 2.4)


def encoded(light: Tensor) -> Tensor:
    return torch.where(light <= _KNEE / _TOE, light * _TOE, 1.055 * light.clamp_min(_KNEE / _TOE) ** (1 / 2.4) - 0.055)


def _decoded_value(coded: float) -> float:
    return float(decoded(torch.tensor(coded, dtype=torch.float64, device="cpu")))


def _decoded_noise(sigma: float) -> Blurred:
    """White noise of the coded values, as linear light has it. Its own ``sigma`` is that at mid-grey."""
    coded = encoded(torch.linspace(0, 1, 257, dtype=torch.float64, device="cpu"))
    slopes = (decoded(coded + 1e-6) - decoded(coded)) / 1e-6
    sensor = Sensor(sigma * float(slopes[46]), ToneCurve(0.0, 1.0, tuple((sigma * slopes).tolist())))
    return Blurred(sensor.sigma, sensor)


def in_linear_light(frames: list[Tensor], options: Options) -> tuple[list[Tensor], Options]:
    """Coded frames, and the options that give coded values, in linear light, which is not negative."""
    top = max(float(frame.nan_to_num(0, 0, 0).max()) for frame in frames)
    if top > 2:
        raise ValueError(
            f"light='srgb' needs white at 1, but the image goes up to {top:g}: divide it, or pass integers"
        )
    low, high = options.limits(0.0)
    changes: dict[str, Any] = {"bounds": (_decoded_value(low), _decoded_value(high))}
    if not isinstance(options.saturation, str):
        changes["saturation"] = _decoded_value(options.saturation)
    options = replace(options, **changes)
    if options.noise == "gaussian" and options.sigma is not None and options.weight is None:
        sigmas = per_image(options.sigma, "sigma", len(frames[0])).tolist()
        if all(sigmas):
            options = replace(options, sigma=None, noise=[_decoded_noise(sigma) for sigma in sigmas])
    return [decoded(frame) for frame in frames], options
