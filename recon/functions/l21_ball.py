"""The indicator of an ℓ2,1 ball."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from recon.functions.base import Function, Step
from recon.functions.l1_ball import L1Ball
from recon.functions.l21 import L21


class L21Ball(Function):
    """f(x) = 0 if Σ ‖x_g‖₂ ≤ radius, and +∞ otherwise. On a ``Gradient`` it bounds the total variation.

    Args:
        radius: The bound on the sum.
        dim: The axes along which a group g runs.
        over: The axes along which the sum runs, by default all others. With ``over=(-3, -2)``, each image of a batch
            has a bound of its own.

    Example:
        >>> import torch
        >>> from recon.functions import L21Ball
        >>> L21Ball(1.0).resolvent(torch.tensor([[3.0, 4.0], [0.0, 1.0]]), step=1.0)[0]
        tensor([0.6000, 0.8000])
    """

    def __init__(self, radius: Any = 1.0, dim: int | Sequence[int] = -1, over: Sequence[int] | None = None) -> None:
        self._norm, self._over = L21(1.0, dim), None if over is None else tuple(over)
        if self._over is not None and (not self._over or set(self._over) & set(self._norm.dim)):
            raise ValueError(f"over must name at least one axis, and none of those in dim, but it is {over!r}")
        self._ball = L1Ball(radius, self._over or -1)
        self.coupled_axes = None if self._over is None else (*self._norm.dim, *self._over)

    def _lengths(self, x: Tensor) -> Tensor:
        lengths = self._norm.parts(x)
        return lengths.flatten() if self._over is None else lengths

    def resolvent(self, x: Tensor, step: Step) -> Tensor:
        lengths = self._lengths(x)
        shares = self._ball.resolvent(lengths, step) / torch.where(lengths > 0, lengths, 1)
        return x * shares.view(self._norm.parts(x).shape if self._over is None else shares.shape)

    def parts(self, x: Tensor) -> Tensor:
        return self._ball.parts(self._lengths(x))

    def conjugate_parts(self, v: Tensor) -> Tensor:
        return self._ball.conjugate_parts(self._lengths(v))
