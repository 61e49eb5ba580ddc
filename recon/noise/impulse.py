"""Salt and pepper."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from recon.functions import L1
from recon.noise.base import Noise, Prediction
from recon.problem import Term
from recon.released import formerly

_LEVEL = 0.04  # impulses have no size that a filter could be set for; this share of the range stands in for one


@dataclass(frozen=True, repr=False)
class Impulse(Noise):
    """A share ``sigma`` of the values is replaced by anything. The data term is ‖Ax − y‖₁."""

    name = "impulse"
    quadratic = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.sigma is not None and self.sigma > 1:
            raise ValueError(f"for impulse noise sigma is the share of pixels hit, at most 1, not {self.sigma:g}")

    def rescaled(self, offset: float, scale: float) -> Noise:
        return self

    @property
    def level(self) -> float:
        return _LEVEL

    @formerly(column_norm="sharpness")
    def tv_weight(self, gain: float, column_norm: float) -> float | None:
        assert self.sigma is not None
        return (0.47 + 1.2 * self.sigma) * gain * column_norm**1.1

    @classmethod
    def unbiased(cls, models: Sequence[Any], images: Tensor) -> Tensor:
        return median_filtered(images)

    @classmethod
    def term(cls, models: Sequence[Any], view: Prediction) -> Term:
        return Term(L1(view.unclipped_weight), view.residual, name=view.name)

    def describe(self) -> str:
        return "impulse noise" + ("" if self.sigma is None else f" in {self.sigma:.1%} of the values")


def median_filtered(images: Tensor) -> Tensor:
    """The median of each 3×3 neighbourhood in the last two axes."""
    padded = torch.nn.functional.pad(images.reshape(-1, *images.shape[-2:]), (1, 1, 1, 1), mode="replicate")
    return padded.unfold(1, 3, 1).unfold(2, 3, 1).flatten(3).median(3).values.view(images.shape)
