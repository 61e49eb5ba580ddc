"""A norm of some entries only."""

from typing import Any

from torch import Tensor

from recon.functions.base import Function, Parameter, Step, indicator
from recon.functions.norm import Norm
from recon.operators.constants import finite_tensor


class Restricted(Function):
    """f(x) = norm(mask ⊙ x).

    Args:
        norm: A ``SquaredL2``, ``L1``, ``L21`` or ``Huber``.
        mask: False at the entries that go unpenalised.

    Example:
        >>> import torch
        >>> from recon.functions import L1, Restricted
        >>> float(Restricted(L1(), [True, False])(torch.tensor([2.0, 5.0])))
        2.0
    """

    def __init__(self, norm: Norm, mask: Any) -> None:
        if not isinstance(norm, Norm):
            raise TypeError(f"only SquaredL2, L1, L21 and Huber can be restricted, not {norm!r}")
        self.norm = norm
        self._mask = Parameter(finite_tensor(mask, "the mask") != 0, "the mask")

    @property
    def coupled_axes(self) -> tuple[int, ...]:  # type: ignore[override]
        return self.norm.dim

    def resolvent(self, x: Tensor, step: Step) -> Tensor:
        inside = self._mask.like(x) * x
        return self.norm.resolvent(inside, step) + (x - inside)

    def parts(self, x: Tensor) -> Tensor:
        return self.norm.parts(self._mask.like(x) * x)

    def conjugate_parts(self, v: Tensor) -> Tensor:
        inside = self._mask.like(v) * v
        outside = (v - inside).abs()
        stray = outside.amax(self.norm.dim, keepdim=True) if self.norm.dim else outside
        return self.norm.conjugate_parts(inside) + indicator(stray, 0.0)

    def __repr__(self) -> str:
        return f"Restricted({self.norm!r})"
