"""The choice of a noise model from the image alone."""

from __future__ import annotations

from dataclasses import dataclass

from recon.noise.base import Noise, Observation
from recon.noise.gaussian import Gaussian


@dataclass(frozen=True, repr=False)
class Auto(Noise):
    """Stands for the model that fits the image, until that is known."""

    name = "auto"

    def fitted(self, seen: Observation) -> Noise:
        return Gaussian().fitted(seen)

    def describe(self) -> str:
        return "noise that is yet to be measured"
