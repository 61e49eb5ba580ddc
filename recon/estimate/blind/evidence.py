"""How well a kernel explains a picture, by which sizes are chosen and no blur is preferred.

It is Whittle's likelihood of the picture's spectrum under P·(|K|² + ε²) + σ². The scene's own spectrum P is fitted for
each kernel. It may fall as any power of the frequency, favour any directions and be as soft as a good lens leaves it,
but only a blur has the ridges and zeros of K.
"""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from recon.estimate.blind.sample import Sample
from recon.estimate.patches import product
from recon.operators import Blur
from recon.operators.sizes import fast_size

_BAND = (0.01, 0.25)  # cycles a pixel; finer detail is mostly noise and the camera's own processing
_HARMONICS, _LEAK = 4, 3e-3  # of the scene's spectrum in direction, and ε²
_MOST_FREQUENCIES = 16_000  # more take time, and change little
_STEPS, _TAPER = 9, 9  # of the fit, and in pixels
_SOFTEST = 0.8  # pixels: the widest Gaussian that still counts as sharp


class Evidence:
    def __init__(self, sample: Sample) -> None:
        image, weights = sample.noisy, _taper(sample.valid.cpu())
        self._size = tuple(fast_size(length + 32) for length in image.shape[1:])
        slopes = (image.diff(dim=axis, append=image.narrow(axis, -1, 1)) * weights for axis in (1, 2))
        power = sum(torch.fft.rfft2(slope, self._size).abs().square().sum(0) for slope in slopes)
        down, across = np.meshgrid(np.fft.fftfreq(self._size[0]), np.fft.rfftfreq(self._size[1]), indexing="ij")
        self._used = (_BAND[0] < np.hypot(down, across)) & (np.hypot(down, across) < _BAND[1])
        thinning = math.ceil(self._used.sum() / _MOST_FREQUENCIES)
        self._used &= self._used.cumsum().reshape(down.shape) % thinning == 0
        down, across = down[self._used], across[self._used]
        self._power = np.asarray(power, float)[self._used] / max(float(weights.square().sum()), 1.0) + 1e-20
        self._noise = 4 * (np.sin(np.pi * down) ** 2 + np.sin(np.pi * across) ** 2) * (sample.sigma**2 + 1e-8)
        radius, angle = np.hypot(down, across) / _BAND[1], np.arctan2(down, across)
        turns = [wave(2 * h * angle) for h in range(1, _HARMONICS + 1) for wave in (np.cos, np.sin)]
        #: log P is a sum of these columns, of which the second is the lens's.
        self._shapes = np.stack([np.ones_like(radius), -(radius**2), np.log(radius), *turns], 1)
        self._sharp = self._cost(np.ones((1, 1)))

    def __call__(self, kernel: np.ndarray) -> float:
        """The log-likelihood for each frequency, over that with no blur."""
        return self._sharp - self._cost(kernel)

    def _cost(self, kernel: np.ndarray) -> float:
        transfer = Blur(kernel).transfer(self._size, torch.zeros((), dtype=torch.float32, device="cpu"))
        passed, shapes = transfer.abs().square().numpy()[self._used] + _LEAK, self._shapes
        found, softest = np.zeros(shapes.shape[1]), (2 * math.pi * _SOFTEST * _BAND[1]) ** 2
        found[0], stiffness = np.log(np.median(self._power / passed)), np.ones(len(found))
        for _ in range(_STEPS):  # Fisher scoring
            signal = np.exp(np.einsum("ij,j->i", shapes, found)) * passed
            mean = signal + self._noise
            slopes = shapes * (signal / mean)[:, None]
            sums = product(slopes.T, np.c_[slopes, np.minimum(self._power / mean, 10) - 1])
            step = np.linalg.solve(sums[:, :-1] + np.diag(stiffness), sums[:, -1])
            found += step / max(1, abs(step).max() / 2)
            if found[1] > softest:
                found[1], stiffness[1] = softest, 1e12
        return float(np.mean(np.log(mean) + self._power / mean)) / 2


def _taper(valid: Tensor) -> Tensor:
    """Zero at and next to the frame's edge and the pixels that are not valid, and rising to one."""
    inside = -functional.max_pool2d(-functional.pad(valid.float(), (1, 1, 1, 1)), 3, 1)
    smooth = inside
    for size in [(1, _TAPER), (_TAPER, 1)] * 2:
        smooth = functional.avg_pool2d(smooth, size, 1, (size[0] // 2, size[1] // 2))
    return smooth * inside
