"""x ↦ x"""

from torch import Tensor

from .base import LinearMap
from .structure import Basis, Form, Shape, corner


class Identity(LinearMap):
    """x ↦ x

    Example:
        >>> import torch
        >>> from recon.operators import Identity
        >>> (3 * Identity())(torch.ones(2))
        tensor([3., 3.])
    """

    shift_invariant = True

    def apply(self, x: Tensor) -> Tensor:
        return x

    def adjoint(self, y: Tensor) -> Tensor:
        return y

    def output_shape(self, shape: Shape, like: Tensor) -> Shape:
        return shape

    def frame_bound(self, shape: Shape) -> float:
        return 1.0

    def squared_entries(self) -> LinearMap:
        return self

    def form(self, shape: Shape, padded: Shape, basis: Basis) -> Form[LinearMap]:
        return Form(self, corner(shape, padded))

    def select(self, form: Form[LinearMap]) -> Form[LinearMap]:
        return form
