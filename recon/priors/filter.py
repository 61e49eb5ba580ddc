"""Priors known only by their resolvent, which is a denoiser. Their weight is the noise level that they are set for."""

import numpy as np
import torch
from torch import Tensor

from recon.functions.base import Penalty
from recon.priors.base import Prior, Terms
from recon.priors.stages import Stages
from recon.problem import Term

_MASKED_LEVEL, _UNSAMPLED_LEVEL = 0.2, 0.06  # what a filter is set for as all pixels go missing in either way
# The level is roughly the result's own error. An estimated distance of this share of it to the exact minimiser cost at
# most 0.03 dB on simulated blurs.
_HIDDEN_BY_NOISE = 0.5


class Filter(Prior):
    """A prior whose resolvent at step 1 removes noise of a given level."""

    def penalty(self, level: Tensor, pilot: Tensor, offset: np.ndarray, scale: np.ndarray) -> Penalty:
        """The penalty on (image − offset) / scale under white noise. The level and the pilot are in those units too."""
        raise NotImplementedError

    def guided(self, level: np.ndarray, stages: Stages) -> Penalty:
        """The penalty for noise of ``level``, with ``stages.start`` as its pilot."""
        pilot = stages.start
        return self.penalty(
            torch.tensor(level, device="cpu").to(pilot).view(-1, *(1,) * (pilot.ndim - 1)),
            pilot,
            stages.offset,
            stages.scale,
        )

    def first_pilot(self, level: np.ndarray, stages: Stages) -> None:
        """Improve ``stages.start``, given the level of the data's noise."""

    def refined(self, level: np.ndarray, stages: Stages) -> np.ndarray:
        """Improve ``stages.start`` by this filter itself, and return the level to set the filter for after that."""
        return level

    def staged(self, weight: np.ndarray, stages: Stages) -> Terms:
        noise_level = stages.set_for_filter(weight)
        self.first_pilot(noise_level, stages)
        # A filter is a resolvent at step 1 only, so its step μ goes onto the other terms instead.
        level = filter_level(noise_level, stages)
        stages.stiffness = stages.stiffness * (level / noise_level) ** 2
        if stages.chooses_effort and not stages.denoising:
            stages.hidden_error = _HIDDEN_BY_NOISE * level
        penalty, dual = self.guided(self.refined(level, stages), stages), None
        if stages.plain_data is not None:
            # With no other term this start is the solution, by the definition of a resolvent.
            stages.start = penalty.resolvent(stages.plain_data, 1.0)
            dual = stages.plain_data - stages.start
        return lambda u: [Term(penalty, u, dual, self.name)]


def filter_level(noise_level: np.ndarray, stages: Stages) -> np.ndarray:
    """The level that a filter is set for: roughly the error of a first restoration."""
    gaps = _MASKED_LEVEL * (1 - stages.kept) + _UNSAMPLED_LEVEL * stages.missing
    return np.hypot(noise_level * stages.sharpness**-0.66 / max(stages.gain, 1), gaps)


def pilot_weight(level: np.ndarray, gain: np.ndarray, sharpness: float) -> np.ndarray:
    """The weight of TV that matches a filter. It ignores the picture, so that all tiles of one image share a model."""
    return 1.42 * level * gain * sharpness**0.91 * (level / gain) ** 0.25
