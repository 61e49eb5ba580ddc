"""Whether a PSF has been turned by half a turn, which the image's spectrum cannot show."""

import numpy as np
import torch
from torch import Tensor

from recon.estimate.sensor.windows import corners, cut
from recon.operators import Blur, Gradient

_SIDE, _LOOKED_AT = 256, 32  # of the block that is tried, and the blocks from which the one with most contrast is taken
_SMOOTHING, _CLEARLY = 0.01, 0.95


def is_turned(image: Tensor, kernel: np.ndarray) -> bool:
    """Either way gives a linear restoration of the same energy, and the right one has it in fewer, steeper edges."""
    if image.ndim != 3 or 3 * max(kernel.shape) > min(_SIDE, *image.shape[1:]):
        return False
    if (kernel == kernel[::-1, ::-1]).all():
        return False
    stack = image.mean(0)[None, None]
    sides = (1, *(min(_SIDE, length) for length in stack.shape[2:]))
    blocks = cut(stack, corners(stack.shape[1:], sides, _LOOKED_AT), sides)[:, 0, 0].cpu().float()
    y = blocks[blocks[:, ::4, ::4].flatten(1).var(1).argmax()]
    size, gradient = tuple(y.shape), Gradient(2, "periodic")
    rows, columns = (torch.hann_window(length, dtype=y.dtype, device="cpu").sqrt() for length in size)
    transfer = Blur(kernel).transfer(size, y)
    spectrum = torch.fft.rfft2(gradient(y).movedim(-1, 0) * rows[:, None] * columns)
    spectrum /= transfer.abs().square() + _SMOOTHING * gradient.gram(size, "fourier", y) + 1e-3  # type: ignore[operator]
    given, turned = (torch.hypot(*torch.fft.irfft2(spectrum * k, size)).sum() for k in (transfer.conj(), transfer))
    return bool(turned < _CLEARLY * given)
