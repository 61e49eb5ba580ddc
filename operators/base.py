"""The linear-map interface and its algebra."""

from __future__ import annotations

import math
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from .pairs import by_parts
from .structure import Basis, Form, Shape, probe_gram


class LinearMap:
    """A linear map on tensors with an exact adjoint: ⟨L x, y⟩ = ⟨x, L* y⟩.

    ``op(x)`` applies it and ``op.adjoint(y)`` its adjoint. Maps combine with ``@``, ``+``, ``-``, ``*`` and ``.T``.

    A subclass writes ``apply`` and ``adjoint``. The other members are optional, and tell the solver what it may
    exploit. Set ``shift_invariant`` and ``ndim`` for a periodic convolution, or return c from ``frame_bound`` if
    L*L = c·Id. Write ``select_rows`` if some rows of the output cost less than all.

    Example:
        >>> from recon.operators import LinearMap, adjoint_error
        >>> class Shift(LinearMap):
        ...     def apply(self, x):
        ...         return x.roll(1, -1)
        ...     def adjoint(self, y):
        ...         return y.roll(-1, -1)
        >>> adjoint_error(Shift(), (8,)) < 1e-12
        True
    """

    #: How many trailing axes of the input the map treats as space; 0 if it has no such notion.
    ndim: int = 0
    #: Whether the map is a periodic convolution over those axes, the same for every batch item and channel.
    shift_invariant: bool = False
    #: Whether ``apply`` and ``adjoint`` take complex tensors. If not, ``op(z)`` and ``op.T(z)`` map each part of one.
    takes_complex: bool = False

    __array_ufunc__ = None  # so that `numpy.float64(2) * op` reaches __rmul__

    def apply(self, x: Tensor) -> Tensor:
        raise NotImplementedError

    def adjoint(self, y: Tensor) -> Tensor:
        raise NotImplementedError

    def __call__(self, x: Tensor) -> Tensor:
        if not isinstance(x, Tensor) or not (x.is_floating_point() or x.is_complex()):
            kind = x.dtype if isinstance(x, Tensor) else type(x).__name__
            raise TypeError(f"{self!r} acts on floating-point tensors, not {kind}")
        if x.ndim < self.ndim:
            raise ValueError(f"{self!r} needs at least {self.ndim} axes, but the input has shape {tuple(x.shape)}")
        return self.apply(x) if self.takes_complex or not x.is_complex() else by_parts(self.apply, x)

    def output_shape(self, shape: Shape, like: Tensor) -> Shape:
        """The shape of the result for an input of ``shape``, or the error that such an input would raise."""
        return tuple(self(like.new_zeros(shape)).shape)

    def frame_bound(self, shape: Shape) -> float | None:
        """The number c with L*L = c·Id on inputs of this shape, if there is one."""
        return None

    def gram(self, shape: Shape, basis: Basis, like: Tensor) -> Tensor | float | None:
        """The eigenvalues of L*L in ``basis``, or None if it does not diagonalise L*L.

        They broadcast against the ``rfftn`` or the DCT-II of the input, with the dtype and device of ``like``.
        """
        bound = self.frame_bound(shape)
        if bound is None and self.shift_invariant and basis == "fourier":
            return probe_gram(lambda x: self.adjoint(self(x)), shape[len(shape) - self.ndim :], like)
        return bound

    def gram_envelope(self, shape: Shape, basis: Basis, like: Tensor) -> Tensor | None:
        """Where ``basis`` does not diagonalise L*L: a spectrum, laid out as ``gram``'s, that roughly bounds it."""
        return None

    def form(self, shape: Shape, padded: Shape, basis: Basis) -> Form[LinearMap] | None:
        """This map as a selection from a core whose Gram ``basis`` diagonalises, on inputs grown to ``padded``."""
        diagonal = (self.shift_invariant and basis == "fourier") or self.frame_bound(shape) is not None
        return Form(self) if diagonal and shape == padded else None

    def select(self, form: Form[LinearMap]) -> Form[LinearMap] | None:
        """``form`` followed by this map, if all that this map does is keep some entries."""
        return None

    def select_rows(self, axis: int, index: Tensor, like: Tensor) -> LinearMap | None:
        """x ↦ ``self(x).index_select(axis, index)``, if that can be had for less than the whole.

        ``axis`` is negative. The map is for tensors with the dtype and device of ``like``, where ``index`` is too.
        """
        return None

    def squared_entries(self) -> LinearMap | None:
        """A map whose matrix has roughly the squares of this one's entries, if those are at hand."""
        return None

    @property
    def T(self) -> LinearMap:
        """The adjoint as a map of its own."""
        return _Adjoint(self)

    def __matmul__(self, other: Any) -> Any:
        if isinstance(other, LinearMap):
            return _Composition(self, other)
        return self(other) if isinstance(other, Tensor) else NotImplemented

    def __add__(self, other: LinearMap) -> LinearMap:
        return _Sum(self, other) if isinstance(other, LinearMap) else NotImplemented

    def __sub__(self, other: LinearMap) -> LinearMap:
        return self + -other if isinstance(other, LinearMap) else NotImplemented

    def __mul__(self, factor: float) -> LinearMap:
        return _Scaled(self, float(factor)) if isinstance(factor, Real) else NotImplemented

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> LinearMap:
        return self * (1 / divisor)

    def __neg__(self) -> LinearMap:
        return self * -1.0

    def __repr__(self) -> str:
        return type(self).__name__


