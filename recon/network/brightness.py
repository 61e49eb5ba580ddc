"""The brightness at which a noise curve is read."""

from collections.abc import Callable

from torch import Tensor
from torch.nn import functional

_SAMPLES = 28.0  # the pixels that the narrow mean is worth, under white noise
_SIGNIFICANT = 3.0  # standard deviations


def _binomial(x: Tensor) -> Tensor:
    x = functional.pad(x, (1, 1, 1, 1), mode="replicate")
    return functional.avg_pool2d(functional.avg_pool2d(x, 2, 1), 2, 1)


def brightness(planes: Tensor, variance: Callable[[Tensor], Tensor]) -> Tensor:
    """Local means of (..., H, W), at half that size, under noise of ``variance(brightness)``.

    A mean is wide unless a narrow one differs from it significantly, so that it follows a star but not single photons.
    """
    half = functional.avg_pool2d(planes.reshape(-1, 1, *planes.shape[-2:]), 2, ceil_mode=True)
    wide = _binomial(functional.avg_pool2d(half, 4, ceil_mode=True))
    wide, narrow = functional.interpolate(wide, half.shape[-2:], mode="bilinear"), _binomial(half)
    wide, narrow = (part.view(*planes.shape[:-2], *half.shape[-2:]) for part in (wide, narrow))
    score = ((narrow - wide).square() * (_SAMPLES / _SIGNIFICANT**2) / variance(wide).clamp_min(1e-30)).square()
    return narrow.lerp(wide, 1 / (1 + score))
