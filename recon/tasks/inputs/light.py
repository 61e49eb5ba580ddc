"""``light="srgb"``: a call's frames and options, taken to linear light."""

from dataclasses import replace
from typing import Any

import torch

from recon.estimate.capture import Capture
from recon.estimate.srgb import check_white, decoded, encoded
from recon.noise import Sensor
from recon.noise.blurred import Blurred
from recon.noise.curves import ToneCurve
from recon.tasks.inputs.options import Options, per_image


def decoded_value(coded: float) -> float:
    return float(decoded(torch.tensor(coded, dtype=torch.float64, device="cpu")))


def _decoded_noise(sigma: float) -> Blurred:
    """White noise of the coded values, as linear light has it. Its own ``sigma`` is that at mid-grey."""
    coded = encoded(torch.linspace(0, 1, 257, dtype=torch.float64, device="cpu"))
    slopes = (decoded(coded + 1e-6) - decoded(coded)) / 1e-6
    sensor = Sensor(sigma * float(slopes[46]), ToneCurve(0.0, 1.0, tuple((sigma * slopes).tolist())))
    return Blurred(sensor.sigma, sensor)


def in_linear_light(capture: Capture, options: Options) -> tuple[Capture, Options]:
    """Coded frames, and the options that give coded values, in linear light, which is not negative."""
    frames, tracked = capture.frames, capture.tracked
    for frame in frames:
        check_white(frame)
    low, high = options.limits(0.0)
    changes: dict[str, Any] = {"bounds": (decoded_value(low), decoded_value(high))}
    if not isinstance(options.saturation, str):
        changes["saturation"] = decoded_value(options.saturation)
    options = replace(options, **changes)
    if options.noise == "gaussian" and options.sigma is not None and options.weight is None:
        sigmas = per_image(options.sigma, "sigma", len(frames[0])).tolist()
        if all(sigmas):
            options = replace(options, sigma=None, noise=[_decoded_noise(sigma) for sigma in sigmas])
    return replace(capture, frames=list(map(decoded, frames)), tracked=tracked and list(map(decoded, tracked))), options
