"""A user's own linear function as a map, and the check that an adjoint is right."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .base import LinearMap
from .modules import as_taken_by, transposed_at
from .pairs import as_complex, as_pairs, back, by_parts


def is_physics(value: Any) -> bool:
    """Whether it has the interface of deepinv's linear physics. To call one would add its noise."""
    return callable(getattr(value, "A", None)) and callable(getattr(value, "A_adjoint", None))


class Wrapped(LinearMap):
    """x ↦ function(x), for a linear function of your own.

    Args:
        function: A linear function on tensors, or a linear physics of deepinv, which brings its own adjoint. If it
            takes leading batch axes, so does the map. A module runs in its own precision. A complex result of a real
            input is given as its real and imaginary parts on a new last axis.
        shape: The lengths of the last axes of x.
        adjoint: By default it comes from autograd, at the cost of one more call of the function.

    Example:
        >>> import torch
        >>> from recon.operators import Wrapped
        >>> Wrapped(lambda x: x.cumsum(-1), shape=(3,)).adjoint(torch.ones(3))
        tensor([3., 2., 1.])
    """

    takes_complex = True
    _gives_pairs = False

    def __init__(
        self,
        function: Callable[[Tensor], Tensor],
        shape: Sequence[int],
        adjoint: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        if is_physics(function):
            function, adjoint = function.A, adjoint or function.A_adjoint  # type: ignore[attr-defined]
        self._function, self._adjoint, self.shape = function, adjoint, tuple(shape)
        self._output_axes: int | None = None

    def apply(self, x: Tensor) -> Tensor:
        if x.shape[x.ndim - len(self.shape) :] != self.shape:
            raise ValueError(f"this map needs a shape that ends in {self.shape}, not {tuple(x.shape)}")
        image = _called(self._function, x)
        if not x.is_complex():
            self._gives_pairs = image.is_complex()
            image = as_pairs(image).to(x.dtype) if image.is_complex() else image
        self._output_axes = image.ndim - x.ndim + len(self.shape) - (self._gives_pairs and not x.is_complex())
        return image

    def adjoint(self, y: Tensor) -> Tensor:
        if (adjoint := self._adjoint) is not None:
            return back(partial(_called, adjoint), y) if self._gives_pairs else _called(adjoint, y)
        if self._output_axes is None:
            self._probe(y)
        assert self._output_axes is not None
        shape = y.shape[: y.ndim - self._output_axes - (self._gives_pairs and not y.is_complex())] + self.shape
        with torch.set_grad_enabled(torch.is_grad_enabled() and y.requires_grad):
            return transposed_at(self.apply, y.new_zeros(shape), y, "write it in torch, or pass adjoint=")

    def _probe(self, y: Tensor) -> None:
        """Apply it once. The function may insist on a batch and a channel axis, so a scene with those comes first."""
        for lead in ((1, 1), (1, y.shape[1])) if y.ndim > 2 else ():
            with suppress(Exception):
                if self.apply(y.new_zeros(*lead, *self.shape)).shape == lead + y.shape[2:]:
                    return
        self.apply(y.new_zeros(self.shape))


def _called(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """A function that refuses a complex tensor, or makes a real one of it, is real and gets each part by itself."""
    taken = as_taken_by(function, x)
    if not x.is_complex():
        image = function(taken)
        return image if taken is x else image.to(as_complex(x) if image.is_complex() else x)
    with suppress(RuntimeError, TypeError, ValueError), warnings.catch_warnings(action="ignore"):
        if (image := function(taken)).is_complex():
            return image.to(x).resolve_conj()
    return by_parts(partial(_called, function), x)


def adjoint_error(
    operator: LinearMap,
    shape: Sequence[int],
    *,
    dtype: torch.dtype = torch.float64,
    device: torch.device | str = "cpu",
    seed: int = 0,
) -> float:
    """Test an adjoint: the difference ⟨L x, y⟩ − ⟨x, L* y⟩, at worst over a few random x and y.

    Args:
        operator: The map L.
        shape: The shape of x.
        dtype: The type of x and y. Pass ``torch.float32`` for a function that holds tensors of that type.
        device: Their device.
        seed: For drawing them.

    Returns:
        That difference over the usual size of either side. A right adjoint gives a few times the rounding unit. A wrong
        one, or a function that is not linear, gives about 1.

    Example:
        >>> from recon.operators import Gradient, adjoint_error
        >>> adjoint_error(Gradient(), (8, 8)) < 1e-12
        True
    """
    generator = torch.Generator().manual_seed(seed)
    errors = []
    for _ in range(3):
        x = torch.randn(tuple(shape), generator=generator, dtype=dtype, device="cpu").to(device)
        image = operator(x)
        y = torch.randn(image.shape, generator=generator, dtype=dtype, device="cpu").to(device)
        back = operator.adjoint(y)
        if back.shape != x.shape:
            raise ValueError(f"the adjoint of {operator!r} returns shape {tuple(back.shape)}, not {tuple(shape)}")
        size = torch.maximum(image.norm(), back.norm()).clamp_min(torch.finfo(dtype).tiny)
        errors.append(((image * y).sum() - (x * back).sum()).abs() / size)
    return float(torch.stack(errors).max())
