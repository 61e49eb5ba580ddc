"""The DCT-II and its inverse through one real FFT of the same length (Makhoul, 1980), for any device."""

import math

import torch
from torch import Tensor


def _twiddle(length: int, like: Tensor) -> Tensor:
    angle = torch.arange(length // 2 + 1, dtype=like.dtype, device=like.device) * (-math.pi / (2 * length))
    return torch.complex(angle.cos(), angle.sin())


def dct(x: Tensor, ndim: int) -> Tensor:
    """X[k] = Σ_j x[j]·cos(πk(2j + 1)/2n) along each of the last ``ndim`` axes."""
    for axis in range(-ndim, 0):
        x = x.movedim(axis, -1)
        length = x.shape[-1]
        turned = torch.fft.rfft(torch.cat([x[..., ::2], x[..., 1::2].flip(-1)], -1)) * _twiddle(length, x)
        x = torch.cat([turned.real, -turned.imag[..., 1 : (length + 1) // 2].flip(-1)], -1).movedim(-1, axis)
    return x


def idct(x: Tensor, ndim: int) -> Tensor:
    """The inverse of ``dct``."""
    for axis in range(-ndim, 0):
        x = x.movedim(axis, -1)
        length = x.shape[-1]
        half, evens = length // 2, (length + 1) // 2
        mirrored = torch.cat([torch.zeros_like(x[..., :1]), -x[..., length - half :].flip(-1)], -1)
        shuffled = torch.fft.irfft(torch.complex(x[..., : half + 1], mirrored) * _twiddle(length, x).conj(), length)
        x = torch.empty_like(shuffled)
        x[..., ::2], x[..., 1::2] = shuffled[..., :evens], shuffled[..., evens:].flip(-1)
        x = x.movedim(-1, axis)
    return x.contiguous()
