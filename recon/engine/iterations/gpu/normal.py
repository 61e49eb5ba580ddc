"""The solve with N: torch's FFTs, with one kernel between them."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from recon.engine.geometry.normal import Diagonal, Normal
from recon.engine.primitives.batch import Batch
from recon.kernels.gpu import spectral
from recon.kernels.gpu.launch import upload


def solver_for(plain: Normal, batch: Batch) -> Normal | None:
    if not isinstance(plain, Diagonal) or plain.ndim not in (1, 2, 3):
        return None
    if any(transfer.ndim > plain.ndim for transfer in plain.filters.values()):
        return None
    return (CosineNormal if plain.basis == "cosine" else FourierNormal)(plain, batch.like)


class _Spectral(Normal):
    def __init__(self, plain: Diagonal, like: Tensor, frequencies: tuple[int, ...]) -> None:
        self.gains, self.quadratic_gain, self.filters = plain.gains, plain.quadratic_gain, plain.filters
        self._plain, self._like, self._frequencies = plain, like, frequencies
        self._axes, self._leading = tuple(range(-plain.ndim, 0)), plain.shape[: -plain.ndim]
        self._planes = math.prod(self._leading)

    def weigh(self, weights: np.ndarray) -> None:
        """The inverse takes the FFT's own factor too, which saves a pass over the image."""
        inverse = self._plain.inverse(weights)
        leading = inverse.shape[: -len(self._axes)]
        self._inverse = (inverse / math.prod(self._plain.size)).expand(*leading, *self._frequencies).contiguous()
        starts = np.arange(leading.numel()).reshape(leading) * math.prod(self._frequencies)
        self._starts = upload(np.broadcast_to(starts, self._leading).reshape(-1), self._like)

    def _forward(self, x: Tensor) -> Tensor:
        return torch.fft.rfftn(x, dim=self._axes).contiguous()

    def _back(self, spectrum: Tensor) -> Tensor:
        return torch.fft.irfftn(spectrum, self._plain.size, self._axes, norm="forward").contiguous()


class FourierNormal(_Spectral):
    def __init__(self, plain: Diagonal, like: Tensor) -> None:
        super().__init__(plain, like, (*plain.size[:-1], plain.size[-1] // 2 + 1))
        self._transfers = {k: part.expand(self._frequencies).contiguous() for k, part in plain.filters.items()}

    def weigh(self, weights: np.ndarray) -> None:
        super().weigh(weights)
        self._weights = upload(weights.repeat(self._planes // weights.shape[1], 1), self._like)

    def solve(self, right: list[Tensor], filtered: dict[int, Tensor]) -> tuple[list[Tensor], dict[int, Tensor]]:
        total, length, images = self._forward(right[0].expand(self._plain.shape)), math.prod(self._frequencies), {}
        programs, last = self._planes * spectral.fourier.chunks(length), max(filtered, default=None)
        for k in sorted(filtered):
            part = self._forward(filtered[k])
            spectra = map(torch.view_as_real, (total, part, self._transfers[k]))
            spectral.fourier(programs, *spectra, self._inverse, self._weights[k], self._starts, length, k == last)
        if last is None:
            total.mul_(self._inverse)
        for k in filtered:
            images[k] = self._back(part if k == last else total * self._transfers[k])
        return [self._back(total)], images


class CosineNormal(_Spectral):
    def __init__(self, plain: Diagonal, like: Tensor) -> None:
        super().__init__(plain, like, plain.size)
        self._size = (1, 1, *plain.size)[-3:]
        angles = np.concatenate([np.arange(length) * (-np.pi / 2 / length) for length in self._size])
        self._turns = upload(np.stack([np.cos(angles), np.sin(angles)], 1), like)

    def _shuffled(self, x: Tensor, back: bool) -> Tensor:
        out, programs = x.new_empty(x.shape), self._planes * spectral.shuffle.chunks(math.prod(self._size))
        spectral.shuffle(programs, x.contiguous(), out, *self._size, back)
        return out

    def solve(self, right: list[Tensor], filtered: dict[int, Tensor]) -> tuple[list[Tensor], dict[int, Tensor]]:
        spectrum = self._forward(self._shuffled(right[0].expand(self._plain.shape), back=False))
        programs = self._planes * spectral.cosine.chunks(math.prod(length // 2 + 1 for length in self._size))
        spectral.cosine(programs, torch.view_as_real(spectrum), self._inverse, self._turns, self._starts, *self._size)
        return [self._shuffled(self._back(spectrum), back=True)], {}
