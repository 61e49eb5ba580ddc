"""Blurs by kernels that may have a first axis for the channels."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from recon.operators import Blur, LinearMap
from recon.operators.structure import Basis, Form, Shape, trailing


class ChannelBlur(LinearMap):
    """One ``Blur`` for each channel of (batch, channel, *space). All have the same size and boundary."""

    def __init__(self, blurs: list[Any]) -> None:
        self._blurs, self.ndim = blurs, blurs[0].ndim

    def apply(self, x: Tensor) -> Tensor:
        return torch.stack([blur(channel) for blur, channel in zip(self._blurs, x.unbind(1), strict=True)], 1)

    def adjoint(self, y: Tensor) -> Tensor:
        return torch.stack([blur.adjoint(channel) for blur, channel in zip(self._blurs, y.unbind(1), strict=True)], 1)

    def gram(self, shape: Shape, basis: Basis, like: Tensor) -> Tensor | None:
        grams = [blur.gram(shape, basis, like) for blur in self._blurs]
        return None if any(gram is None for gram in grams) else torch.stack(grams)

    def form(self, shape: Shape, padded: Shape, basis: Basis) -> Form[LinearMap] | None:
        forms = [blur.form(shape, padded, basis) for blur in self._blurs]
        if any(form is None for form in forms):
            return None
        return Form(ChannelBlur([form.core for form in forms]), forms[0].window)


def blur_by(kernel: np.ndarray, ndim: int, boundary: str) -> LinearMap:
    """``kernel`` has ``ndim`` axes, or one more in front for the channels."""
    return Blur(kernel, boundary) if kernel.ndim == ndim else ChannelBlur([Blur(own, boundary) for own in kernel])


def convolved(kernel: np.ndarray, taps: np.ndarray) -> np.ndarray:
    """The full convolution in the last axes with a few ``taps``. What was symmetric stays so to the last bit."""
    size = kernel.shape[-taps.ndim :]
    out = np.zeros(kernel.shape[: -taps.ndim] + tuple(np.add(size, taps.shape) - 1))
    for at in np.ndindex(taps.shape):
        out[trailing(slice(i, i + n) for i, n in zip(at, size, strict=True))] += taps[at] * kernel
    for axis in range(-taps.ndim, 0):
        if all(np.array_equal(part, np.flip(part, axis)) for part in (kernel, taps)):
            out = (out + np.flip(out, axis)) / 2
    return out
