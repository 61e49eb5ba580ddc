"""A user's denoiser as a prior."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from recon.functions.base import Penalty, Step
from recon.operators.modules import as_taken_by, evaluating, module_of
from recon.priors.context import Context, Runner, Stage, against_filter
from recon.priors.filter import Filter, gap_level, pull_toward
from recon.priors.frame import Frame, run_pilot
from recon.priors.penalties import called
from recon.released import formerly

# The automatic levels: how many, the first as a share of the range, and the share of ``gap_level`` in the last. They
# were fitted on photographs of the network's training set, with that network.
_STEPS, _FIRST, _GAPS = 7, 0.2, 0.15
_PULL = 0.23  # DPIR's weight on the denoiser's answer, where its level is that of the noise
_LAST_PULL = 4.0  # the result keeps close to the last answer, and within any bounds


class Denoiser(Filter):
    """Your own denoiser as the prior: plug-and-play.

    ``function(image, sigma)`` gets a tensor ``(1, C, *space)`` in the data's units and a noise level as a float,
    and returns a tensor or array of that shape. A module runs in ``eval()`` mode and in its own precision.

    An inverse problem alternates between the data and the denoiser, which is told each of ``levels`` in turn. By
    default they fall from a fifth of the range to about the level of the noise. With a ``weight`` and no ``levels``,
    the denoiser is instead the resolvent of one problem, at one level. That solve is sure to converge if the function
    is firmly nonexpansive, as a symmetric linear filter with its spectrum in [0, 1] or any proximity operator is.

    If ``batched``, it gets several images at once, and a tensor of their levels where those differ. By default a
    module does, if it gives the same for a batch as for each image.
    """

    name = "denoiser"
    levels: tuple[float, ...] | None = None
    batched: bool | None = None

    def __init__(
        self, function: Callable[..., Any], levels: Sequence[float] | None = None, batched: bool | None = None
    ) -> None:
        if not callable(function):
            raise TypeError(f"Denoiser takes a function (image, sigma) -> image, not {type(function).__name__}")
        self.function, self.batched = function, batched
        if levels is not None:
            self.levels = tuple(map(float, levels)) if np.iterable(levels) and not isinstance(levels, str) else ()
            if not self.levels or not all(0 < level < math.inf for level in self.levels):
                raise ValueError(f"levels are positive noise levels, such as [0.2, 0.1, 0.05], not {levels!r}")

    def penalty(self, level: Tensor, pilot: Tensor, offset: np.ndarray, scale: np.ndarray) -> Penalty:
        return _Plugged(self.function, self.batched, np.multiply(level.flatten().tolist(), scale), offset, scale)

    @formerly(context="stages")
    def pilots(self, context: Context) -> int:
        return 1 + len(self.levels or range(_STEPS)) if self._alternates(context) else 0

    def _alternates(self, context: Context) -> bool:
        is_ours = type(self).penalty is Denoiser.penalty
        return self.levels is not None or context.chooses_problem and not context.denoising and is_ours

    def plan(self, weight: np.ndarray, context: Context, run: Runner) -> Stage:
        """Half-quadratic splitting, as in DPIR (Zhang et al. 2021). Each step on the data is a convex problem."""
        if not self._alternates(context):
            return super().plan(weight, context, run)
        noise, data_weight = against_filter(weight, context)
        if self.levels is None:
            last = np.hypot(noise, _GAPS * gap_level(context))
            levels = np.geomspace(np.maximum(_FIRST, last), last, _STEPS)
        else:
            levels = np.divide.outer(self.levels, context.scale)
        plugged = _Plugged(self.function, self.batched, levels[0], context.offset, context.scale)
        context = replace(context, data_weight=data_weight)
        estimate = Frame().first_estimate(noise, context, run)  # from the data alone, an unknown margin would ring

        def tracked(stage: Stage, *accuracy: Any) -> Tensor:
            return run(stage._replace(is_tracked=True), *accuracy)

        with torch.set_grad_enabled(context.tracks):
            for level in levels:
                pull = pull_toward(estimate, context.spread(_PULL * (noise / level) ** 2))
                plugged.sigmas = level * context.scale
                fitted = run_pilot(pull, 1, level, replace(context, start=estimate), tracked if context.tracks else run)
                estimate = plugged.resolvent(fitted, 1.0)
        return Stage(pull_toward(estimate, _LAST_PULL), estimate, data_weight, is_tracked=True)


class _Plugged:
    fixed_step = 1.0

    def __init__(
        self, function: Callable[..., Any], batched: bool | None, sigmas: np.ndarray, offset: np.ndarray, scale: Any
    ) -> None:
        self._function, self.sigmas, self._units = function, sigmas, np.stack([offset, scale], 1).tolist()
        self._batched = False if batched is None and module_of(function) is None else batched

    def resolvent(self, x: Tensor, step: Step) -> Tensor:
        images = [image * scale + offset for image, (offset, scale) in zip(x.split(1), self._units, strict=True)]
        with evaluating(self._function):
            answers = self._together(images) if self._batched else self._apart(images)
            if self._batched is None and len(images) > 1:
                self._batched = self._takes_batches(images, answers)
        return torch.cat([(one - offset) / scale for one, (offset, scale) in zip(answers, self._units, strict=True)])

    def _apart(self, images: list[Tensor]) -> Sequence[Tensor]:
        return [
            called(self._function, image.clone(), sigma)
            for image, sigma in zip(images, self.sigmas.tolist(), strict=True)
        ]

    def _together(self, images: list[Tensor]) -> Sequence[Tensor]:
        same = np.allclose(self.sigmas, self.sigmas[0], rtol=1e-6, atol=0)
        sigma = float(self.sigmas[0]) if same else as_taken_by(self._function, images[0].new_tensor(self.sigmas))
        return called(self._function, torch.cat(images), sigma).split(1)

    def _takes_batches(self, images: list[Tensor], answers: Sequence[Tensor]) -> bool:
        try:
            found = self._together(images)
        except Exception:
            return False
        rows = zip(images, answers, found, strict=True)
        return all((other - one).norm() <= 1e-3 * (one - image).norm() for image, one, other in rows)

    def __repr__(self) -> str:
        return "Denoiser"
