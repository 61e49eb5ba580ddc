"""A user's denoiser as a prior."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from recon.functions.base import Penalty, Step
from recon.operators.constants import as_tensor
from recon.priors.filter import Filter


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
            answer = self._function(image * scale + offset, sigma)
            if getattr(answer, "shape", None) != image.shape:
                got = f"shape {tuple(answer.shape)}" if hasattr(answer, "shape") else type(answer).__name__
                raise ValueError(f"the denoiser was given shape {tuple(image.shape)} and returned {got}")
            images.append((as_tensor(answer).to(x) - offset) / scale)
        return torch.cat(images)

    def __repr__(self) -> str:
        return "Denoiser"
