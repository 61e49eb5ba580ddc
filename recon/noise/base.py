"""What a noise model is."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from recon.functions import SquaredL2
from recon.functions.asymmetric_quadratic import AsymmetricQuadratic
from recon.noise.field import Box
from recon.operators import Mask
from recon.problem import Expression, Term
from recon.renamed import formerly


class BlurredPart(NamedTuple):
    image: Tensor
    #: The pixels not to judge the PSF by.
    excluded: Tensor | None
    #: The PSF, or None if sampling follows it.
    kernel: Any


@dataclass(frozen=True)
class Observation:
    """The frames of one image, each (channel, *space) and with any gaps filled, as (image − offset) / scale."""

    frames: list[Tensor]
    observed: Tensor | None
    offset: float
    scale: float
    #: Whether the slices of a frame with three spatial axes lie next to each other, and are not separate samples.
    is_volume: bool = False
    #: Under a blur, each frame or region, and whether each frame is just a blur, on the result's own pixels.
    blurs: Sequence[BlurredPart] = ()
    is_plain_blur: bool = False
    #: If the slices are patches of a larger frame, the ``Box`` of each.
    boxes: np.ndarray | None = None


@dataclass(frozen=True)
class Prediction:
    """Data ``y``, of shape (batch, channel, *space), and the ``expression`` A x that they would equal without noise."""

    y: Tensor
    expression: Expression
    observed: Tensor | None
    weight: float | Tensor
    name: str
    #: Where ``y`` is only a lower bound.
    clipped: Tensor | None = None

    @property
    def unclipped_weight(self) -> float | Tensor:
        return self.weight if self.clipped is None else self.weight * (~self.clipped).to(self.y.dtype)

    @property
    def residual(self) -> Expression:
        """A x − y, and zero where nothing was observed."""
        return (self.expression if self.observed is None else Mask(self.observed) @ self.expression) - self.y


@dataclass(frozen=True, repr=False)
class Noise:
    """The noise of one image, in that image's units. ``sigma`` is its level, and None until that is known.

    A model owns its data term (``term``) and its description (``describe``).
    """

    sigma: float | None = None

    name: ClassVar[str]
    #: Whether the data term is a sum of squares. A weight then has the data's unit, and otherwise none.
    quadratic: ClassVar[bool] = True
    #: The least value that the model lets a result have. A model that has one cannot take an offset from the data.
    lowest: ClassVar[float] = -math.inf
    #: The automatic weight, as a multiple of that for white Gaussian noise of the same level.
    weight_factor: ClassVar[float] = 1.0

    def __post_init__(self) -> None:
        if self.sigma is not None and not (isinstance(self.sigma, Real) and 0 <= self.sigma < math.inf):
            raise ValueError(f"sigma must be a finite number that is not negative, not {self.sigma!r}")

    def check(self, least: float) -> None:
        """Refuse an image whose least value this model cannot give."""

    def fitted(self, seen: Observation) -> Noise:
        """This model as it applies to the image. ``recon.estimate`` measures what a built-in model lacks."""
        return self

    def describe(self) -> str:
        """One line."""
        raise NotImplementedError

    def rescaled(self, offset: float, scale: float) -> Noise:
        """The model of (image − offset) / scale."""
        return replace(self, sigma=self.sigma and self.sigma / scale)

    def within(self, box: Box) -> Noise:
        """The model of a part of the frame."""
        return self

    @property
    def level(self) -> float:
        """The standard deviation of the white noise that a prior should be set for."""
        assert self.sigma is not None
        return self.sigma

    @property
    def floor(self) -> float:
        """The value of no light at all, if the model knows it."""
        return self.lowest

    def deviation(self, brightness: Tensor) -> Tensor:
        """The standard deviation at each of these values, for a model whose data term is a sum of squares."""
        return torch.full_like(brightness, self.sigma or 0.0)

    def typical(self, image: Tensor) -> float:
        """The inverse of the data term's usual curvature on this image."""
        return 1.0

    def lit(self, image: Tensor) -> float:
        """The share of the picture that has noise of the model's level."""
        return 1.0

    @formerly(column_norm="sharpness")
    def tv_weight(self, gain: float, column_norm: float) -> float | None:
        """The automatic weight of total variation, if it does not follow from ``level``."""
        return None

    @classmethod
    def unbiased(cls, models: Sequence[Any], images: Tensor) -> Tensor:
        """A cheap guess at images without their noise, for a start. ``models`` has one for each image."""
        return images

    @classmethod
    def precision(cls, models: Sequence[Any], images: Tensor) -> Tensor | None:
        """The factor on the data term at each pixel of these images, or None for ones."""
        return None

    @classmethod
    def term(cls, models: Sequence[Any], view: Prediction) -> Term:
        """``view.weight`` times the negative log-likelihood. ``models`` has one for each image."""
        squares = (
            SquaredL2(view.weight) if view.clipped is None else AsymmetricQuadratic(view.weight, view.unclipped_weight)
        )
        return Term(squares, view.residual, name=view.name)

    def __repr__(self) -> str:
        return self.describe()


def spread(values: Sequence[float] | np.ndarray, like: Tensor) -> float | Tensor:
    """One number for each image, shaped to broadcast; a float if all agree, which the engine can make more of."""
    array = np.asarray(values, np.float64)
    if (array == array[0]).all():
        return float(array[0])
    return torch.tensor(array, device="cpu").to(like).view(-1, *(1,) * (like.ndim - 1))
