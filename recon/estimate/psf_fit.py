"""Two trial restorations of a few blocks, which show a wrong PSF where the image's spectrum does not."""

import numpy as np
import torch
from torch import Tensor

from recon.engine import solve
from recon.estimate.sensor.windows import corners, cut
from recon.functions import Box, SquaredL2
from recon.noise import Noise
from recon.noise.base import BlurredPart
from recon.operators import Blur, Gradient
from recon.problem import Problem, Term, Variable

_SIDES, _TAPS = (8, 96, 96), (9, 33, 33)  # of a block, and of the part of a PSF that is tried
_LOOKED_AT, _USED = 32, {2: 4, 3: 1}
_ITERATIONS, _STEP = 24, 0.02
_TURNED_SIDE, _SMOOTHING, _CLEARLY = 256, 0.01, 0.95


def _blocks(images: Tensor, sides: tuple[int, ...], count: int) -> Tensor:
    """Of (k, *space), the ``count`` blocks in which the first image has the most contrast: (k, count, Z, Y, X)."""
    stack = images.reshape(len(images), -1, *images.shape[-2:])
    sides = tuple(map(min, sides, stack.shape[1:]))
    blocks = cut(stack, corners(stack.shape[1:], sides, _LOOKED_AT), sides).cpu().float()
    contrast = (blocks[:, 0] * blocks[:, -1] ** (len(images) > 1)).flatten(1).var(1, correction=0)
    return blocks[contrast.argsort(descending=True, stable=True)[:count]].transpose(0, 1)


def misfit(part: BlurredPart, floor: float, sensor: Noise) -> float:
    """The share of the image's variance, beyond its noise, that no scene above ``floor`` explains.

    A PSF that is too wide, or has too much haze, would need negative light to give so sharp an image. Only its core is
    tried, which can fit more.
    """
    image = part.image.mean(0)
    counts = torch.ones_like(image) if part.unknown is None else (~part.unknown.any(0)).to(image)
    y, weight = _blocks(torch.stack([image - floor, counts]), _SIDES, _USED[image.ndim])
    kernel = np.array(part.kernel, ndmin=3)
    kernel = kernel[*(slice(max(n - m, 0) // 2, (n + m) // 2) for n, m in zip(kernel.shape, _TAPS, strict=True))]
    if not (weight.any() and kernel.sum() > 0):
        return 0.0
    margins = [end for n in kernel.shape[::-1] for end in ((n - 1) // 2, n // 2)]
    x = Variable(torch.nn.functional.pad(y, margins, "replicate"), Box(0))
    blur = Blur(kernel / kernel.sum(), "valid")
    problem = Problem([fit := Term(SquaredL2(weight), blur @ x - y)])
    solution = solve(problem, max_iter=_ITERATIONS, tol=0, scale=1.0, balance={fit: 0.3, x: _STEP})
    if solution.status == "interrupted":
        raise KeyboardInterrupt
    left = (blur(solution[x]) - y).square() - sensor.deviation(y.flatten() + floor).square().view(y.shape)
    power = float((weight * (y - (weight * y).sum() / weight.sum()).square()).sum())
    return max(float((weight * left).sum()), 0.0) / power if power else 0.0


def is_turned(part: BlurredPart) -> bool:
    """Whether the PSF fits clearly better after half a turn, which leaves its power spectrum as it is.

    Either gives a linear restoration of the same energy, and the right one has it in fewer, steeper edges.
    """
    if part.image.ndim != 3 or 3 * max(part.kernel.shape) > min(_TURNED_SIDE, *part.image.shape[1:]):
        return False
    y = _blocks(part.image.mean(0, keepdim=True), (1, _TURNED_SIDE, _TURNED_SIDE), 1)[0, 0, 0]
    size, gradient = tuple(y.shape), Gradient(2, "periodic")
    rows, columns = (torch.hann_window(length, device="cpu").sqrt() for length in size)
    transfer = Blur(part.kernel).transfer(size, y)
    spectrum = torch.fft.rfft2(gradient(y).movedim(-1, 0) * rows[:, None] * columns)
    spectrum /= transfer.abs().square() + _SMOOTHING * gradient.gram(size, "fourier", y) + 1e-3  # type: ignore[operator]
    given, turned = (torch.fft.irfft2(spectrum * k, size).norm(dim=0).sum() for k in (transfer.conj(), transfer))
    return bool(turned < _CLEARLY * given)
