"""The noise of an image that has not been measured yet."""

from dataclasses import dataclass

from recon.noise.base import Noise


@dataclass(frozen=True, repr=False)
class Auto(Noise):
    """Stands for the model that fits the image, until that is known."""

    name = "auto"

    def describe(self) -> str:
        return "noise that is yet to be measured"
