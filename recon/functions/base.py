"""What the engine asks of a penalty, and what a convex function can offer beyond that."""

from __future__ import annotations

import contextlib
import copy
import math
import reprlib
from collections.abc import Callable
from numbers import Real
from typing import Any, Protocol

import torch
from torch import Tensor

from recon.operators.constants import Constant, as_tensor

Step = float | Tensor


class Penalty(Protocol):
    """A maximally monotone operator B, known by its resolvent (Id + step·B)⁻¹."""

    def resolvent(self, x: Tensor, step: Any, /) -> Tensor: ...


class Function:
    """A proper, closed, convex function f.

    ``f(x)`` is its value, ``f.conjugate(v)`` that of its convex conjugate, and ``f.resolvent(x, step)`` its proximity
    operator, argmin f(u) + ‖u − x‖² / (2·step). ``2 * f`` scales it by a positive number.

    A subclass writes ``resolvent``. With ``parts`` a problem has an objective, and with ``conjugate_parts`` as well a
    solution has a duality gap.

    Example:
        >>> import torch, recon
        >>> class Positive(recon.functions.Function):
        ...     def resolvent(self, x, step):
        ...         return x.clamp_min(0)
        >>> Positive().resolvent(torch.tensor([-1.0, 2.0]), step=1.0)
        tensor([0., 2.])

    References:
        The proximity operator is Moreau's (1962). Combettes and Pesquet, "Proximal splitting methods in signal
        processing" (2011), survey its closed forms.
    """

    #: Arguments that required gradients but are held as plain numbers, so that a differentiable solve can refuse them.
    constants: tuple[str, ...] = ()
    #: The axes along which f ties entries together, so that it may be cut into blocks along any other. None if unknown.
    coupled_axes: tuple[int, ...] | None = None

    __array_ufunc__ = None  # so that `numpy.float64(2) * f` reaches __rmul__

    def resolvent(self, x: Tensor, step: Step) -> Tensor:
        """argmin over u of f(u) + ‖u − x‖² / (2·step)."""
        raise NotImplementedError

    def parts(self, x: Tensor) -> Tensor:
        """Numbers that add up to f(x). Leading axes of x that f does not couple are kept."""
        raise NotImplementedError

    def conjugate_parts(self, v: Tensor) -> Tensor:
        """Numbers that add up to f*(v), laid out like ``parts``."""
        raise NotImplementedError

    def __call__(self, x: Tensor) -> Tensor:
        """f(x)"""
        return self.parts(x).sum()

    def conjugate(self, v: Tensor) -> Tensor:
        """f*(v) = sup over x of ⟨x, v⟩ − f(x)"""
        return self.conjugate_parts(v).sum()

    def for_blocks(self, take: Callable[[Tensor], Tensor], like: Tensor) -> Function:
        """f on some blocks of its argument. ``take`` picks their share of a tensor that broadcasts to the whole."""
        part = copy.copy(self)
        for name, value in vars(self).items():
            if isinstance(value, Parameter | Function):
                setattr(part, name, value.for_blocks(take, like))
        return part

    def __mul__(self, factor: float) -> Function:
        """factor·f, for a positive number."""
        if not isinstance(factor, Real):
            raise TypeError(
                f"a function is scaled by a number, not {type(factor).__name__}; a tensor can be its weight"
            )
        if not 0 < factor < math.inf:
            raise ValueError(f"a function is scaled by a positive, finite number, not {factor}")
        return self._scaled(float(factor))

    __rmul__ = __mul__

    def _scaled(self, factor: float) -> Function:
        return _Scaled(self, factor)

    def __repr__(self) -> str:
        return type(self).__name__


class _Scaled(Function):
    def __init__(self, inner: Function, factor: float) -> None:
        self.inner, self.factor = inner, factor
        self.constants, self.coupled_axes = inner.constants, inner.coupled_axes
        self._inner_step = getattr(inner, "fixed_step", None)
        self.fixed_step = None if self._inner_step is None else self._inner_step / factor

    def resolvent(self, x: Tensor, step: Step) -> Tensor:
        return self.inner.resolvent(x, self.factor * step if self._inner_step is None else self._inner_step)

    def parts(self, x: Tensor) -> Tensor:
        return self.factor * self.inner.parts(x)

    def conjugate_parts(self, v: Tensor) -> Tensor:
        return self.factor * self.inner.conjugate_parts(v / self.factor)

    def __repr__(self) -> str:
        return f"{self.factor:g} * {self.inner!r}"


def implements(penalty: object, method: str) -> bool:
    """Whether ``penalty`` has ``parts``, or ``conjugate_parts``."""
    if isinstance(penalty, _Scaled):
        return implements(penalty.inner, method)
    return isinstance(penalty, Function) and getattr(type(penalty), method) is not getattr(Function, method)


def acts_on_entries(penalty: object) -> bool:
    """Whether ``penalty`` is one of recon's own that treat each entry alone, so that each may have its own step."""
    if isinstance(penalty, _Scaled):
        return acts_on_entries(penalty.inner)
    return type(penalty).__module__.startswith("recon.functions.") and getattr(penalty, "coupled_axes", None) == ()


class Parameter:
    """A number, or a tensor that broadcasts to the function's argument."""

    def __init__(self, value: Any, name: str, *, signed: bool = False) -> None:
        self.name = name
        if isinstance(value, int | float):
            self.value: float | Tensor = float(value)
            low = high = float(value)
        else:
            tensor = _real_tensor(value, name)
            if tensor.numel() == 0:
                raise ValueError(f"{name} is empty")
            low, high = float(tensor.detach().min()), float(tensor.detach().max())
            self.value = low if tensor.ndim == 0 and not tensor.requires_grad else tensor
            self._constant = Constant(tensor)
        if math.isnan(low) or not (signed or math.isfinite(high)):
            raise ValueError(f"{name} has NaN or infinite values")
        if low < 0 and not signed:
            raise ValueError(f"{name} must not be negative, but it is {'' if low == high else 'as low as '}{low:g}")
        self.low, self.high = low, high

    def like(self, x: Tensor) -> float | Tensor:
        if isinstance(self.value, float):
            return self.value
        shape = self.value.shape
        if len(shape) > x.ndim or any(m not in (1, n) for m, n in zip(shape[::-1], x.shape[::-1], strict=False)):
            raise ValueError(f"{self.name} has shape {tuple(shape)}, which does not fit shape {tuple(x.shape)}")
        return self._constant.like(x)

    def for_blocks(self, take: Callable[[Tensor], Tensor], like: Tensor) -> Parameter:
        if isinstance(self.value, float):
            return self
        part = copy.copy(self)  # not made anew, since its checks would wait for the device
        part.value = take(self._constant.like(like))
        part._constant = Constant(part.value)
        return part


def _real_tensor(value: Any, name: str) -> Tensor:
    with contextlib.suppress(TypeError):
        if not (tensor := as_tensor(value)).is_complex():
            return tensor
    raise TypeError(f"{name} must be a real number or an array of them, not {reprlib.repr(value)}")


def indicator(value: Tensor, limit: float | Tensor) -> Tensor:
    """0 where ``value`` is at most ``limit``, up to rounding, and +∞ elsewhere."""
    slack = 64 * torch.finfo(value.dtype).eps * (limit.abs() if isinstance(limit, Tensor) else abs(limit))
    return torch.zeros_like(value).masked_fill_(~(value <= limit + slack), math.inf)
