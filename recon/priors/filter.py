"""Priors known only by their resolvent, which is a denoiser. Their weight is the noise level that they are set for."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from recon.functions import SquaredL2
from recon.functions.base import Penalty
from recon.priors.base import Prior
from recon.priors.context import Context, Runner, Stage, Terms, against_filter
from recon.problem import Term
from recon.released import FILTER_STEPS, FilterSteps, guided_filter, overrides

_MASKED_LEVEL, _UNSAMPLED_LEVEL = 0.2, 0.06  # what a filter is set for as all pixels go missing in either way
# The level is roughly the result's own error. An estimated distance of this share of it to the exact minimiser cost at
# most 0.03 dB on simulated blurs.
_HIDDEN_BY_NOISE = 0.4


class Filter(Prior, FilterSteps):
    """A prior whose resolvent at step 1 removes noise of a given level."""

    def penalty(self, level: Tensor, pilot: Tensor, offset: np.ndarray, scale: np.ndarray) -> Penalty:
        """The penalty on (image − offset) / scale under white noise. The level and the pilot are in those units too."""
        raise NotImplementedError

    def penalty_for(self, level: np.ndarray, pilot: Tensor, context: Context) -> Penalty:
        """The penalty for noise of ``level``."""
        levels = torch.tensor(level, device="cpu").to(pilot).view(-1, *(1,) * (pilot.ndim - 1))
        return self.penalty(levels, pilot, context.offset, context.scale)

    def first_estimate(self, level: np.ndarray, context: Context, run: Runner) -> Tensor:
        """A better scene than ``context.start``, given the level of the data's noise."""
        return context.start

    def better_estimate(self, level: np.ndarray, context: Context, run: Runner) -> tuple[Tensor, np.ndarray]:
        """``context.start`` improved by this filter itself, and the level to set the filter for after that."""
        return context.start, level

    def plan(self, weight: np.ndarray, context: Context, run: Runner) -> Stage:
        level = filter_level(against_filter(weight, context)[0], context)
        guided = guided_filter if overrides(self, *FILTER_STEPS) else Filter._guided
        penalty, final = guided(self, weight, level, context, run)
        start, dual = final.start, None
        if context.plain:  # with no other term this start is the solution, by the definition of a resolvent
            start = penalty.resolvent(context.image, 1.0)
            dual = context.image - start
        hidden = hidden_error(level, context)
        return Stage(lambda u: [Term(penalty, u, dual, self.name)], start, final.data_weight, hidden)

    def _guided(self, weight: np.ndarray, level: np.ndarray, context: Context, run: Runner) -> tuple[Penalty, Context]:
        """The penalty, and the context with the last pilot as its start and with the final data weight."""
        noise_level, data_weight = against_filter(weight, context)
        pilot = self.first_estimate(noise_level, replace(context, data_weight=data_weight), run)
        # A filter is a resolvent at step 1 only, so its step μ goes onto the other terms instead.
        final = replace(context, start=pilot, data_weight=data_weight * (level / noise_level) ** 2)
        pilot, refined = self.better_estimate(level, final, run)
        return self.penalty_for(refined, pilot, context), replace(final, start=pilot)


def hidden_error(level: np.ndarray, context: Context) -> np.ndarray | None:
    """``Stage.hidden_error`` for a filter's level."""
    return _HIDDEN_BY_NOISE * level if context.chooses_effort and not context.denoising else None


def pull_toward(estimate: Tensor, weight: float | Tensor) -> Terms:
    return lambda u: [Term(SquaredL2(weight), u - estimate, name="pull")]


def filter_level(noise_level: np.ndarray, context: Context) -> np.ndarray:
    """The level that a filter is set for: roughly the error of a first restoration."""
    forward = context.forward
    return np.hypot(noise_level * forward.column_norm**-0.66 / max(forward.gain, 1), gap_level(context))


def gap_level(context: Context) -> np.ndarray:
    """The part of that level which is owed to missing data."""
    return _MASKED_LEVEL * (1 - context.kept) + _UNSAMPLED_LEVEL * context.forward.missing


def pilot_weight(level: np.ndarray, gain: np.ndarray, column_norm: float) -> np.ndarray:
    """The weight of TV that matches a filter. It ignores the picture, so that all tiles of one image share a model."""
    return 1.42 * level * gain * column_norm**0.91 * (level / gain) ** 0.25
