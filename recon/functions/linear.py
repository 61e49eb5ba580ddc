"""A linear monotone operator, which need not be the gradient of anything."""

from typing import Any

import torch
from torch import Tensor

from recon.functions.base import Step
from recon.operators import Matrix
from recon.operators.constants import Constant, finite_tensor


class LinearMonotone:
    """The monotone operator x ↦ S x along the last axis. It need not be the gradient of any function.

    Its resolvent is x ↦ (Id + step·S)⁻¹ x.

    Args:
        matrix: A square matrix S with ⟨x, S x⟩ ≥ 0, such as a skew one.

    Example:
        >>> import torch
        >>> from recon.functions import LinearMonotone
        >>> LinearMonotone([[0.0, 1.0], [-1.0, 0.0]]).resolvent(torch.tensor([3.0, 1.0]), step=1.0)
        tensor([1., 2.])
    """

    coupled_axes = (-1,)

    def __init__(self, matrix: Any) -> None:
        tensor = finite_tensor(matrix, "the matrix")
        if tensor.ndim != 2 or tensor.shape[0] != tensor.shape[1]:
            raise ValueError(f"a monotone matrix is square, but this one has shape {tuple(tensor.shape)}")
        rounding = len(tensor) * torch.finfo(tensor.dtype if tensor.is_floating_point() else torch.float64).eps
        wide = tensor.detach().double()
        lowest = float(torch.linalg.eigvalsh((wide + wide.T) / 2)[0])
        if lowest < -rounding * float(wide.norm()):
            raise ValueError(f"the matrix is not monotone: its symmetric part has the eigenvalue {lowest:.3g}")
        self._matrix = Constant(tensor)
        self.operator = Matrix(tensor)

    def resolvent(self, x: Tensor, step: Step) -> Tensor:
        matrix = self._matrix.like(x)
        if x.shape[-1:] != matrix.shape[:1]:
            raise ValueError(f"this operator needs vectors of length {len(matrix)}, not shape {tuple(x.shape)}")
        scale = step.unsqueeze(-1) if isinstance(step, Tensor) else step
        system = torch.eye(len(matrix), dtype=x.dtype, device=x.device) + scale * matrix
        return torch.linalg.solve_ex(system, x.unsqueeze(-1)).result.squeeze(-1)  # `solve` would synchronise

    def __repr__(self) -> str:
        return "LinearMonotone"
