"""White Gaussian noise."""

from __future__ import annotations

from dataclasses import dataclass

from recon.noise.base import Noise


@dataclass(frozen=True, repr=False)
class Gaussian(Noise):
    """White noise of standard deviation ``sigma``. The data term is ½‖Ax − y‖²."""

    name = "gaussian"

    def describe(self) -> str:
        return "white Gaussian noise" + ("" if self.sigma is None else f" of sigma {self.sigma:.3g}")
