"""x ↦ m ⊙ x"""

from typing import Any

from torch import Tensor

from .base import LinearMap
from .constants import Constant, finite_tensor
from .identity import Identity
from .structure import Basis, Form, Shape


class Mask(LinearMap):
    """x ↦ m ⊙ x. The mask broadcasts to the input; it may be boolean or hold any real weights."""

    def __init__(self, mask: Any) -> None:
        tensor = finite_tensor(mask, "the mask")
        self._mask = Constant(tensor)
        self._binary = bool(((tensor == 0) | (tensor == 1)).all())

    def apply(self, x: Tensor) -> Tensor:
        shape = self._mask.value.shape
        if len(shape) > x.ndim or any(m not in (1, n) for m, n in zip(shape[::-1], x.shape[::-1], strict=False)):
            raise ValueError(f"a mask of shape {tuple(shape)} does not fit an input of shape {tuple(x.shape)}")
        return self._mask.like(x) * x

    def adjoint(self, y: Tensor) -> Tensor:
        return self.apply(y)

    def form(self, shape: Shape, padded: Shape, basis: Basis) -> Form[LinearMap] | None:
        return self.select(Identity().form(shape, padded, basis))

    def select(self, form: Form[LinearMap]) -> Form[LinearMap] | None:
        if not self._binary:
            return None
        mask = self._mask.value != 0
        return Form(form.core, form.window, mask if form.mask is None else mask & form.mask.to(mask.device))
