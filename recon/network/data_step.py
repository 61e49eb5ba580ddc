"""The data step of deblurring on a periodic grid, with some pixels unknown.

For a guess z, the step is x = z + Hᵀ(HHᵀ + P)⁻¹ r, where the pull P is diagonal in the Fourier basis. The residual r is
y − Hz at the known pixels. At the unknown ones it is chosen so that they exert no force: (HHᵀ + P)⁻¹ r is zero there.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2

from recon.kernels.frame_basis import dct_matrix
from recon.operators.precision import product


def decorrelated(images: Tensor, back: bool = False) -> Tensor:
    """(B, 1 or 3, H, W) as luminance and chroma, or back. Grey is the luminance of three equal channels."""
    if images.shape[1] == 1:
        return images * 3 ** (-0.5 if back else 0.5)
    basis = torch.from_numpy(dct_matrix(3)).to(images.device, images.dtype, non_blocking=True)
    return product(basis.T if back else basis, images.flatten(2)).view(images.shape)


class Blurry(NamedTuple):
    """Images on a periodic grid, and what is known of their pixels."""

    #: (B, 1 or 3, H, W), with a smooth guess at the unknown pixels.
    y: Tensor
    #: The Fourier transform of each PSF, (B, 1, H, W // 2 + 1).
    transfer: Tensor
    #: One at the pixels that are unknown, and at those of them that are clipped. One channel may stand for all three.
    unknown: Tensor
    clipped: Tensor | None


def data_step(blurry: Blurry, y: Tensor, guess: Tensor, stiffness: Tensor, steps: int) -> Tensor:
    """``y`` and the result are ``decorrelated``, and ``guess`` is the spectrum of z. ``stiffness`` is HHᵀ + P."""
    size, compliance = y.shape[2:], stiffness.reciprocal()
    gap = y - irfft2(blurry.transfer * guess, size)
    residual = gap - _within(blurry.unknown, gap)
    spectrum, completion = _completed(rfft2(residual), blurry.unknown, stiffness, compliance, steps)
    if blurry.clipped is not None:  # the light there is at least the clipped value
        lacking = decorrelated(gap - completion, back=True).relu() * blurry.clipped
        spectrum = spectrum + rfft2(decorrelated(lacking))
    return irfft2(torch.addcmul(guess, blurry.transfer.conj(), compliance * spectrum), size)


def _within(marks: Tensor, images: Tensor) -> Tensor:
    """Decorrelated images, with zeros outside the marks."""
    return marks * images if marks.shape[1] == 1 else decorrelated(marks * decorrelated(images, back=True))


def _completed(
    residual: Tensor, unknown: Tensor, stiffness: Tensor, compliance: Tensor, steps: int
) -> tuple[Tensor, Tensor]:
    """The residual's spectrum with values at the unknown pixels, and those values, by conjugate gradients.

    ``stiffness`` would be the system's inverse if all pixels were unknown, and serves as its preconditioner.
    """
    size, axes = unknown.shape[2:], (2, 3) if unknown.shape[1] == 1 else (1, 2, 3)
    counts = unknown.new_full(residual.shape[-1:], 2 / size.numel())  # of Parseval's identity
    counts[:: size[1] // 2] /= 2
    direction = completion = unknown.new_zeros(())
    before = unknown.new_ones(())
    for step in range(steps):
        force = _within(unknown, irfft2(compliance * residual, size))
        move = _within(unknown, irfft2(stiffness * rfft2(force), size))
        with torch.no_grad():
            work = (force * move).sum(axes, keepdim=True)
        direction = torch.addcmul(move, work / (before + 1e-30), direction) if step else move
        spectrum, before = rfft2(direction), work
        with torch.no_grad():
            power = torch.addcmul(spectrum.real.square(), spectrum.imag, spectrum.imag).mul_(compliance).mul_(counts)
            length = -work / (power.sum(axes, keepdim=True) + 1e-30)
        residual, completion = residual + length * spectrum, torch.addcmul(completion, length, direction)
    return residual, completion
