"""What a linear map can tell a solver about itself."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, Generic, Literal, TypeVar

import torch
from torch import Tensor

Shape = tuple[int, ...]
Window = tuple[slice, ...]
Basis = Literal["fourier", "cosine"]
#: Always ``LinearMap``, which is defined in terms of this module.
Core = TypeVar("Core")


@dataclass(frozen=True)
class Form(Generic[Core]):
    """A map written as ``mask * core(x)[..., *window]``, where a fast transform diagonalises the core's Gram.

    A solver can then work with the core alone and leave the entries that are not selected unpenalised.
    """

    core: Core
    window: Window | None = None
    mask: Tensor | None = None


def trailing(window: Iterable[slice]) -> tuple[Any, ...]:
    """The index that takes ``window`` of the last axes."""
    return (..., *window)


def corner(shape: Shape, padded: Shape) -> Window | None:
    """The window of ``padded`` that holds an array of ``shape`` at its origin; None if that is all of it."""
    return None if shape == padded else tuple(slice(0, size) for size in shape)


def probe_gram(gram: Callable[[Tensor], Tensor], size: Shape, like: Tensor) -> Tensor | float:
    """The Fourier eigenvalues of ``gram``, the L*L of a periodic convolution L, from its impulse response."""
    impulse = like.new_zeros(size)
    impulse[(slice(0, 1),) * len(size)] = 1
    response = gram(impulse)
    return torch.fft.rfftn(response).real.clamp_min(0) if size else float(response)
