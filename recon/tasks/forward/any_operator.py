"""The forward model of a caller's own operator, of which nothing is known but what applying it shows."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from recon.estimate.indirect import STEPS, drawn, least_squares, reached
from recon.operators import Identity, LinearMap
from recon.operators.pairs import as_complex
from recon.operators.structure import Basis, Form, Shape
from recon.tasks.forward.models import Forward, View


class Folded(LinearMap):
    """A map whose output, of shape ``data``, is laid out on ``ndim`` axes as an image is."""

    def __init__(self, inner: LinearMap, data: Shape, ndim: int) -> None:
        self.inner, self.ndim, self._data, self._folded = inner, inner.ndim, data, folded(data, ndim)

    def apply(self, x: Tensor) -> Tensor:
        return self.inner(x).reshape(*x.shape[:2], *self._folded)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.inner.adjoint(y.reshape(*y.shape[:2], *self._data))

    def output_shape(self, shape: Shape, like: Tensor) -> Shape:
        return (*shape[:2], *self._folded)

    def gram(self, shape: Shape, basis: Basis, like: Tensor) -> Tensor | float | None:
        return self.inner.gram(shape, basis, like)

    def form(self, shape: Shape, padded: Shape, basis: Basis) -> Form[LinearMap] | None:
        like = torch.zeros((), device="cpu")
        return Form(self) if shape == padded and self.gram(shape, basis, like) is not None else None

    def __repr__(self) -> str:
        return repr(self.inner)


def joined(parts: Tensor) -> Tensor:
    """(B, C, ...) complex, from (B, 2C, ...) real."""
    return torch.complex(parts[:, ::2], parts[:, 1::2])


def split(z: Tensor) -> Tensor:
    return torch.stack([z.real, z.imag], 2).flatten(1, 2)


class OnParts(LinearMap):
    """A map of complex scenes of ``size``, with their parts and those of the data in channels.

    ``pairs`` are the data as an image, with their parts on its last axis.
    """

    def __init__(self, inner: LinearMap, size: Shape, pairs: Tensor) -> None:
        self.inner, self.ndim, self._folded = inner, len(size), (*pairs.shape[2:-1], 1)
        self._data = inner.output_shape((1, pairs.shape[1], *size), as_complex(pairs[:0]))[2:]

    def apply(self, x: Tensor) -> Tensor:
        return split(self.inner(joined(x))).reshape(*x.shape[:2], *self._folded)

    def adjoint(self, y: Tensor) -> Tensor:
        return split(self.inner.T(joined(y.reshape(*y.shape[:2], *self._data))))

    def output_shape(self, shape: Shape, like: Tensor) -> Shape:
        return (*shape[:2], *self._folded)

    def __repr__(self) -> str:
        return repr(self.inner)


class Turned(LinearMap):
    """A complex scene, with its parts in channels, times a ``phase`` of modulus one."""

    def __init__(self, phase: Tensor) -> None:
        self._phase = phase

    def apply(self, x: Tensor) -> Tensor:
        return split(joined(x) * self._phase)

    def adjoint(self, y: Tensor) -> Tensor:
        return split(joined(y) * self._phase.conj())


class ViewMeans(LinearMap):
    """Scales each detector's mean over the views by its factor. An offset counts as the data's ``weights`` do."""

    def __init__(self, factors: Tensor, weights: Tensor | None) -> None:
        self._lost, self._weights = 1 - factors, weights
        if weights is not None:
            self._lost = self._lost / weights.square().mean(-2, keepdim=True).clamp_min(1e-30)

    def apply(self, x: Tensor) -> Tensor:
        if self._weights is None:
            return x - self._lost * x.mean(-2, keepdim=True)
        return x - self._weights * self._lost * (self._weights * x).mean(-2, keepdim=True)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.apply(y)


def folded(data: Shape, ndim: int) -> Shape:
    """``data`` with its first axes merged, or with axes of length one in front."""
    return (math.prod(data[: 1 - ndim]), *(1,) * (ndim - 1 - len(data)), *data[1 - ndim :])


@torch.no_grad()
def measured(operator: LinearMap, size: Shape, data: Tensor) -> Forward:
    """Any linear map, measured by probing it."""
    shape = (1, data.shape[1], *size)
    signs = (2.0 * torch.randint(2, shape, generator=torch.Generator().manual_seed(0), device="cpu") - 1).to(data)
    rough, smooth = operator(signs), operator(torch.ones_like(signs))
    if rough.shape[1:] != data.shape[1:]:
        raise ValueError(f"{operator!r} maps shape {shape} to {rough.shape[:]}, but the data has {data[:1].shape[:]}")
    column, gain = (float(image.norm()) / math.sqrt(signs.numel()) for image in (rough, smooth))
    if not (0 < max(gain, column) < math.inf and math.isfinite(gain + column)):
        raise ValueError(f"{operator!r} gives {'only zeros' if gain == column == 0 else 'NaN or infinite values'}")
    gain, missing = max(gain, column), max(0.0, 1 - int(reached(operator, shape, data).sum()) / signs.numel())
    guess = lambda y: least_squares(operator, y, 1)[0]  # noqa: E731
    return Forward([View(operator)], size, None, guess, gain, column / gain, missing, keeps_constants=False)


def with_unit_gain(forward: Forward, like: Tensor, looks: bool) -> Forward:
    """The model of the data divided by the gain. If it ``looks``, its guess takes more steps."""
    operator = forward.views[0].operator
    operator = operator if forward.gain == 1 else operator / forward.gain
    shape = (1, like.shape[1], *forward.size)
    if operator.frame_bound(shape) is not None and operator.output_shape(shape, like) == shape:
        probe = drawn(torch.rand, shape, like)
        operator = Identity() if torch.allclose(operator(probe), probe, rtol=1e-5, atol=0) else operator
    guess = lambda y: least_squares(operator, y, STEPS if looks else 1)[0]  # noqa: E731
    return replace(forward, views=[View(operator)], gain=1.0, guess=guess)
