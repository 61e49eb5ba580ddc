"""Complex values as real ones with a last axis of two, which is how solvers and real scenes see them."""

from collections.abc import Callable

import torch
from torch import Tensor


def as_pairs(z: Tensor) -> Tensor:
    return torch.view_as_real(as_complex(z).resolve_conj())


def from_pairs(pairs: Tensor) -> Tensor:
    if pairs.shape[-1:] != (2,):
        raise ValueError(f"real and imaginary parts need a last axis of two, not shape {tuple(pairs.shape)}")
    wide = pairs if pairs.dtype == torch.float64 else pairs.float()
    return torch.complex(wide[..., 0], wide[..., 1])


def as_complex(x: Tensor) -> Tensor:
    return x if x.is_complex() else x.to(torch.complex128 if x.dtype == torch.float64 else torch.complex64)


def by_parts(function: Callable[[Tensor], Tensor], z: Tensor) -> Tensor:
    """A real linear function of a complex tensor."""
    return torch.complex(function(z.real.contiguous()), function(z.imag.contiguous()))


def forth(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """A complex linear function of any tensor. That of a real one is given as pairs."""
    return function(x) if x.is_complex() else as_pairs(function(as_complex(x))).to(x.dtype)


def back(adjoint: Callable[[Tensor], Tensor], y: Tensor) -> Tensor:
    """The adjoint of ``forth``."""
    return adjoint(y) if y.is_complex() else adjoint(from_pairs(y)).real.to(y.dtype).contiguous()
