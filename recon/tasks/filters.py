"""Priors known only by their resolvent, which is a denoiser. Their weight is the noise level that they are set for."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from operators.constants import as_tensor
from recon.functions.base import Penalty, Step
from recon.functions.frame import AdaptiveFrame
from recon.tasks.color import Decorrelated, decorrelate
from recon.tasks.prior import Prior

# A coefficient of the pilot this many noise levels large is halved. Colour photographs have little detail in chroma.
_THRESHOLD, _LUMA, _CHROMA = 1.15, 0.95, 1.4


class Filter(Prior):
    """A prior whose resolvent at step 1 removes noise of a given level."""

    def penalty(self, level: Tensor, pilot: Tensor, offset: np.ndarray, scale: np.ndarray) -> Penalty:
        """The penalty on (image − offset) / scale. The level and the pilot are in those units too."""
        raise NotImplementedError


class Frame(Filter):
    """The adaptive frame prior: sliding DCTs, each coefficient penalised by how small it is in a TV restoration."""

    name = "frame"

    def penalty(self, level: Tensor, pilot: Tensor, offset: np.ndarray, scale: np.ndarray) -> Penalty:
        factors = pilot.new_tensor([_LUMA, _CHROMA, _CHROMA] if pilot.shape[1] == 3 else [_THRESHOLD])
        threshold = level * factors.view(-1, *(1,) * (pilot.ndim - 2))
        guide = decorrelate(pilot) / threshold.clamp_min(1e-8)  # lest the fourth power overflow
        frame = AdaptiveFrame(guide, ndim=pilot.ndim - 2)
        return frame if pilot.shape[1] == 1 else Decorrelated(frame)


class Denoiser(Filter):
    """Your own denoiser as the prior's resolvent.

    ``function(image, sigma)`` gets one image as a tensor (1, C, *space) in the data's units and a noise level as a
    float, and returns a tensor or array of that shape. The solve is sure to converge if the function is firmly
    nonexpansive, as a symmetric linear filter with its spectrum in [0, 1] or any proximity operator is.
    """

    name = "denoiser"

    def __init__(self, function: Callable[[Tensor, float], Any]) -> None:
        if not callable(function):
            raise TypeError(f"Denoiser takes a function (image, sigma) -> image, not {type(function).__name__}")
        self.function = function

    def penalty(self, level: Tensor, pilot: Tensor, offset: np.ndarray, scale: np.ndarray) -> Penalty:
        rows = np.stack([level.flatten().tolist() * scale, offset, scale], 1).tolist()
        return _Plugged(self.function, rows)


class _Plugged:
    fixed_step = 1.0

    def __init__(self, function: Callable[[Tensor, float], Any], rows: list[list[float]]) -> None:
        self._function, self._rows = function, rows

    def resolvent(self, x: Tensor, step: Step) -> Tensor:
        images = []
        for image, (sigma, offset, scale) in zip(x.split(1), self._rows, strict=True):
            with torch.no_grad():
                answer = self._function(image * scale + offset, sigma)
            if getattr(answer, "shape", None) != image.shape:
                got = f"shape {tuple(answer.shape)}" if hasattr(answer, "shape") else type(answer).__name__
                raise ValueError(f"the denoiser was given shape {tuple(image.shape)} and returned {got}")
            images.append((as_tensor(answer).to(x) - offset) / scale)
        return torch.cat(images)

    def __repr__(self) -> str:
        return "Denoiser"
