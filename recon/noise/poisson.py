"""Photon counts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from recon.functions import KullbackLeibler
from recon.noise.base import Noise, Prediction, spread
from recon.problem import Term


@dataclass(frozen=True, repr=False)
class Poisson(Noise):
    """y = gain·Poisson((Ax + background) / gain). The data term is KL(y, Ax + background), and x ≥ 0.

    ``sigma`` is the standard deviation at the intensity that a typical photon comes from. Where both are given,
    ``gain`` decides, since it is the same in every frame of one detector.
    """

    gain: float | None = None
    background: float = 0.0

    name = "poisson"
    quadratic = False
    lowest = 0.0
    weight_factor = 1.1

    def check(self, least: float) -> None:
        if least < 0:
            raise ValueError(
                f"Poisson counts cannot be negative, but the image goes down to {least:g}: "
                "add back what was subtracted and pass it as background, or use noise='gaussian'"
            )

    def rescaled(self, offset: float, scale: float) -> Noise:
        return Poisson(self.sigma and self.sigma / scale, self.gain and self.gain / scale, self.background / scale)

    def typical(self, image: Tensor) -> float:
        return max(intensity(image), 1e-12)

    def lit(self, image: Tensor) -> float:
        return min(1.0, max(float(image.mean()) / self.typical(image), 1e-12))

    @classmethod
    def unbiased(cls, models: Sequence[Any], images: Tensor) -> Tensor:
        backgrounds = [model.background for model in models]
        return (images - spread(backgrounds, images)).clamp_min(0) if any(backgrounds) else images

    @classmethod
    def term(cls, models: Sequence[Any], view: Prediction) -> Term:
        weight = view.unclipped_weight
        weight = weight if view.observed is None else weight * view.observed.to(view.y.dtype)
        background = spread([model.background for model in models], view.y)
        return Term(KullbackLeibler(view.y, weight, background), view.expression, name=view.name)

    def describe(self) -> str:
        gain = "" if self.gain is None else f" with gain {self.gain:.3g}"
        return f"Poisson noise{gain}" + f" over a background of {self.background:.3g}" * bool(self.background)


def intensity(image: Tensor, observed: Tensor | None = None) -> float:
    """The mean intensity that a photon comes from, which a black surround does not lower. Neighbours' noise cancels."""
    mean = float((image if observed is None else image[observed]).mean())
    flat = image.flatten()
    return max(mean, float((flat[1:] * flat[:-1]).mean() / flat.mean())) if mean > 0 and len(flat) > 1 else mean
