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
from recon.noise.whitening import Whitening
from recon.operators import Mask
from recon.problem import Expression, Term
from recon.released import BlurredPart as BlurredPart
from recon.released import Observation as Observation
from recon.released import formerly


class Traits(NamedTuple):
    """What a task acts on in a noise model, beyond its data term. The defaults are those of a model that has none."""

    #: The values of salt and pepper, and the least and the greatest value if the noise was clipped there.
    impulses: tuple[float, ...] = ()
    clipped: tuple[float, float] = (-math.inf, math.inf)
    #: The standard deviations of offsets between columns and between rows, and of waves over the whole frame.
    stripes: tuple[float, ...] = (0.0, 0.0)
    ripple: float = 0.0
    #: Whether the image is the raw mosaic of a colour sensor, and whether the data term trusts every pixel alike.
    is_mosaic: bool = False
    is_even: bool = True
    #: Under a blur: the level of what the PSF does not explain, a filter for correlated noise, and a Tikhonov weight.
    model_error: float = 0.0
    whitening: Whitening | None = None
    tikhonov: float = 0.0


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

    #: The mean value with no signal. It is not annotated, since that would fix its place among a subclass's fields.
    background = 0.0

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
    def of_sensor(self) -> Noise:
        """This model without what a blur adds."""
        return self

    @property
    def traits(self) -> Traits:
        return Traits()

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
