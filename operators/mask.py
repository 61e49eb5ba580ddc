"""x ↦ m ⊙ x"""

import copy
from typing import Any

from torch import Tensor

from .base import LinearMap
from .constants import Constant, finite_tensor
from .identity import Identity
from .pairs import back, forth
from .structure import Basis, Form, Shape


class Mask(LinearMap):
    """x ↦ mask ⊙ x, the product entry by entry.

    Args:
        mask: Booleans or weights that broadcast to x. With complex weights, a real x gives the real and the imaginary
            parts on a new last axis.

    Example:
        >>> import torch
        >>> from recon.operators import Mask
        >>> Mask([True, False, True])(torch.tensor([1.0, 2.0, 3.0]))
        tensor([1., 0., 3.])
    """

    def __init__(self, mask: Any) -> None:
        tensor = finite_tensor(mask, "the mask", real=False)
        self.takes_complex = tensor.is_complex()
        self._mask = Constant(tensor)
        self._binary = not self.takes_complex and bool(((tensor == 0) | (tensor == 1)).all())

    def apply(self, x: Tensor) -> Tensor:
        return forth(self._times, x) if self.takes_complex else self._times(x)

    def _times(self, x: Tensor) -> Tensor:
        shape = self._mask.value.shape
        if len(shape) > x.ndim or any(m not in (1, n) for m, n in zip(shape[::-1], x.shape[::-1], strict=False)):
            raise ValueError(f"a mask of shape {tuple(shape)} does not fit an input of shape {tuple(x.shape)}")
        return self._mask.like(x) * x

    def adjoint(self, y: Tensor) -> Tensor:
        return back(lambda z: self._times(z.conj()).conj().resolve_conj(), y) if self.takes_complex else self._times(y)

    def squared_entries(self) -> LinearMap | None:
        if self.takes_complex or self._binary:
            return None  # a selection scales nothing
        squares = copy.copy(self)
        squares._mask = Constant(self._mask.value.detach().double().square())
        return squares

    def form(self, shape: Shape, padded: Shape, basis: Basis) -> Form[LinearMap] | None:
        return self.select(Identity().form(shape, padded, basis))

    def select(self, form: Form[LinearMap]) -> Form[LinearMap] | None:
        if not self._binary:
            return None
        mask = self._mask.value != 0
        return Form(form.core, form.window, mask if form.mask is None else mask & form.mask.to(mask.device))
