"""x ↦ x[..., window]"""

from collections.abc import Sequence

from torch import Tensor

from .base import LinearMap
from .identity import Identity
from .structure import Basis, Form, Shape, trailing


class Crop(LinearMap):
    """x ↦ ``x[..., *window]``. The adjoint pads with zeros.

    Args:
        shape: The lengths of the last axes of x.
        window: A slice for each of those axes. Slices with a step subsample.

    Example:
        >>> import torch
        >>> from recon.operators import Crop
        >>> Crop([5], [slice(0, 5, 2)])(torch.arange(5.0))
        tensor([0., 2., 4.])
    """

    def __init__(self, shape: Sequence[int], window: Sequence[slice]) -> None:
        self.shape = tuple(shape)
        if len(window) != len(self.shape):
            raise ValueError(f"a crop needs one slice for each axis of {self.shape}, but got {len(window)}")
        self._ranges = [range(size)[part] for size, part in zip(self.shape, window, strict=True)]
        if any(len(kept) == 0 or kept.step < 0 for kept in self._ranges):
            raise ValueError(f"the window {tuple(window)} of {self.shape} is empty or runs backwards")
        self.window = tuple(_as_slice(kept) for kept in self._ranges)

    def apply(self, x: Tensor) -> Tensor:
        self._check(x, self.shape)
        return x[trailing(self.window)]

    def adjoint(self, y: Tensor) -> Tensor:
        self._check(y, tuple(len(kept) for kept in self._ranges))
        x = y.new_zeros(y.shape[: y.ndim - len(self.shape)] + self.shape)
        x[trailing(self.window)] = y
        return x

    def _check(self, tensor: Tensor, shape: Shape) -> None:
        if tensor.shape[tensor.ndim - len(shape) :] != shape:
            raise ValueError(f"this crop needs a shape that ends in {shape}, not {tuple(tensor.shape)}")

    def form(self, shape: Shape, padded: Shape, basis: Basis) -> Form[LinearMap] | None:
        return self.select(Identity().form(shape, padded, basis))

    def select(self, form: Form[LinearMap]) -> Form[LinearMap] | None:
        if form.mask is not None:
            return None
        if all(len(kept) == size for kept, size in zip(self._ranges, self.shape, strict=True)):
            return form
        if form.window is None:
            return Form(form.core, self.window)
        count = min(len(form.window), len(self.window))
        nested = (
            _as_slice(range(outer.stop)[outer][inner])
            for outer, inner in zip(form.window[-count:], self.window[-count:], strict=True)
        )
        return Form(form.core, (*form.window[:-count], *self.window[:-count], *nested))


def _as_slice(kept: range) -> slice:
    return slice(kept[0], kept[-1] + 1, kept.step)
