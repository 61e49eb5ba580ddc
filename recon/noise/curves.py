"""How the variance of noise depends on brightness."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Photons:
    """The variance is gain·(brightness − offset) + read_noise², and read_noise² below the offset."""

    gain: float
    offset: float
    read_noise: float

    def __call__(self, brightness: Tensor) -> Tensor:
        return (brightness - self.offset).clamp_min_(0).mul_(self.gain).add_(self.read_noise**2)

    def rescaled(self, offset: float, scale: float) -> Photons:
        return Photons(self.gain / scale, (self.offset - offset) / scale, self.read_noise / scale)

    def times(self, factor: float) -> Photons:
        return Photons(self.gain * factor, self.offset, self.read_noise * factor**0.5)

    def __str__(self) -> str:
        return f"photon counts with gain {self.gain:.3g}, offset {self.offset:.3g} and read noise {self.read_noise:.3g}"


@dataclass(frozen=True)
class ToneCurve:
    """The standard deviation at even steps of brightness from ``low`` to ``high``. Past them it stays as it is."""

    low: float
    high: float
    deviations: tuple[float, ...]

    def __call__(self, brightness: Tensor) -> Tensor:
        last = len(self.deviations) - 1
        table = (
            torch.tensor(self.deviations, dtype=brightness.dtype, device="cpu")
            .square()
            .to(brightness.device, non_blocking=True)
        )
        place = (brightness - self.low).mul_(last / (self.high - self.low)).clamp_(0, last)
        below = place.long().clamp_max_(last - 1)
        return table.take(below).lerp_(table[1:].take(below), place.sub_(below))

    def rescaled(self, offset: float, scale: float) -> ToneCurve:
        deviations = tuple(deviation / scale for deviation in self.deviations)
        return ToneCurve((self.low - offset) / scale, (self.high - offset) / scale, deviations)

    def times(self, factor: float) -> ToneCurve:
        return ToneCurve(self.low, self.high, tuple(deviation * factor**0.5 for deviation in self.deviations))

    def __str__(self) -> str:
        return f"a tone curve with sigma from {min(self.deviations):.3g} to {max(self.deviations):.3g}"


Curve = Photons | ToneCurve