def _back(operator: LinearMap, y: Tensor) -> Tensor:
    return operator.adjoint(y) if operator.takes_complex or not y.is_complex() else by_parts(operator.adjoint, y)


class _Adjoint(LinearMap):
    takes_complex = True

    def __init__(self, inner: LinearMap) -> None:
        self.inner = inner

    def apply(self, x: Tensor) -> Tensor:
        return _back(self.inner, x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.inner(y)

    def squared_entries(self) -> LinearMap | None:
        inner = self.inner.squared_entries()
        return inner and inner.T

    @property
    def T(self) -> LinearMap:
        return self.inner

    def __repr__(self) -> str:
        return f"{self.inner!r}.T"


class _Scaled(LinearMap):
    takes_complex = True

    def __init__(self, inner: LinearMap, factor: float) -> None:
        if not math.isfinite(factor):
            raise ValueError(f"cannot scale {inner!r} by {factor}")
        self.inner, self.factor = inner, factor
        self.ndim, self.shift_invariant = inner.ndim, inner.shift_invariant

    def apply(self, x: Tensor) -> Tensor:
        return self.factor * self.inner(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.factor * _back(self.inner, y)

    def frame_bound(self, shape: Shape) -> float | None:
        bound = self.inner.frame_bound(shape)
        return None if bound is None else self.factor**2 * bound

    def gram(self, shape: Shape, basis: Basis, like: Tensor) -> Tensor | float | None:
        gram = self.inner.gram(shape, basis, like)
        return None if gram is None else self.factor**2 * gram

    def form(self, shape: Shape, padded: Shape, basis: Basis) -> Form[LinearMap] | None:
        form = self.inner.form(shape, padded, basis)
        return None if form is None else Form(self.factor * form.core, form.window, form.mask)

    def select_rows(self, axis: int, index: Tensor, like: Tensor) -> LinearMap | None:
        inner = self.inner.select_rows(axis, index, like)
        return inner and self.factor * inner

    def squared_entries(self) -> LinearMap | None:
        inner = self.inner.squared_entries()
        return inner and self.factor**2 * inner

    def __repr__(self) -> str:
        return f"{self.factor:g} * {self.inner!r}"


def _common_space(first: LinearMap, second: LinearMap) -> tuple[int, bool]:
    """``ndim`` and ``shift_invariant`` of a map built from two others."""
    agree = len({first.ndim, second.ndim} - {0}) <= 1
    return max(first.ndim, second.ndim), agree and first.shift_invariant and second.shift_invariant


class _Sum(LinearMap):
    takes_complex = True

    def __init__(self, first: LinearMap, second: LinearMap) -> None:
        self.first, self.second = first, second
        self.ndim, self.shift_invariant = _common_space(first, second)

    def apply(self, x: Tensor) -> Tensor:
        first, second = self.first(x), self.second(x)
        if first.shape != second.shape:
            raise ValueError(f"cannot add {self!r}: the outputs have shapes {first.shape[:]} and {second.shape[:]}")
        return first + second

    def adjoint(self, y: Tensor) -> Tensor:
        return _back(self.first, y) + _back(self.second, y)

    def select_rows(self, axis: int, index: Tensor, like: Tensor) -> LinearMap | None:
        first, second = (part.select_rows(axis, index, like) for part in (self.first, self.second))
        return first and second and first + second

    def squared_entries(self) -> LinearMap | None:
        first, second = self.first.squared_entries(), self.second.squared_entries()
        return first and second and first + second

    def __repr__(self) -> str:
        return f"({self.first!r} + {self.second!r})"


class _Composition(LinearMap):
    takes_complex = True

    def __init__(self, outer: LinearMap, inner: LinearMap) -> None:
        self.outer, self.inner = outer, inner
        self.ndim, self.shift_invariant = _common_space(outer, inner)
        if self.shift_invariant and inner.ndim and outer.ndim:
            # An inner map that appends an axis, as Gradient does, shifts the axes that the outer one takes for space.
            self.shift_invariant = _keeps_axes(inner)

    def apply(self, x: Tensor) -> Tensor:
        return self.outer(self.inner(x))

    def output_shape(self, shape: Shape, like: Tensor) -> Shape:
        return self.outer.output_shape(self.inner.output_shape(shape, like), like)

    def adjoint(self, y: Tensor) -> Tensor:
        return _back(self.inner, _back(self.outer, y))

    def form(self, shape: Shape, padded: Shape, basis: Basis) -> Form[LinearMap] | None:
        inner = self.inner.form(shape, padded, basis)
        selected = None if inner is None else self.outer.select(inner)
        return selected or super().form(shape, padded, basis)

    def select(self, form: Form[LinearMap]) -> Form[LinearMap] | None:
        inner = self.inner.select(form)
        return None if inner is None else self.outer.select(inner)

    def select_rows(self, axis: int, index: Tensor, like: Tensor) -> LinearMap | None:
        outer = self.outer.select_rows(axis, index, like)
        return outer and outer @ self.inner

    def squared_entries(self) -> LinearMap | None:
        outer, inner = self.outer.squared_entries(), self.inner.squared_entries()
        return outer and inner and outer @ inner

    def __repr__(self) -> str:
        return f"{self.outer!r} @ {self.inner!r}"


def _keeps_axes(operator: LinearMap) -> bool:
    probe = torch.zeros((2,) * operator.ndim, device="cpu")
    try:
        return operator(probe).shape == probe.shape
    except (ValueError, RuntimeError):  # it takes more axes than its spatial ones, so it does not keep them
        return False
