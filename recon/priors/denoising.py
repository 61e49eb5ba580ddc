"""Take an image and a model of its noise to the denoising network, and back."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from recon.functions.decorrelated import rotated
from recon.kernels.frame_basis import dct_matrix
from recon.network.brightness import brightness
from recon.network.own_weights import OwnWeights
from recon.network.removal import denoised
from recon.noise import Sensor
from recon.noise.components import Components


class View(NamedTuple):
    """What the network is shown. The first four are the arguments of ``denoised``."""

    planes: Tensor
    variance: Tensor
    spectrum: np.ndarray
    is_together: bool
    #: From the image's channels to those of ``planes``.
    turning: Tensor


def shown(image: Tensor, model: Sensor, level: float, components: Components) -> View:
    """The noise is that of the model, made as strong as the level says. A volume goes slice by slice.

    The network takes a colour picture at once, turned so that its luminance is grey. Of any other image it takes each
    component as a grey picture.
    """
    planes, fixed = image.reshape(len(image), -1, *image.shape[-2:]), dct_matrix(len(image))
    turn = fixed.T @ components.matrix if components.is_colour else components.matrix
    spectrum = np.ones((len(image), 64)) if model.spectrum is None else np.array(model.spectrum)
    amplitudes = model.amplitudes(turn)
    powers = amplitudes**2 @ spectrum.mean(1) + 1e-30
    amplitudes /= np.sqrt(powers)[:, None]
    spectrum = (fixed @ amplitudes if components.is_colour else amplitudes) ** 2 @ spectrum

    light = brightness(planes, lambda values: model.sigma**2 * model.of_channels(values))
    powers *= max(level * model.sigma * model.margin / model.level, 1e-12) ** 2
    turning, factors = (
        torch.from_numpy(part).to(image.device, image.dtype, non_blocking=True) for part in (turn, powers)
    )
    variance = (model.along(turn, model.of_channels(light)) * factors.view(-1, 1, 1, 1)).clamp_min_(1e-24)
    turned = rotated(planes[None], turning)[0].movedim(1, 0)
    return View(turned, variance.movedim(1, 0), spectrum, components.is_colour, turning)


def without_noise(image: Tensor, view: View, weights: OwnWeights | None) -> Tensor:
    removed = view.planes - denoised(view.planes, view.variance, view.spectrum, view.is_together, weights)
    return image - rotated(removed.movedim(0, 1)[None], view.turning.T).view(image.shape)
