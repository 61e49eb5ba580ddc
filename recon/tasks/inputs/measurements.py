"""The data of ``restore``, of any shape and perhaps complex, laid out as images are."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from recon.operators import FourierSampling, LinearMap
from recon.operators.constants import as_tensor
from recon.operators.pairs import as_pairs, forth
from recon.operators.structure import Shape
from recon.tasks.forward.any_operator import Folded, OnParts, folded, joined, split
from recon.tasks.inputs.layout import Layout
from recon.tasks.inputs.options import Options


class Measurements(NamedTuple):
    """``operator`` maps real scenes (B, C, *size) to ``layout.images``. Complex values take two channels each."""

    layout: Layout
    operator: LinearMap
    #: For each value, the inverse of its noise's standard deviation or else 1, and 0 where it does not count.
    weights: Tensor | None


class Through(Layout):
    """``outer``, for a model with other ``images``, whose scenes ``leave`` and ``enter`` by these functions."""

    def __init__(
        self, outer: Layout, images: Tensor, leave: Callable[[Tensor], Tensor], enter: Callable[[Tensor], Tensor]
    ) -> None:
        vars(self).update(vars(outer), images=images, size=tuple(images.shape[2:]))
        self._outer, self._leave, self._enter = outer, leave, enter

    def export(self, images: Tensor, dtype: torch.dtype | None = None) -> Any:
        scenes = self._leave(images)
        return self._outer.export(scenes, scenes.dtype if scenes.is_complex() else dtype)

    def companion(self, value: Any, what: str, size: tuple[int, ...] | None = None) -> Tensor:
        return self._enter(self._outer.companion(value, what, size))

    def tracked(self, value: Any, frame: Tensor) -> Tensor:
        return self._outer.tracked(value, frame)


class _Complex(Through):
    def __init__(self, outer: Layout) -> None:
        super().__init__(outer, _in_channels(outer.images), joined, split)

    def companion(self, value: Any, what: str, size: tuple[int, ...] | None = None) -> Tensor:
        parts = as_pairs(as_tensor(value)).unbind(-1)
        return split(torch.complex(*(self._outer.companion(part, what, size) for part in parts)))

    def tracked(self, value: Any, frame: Tensor) -> Tensor:
        return _in_channels(self._outer.tracked(value, self._outer.images))


def _in_channels(pairs: Tensor) -> Tensor:
    return pairs.movedim(-1, 2).flatten(1, 2)[..., None].contiguous()


def measurements(y: Any, operator: LinearMap, size: Shape, options: Options) -> Measurements:
    y = y if isinstance(y, Tensor | np.ndarray) else np.asarray(y)
    weights, is_complex = _weights(y.shape, options), y.is_complex() if isinstance(y, Tensor) else np.iscomplexobj(y)
    if is_complex and isinstance(operator, FourierSampling) and y.shape[-operator.ndim :] == operator.shape:
        y, weights = (None if part is None else _sampled(part, operator.mask) for part in (y, weights))
    if is_complex or options.complex and y.shape[-1:] != (2,):
        y = as_pairs(y) if isinstance(y, Tensor) else np.stack([y.real, y.imag], -1)
        weights = None if weights is None else weights[..., None].expand(y.shape)
    layout, folding = _laid_out(y, _FromReal(operator) if options.complex else operator, size, options)
    weights = None if weights is None else layout.companion(weights.reshape(layout.shape), "the mask")
    if not options.complex:
        return Measurements(layout, folding, weights)
    parts = OnParts(operator, size, layout.images)
    return Measurements(_Complex(layout), parts, None if weights is None else _in_channels(weights))


class _FromReal(LinearMap):
    """It tells the shape of a map's complex data, as pairs."""

    def __init__(self, inner: LinearMap) -> None:
        self.inner = inner

    def apply(self, x: Tensor) -> Tensor:
        return forth(self.inner, x)

    def __repr__(self) -> str:
        return repr(self.inner)


def _sampled(kspace: Any, mask: Tensor) -> Any:
    return kspace[..., mask.to(kspace.device) if isinstance(kspace, Tensor) else mask.numpy()]


def _weights(shape: Any, options: Options) -> Tensor | None:
    if options.mask is None and options.variance is None:
        return None
    mask = _broadcast(True if options.mask is None else options.mask, "the mask", shape)
    if mask.isnan().any():
        raise ValueError("the mask has NaN values")
    variance = _broadcast(1.0 if options.variance is None else options.variance, "the variance", shape)
    if not (variance[mask != 0] > 0).all():
        raise ValueError("the variance must be positive wherever the mask is true; infinity leaves a value out")
    return variance.rsqrt().where(mask != 0, 0)


def _broadcast(value: Any, what: str, shape: Any) -> Tensor:
    """One that lacks only the data's last axis, of colours or of parts, holds for all of that."""
    tensor = as_tensor(value).detach().cpu()
    if tensor.is_complex():
        raise TypeError(f"{what} must be real, not {tensor.dtype}")
    try:
        return (tensor[..., None] if tensor.shape == shape[:-1] and shape[-1] <= 3 else tensor).double().expand(shape)
    except RuntimeError:
        raise ValueError(f"{what} has shape {tuple(tensor.shape)}, but the data have shape {tuple(shape)}") from None


def _laid_out(y: Any, operator: LinearMap, size: Shape, options: Options) -> tuple[Layout, LinearMap]:
    """The data with as many spatial axes as the scene has, and the operator that gives them so."""
    axes, ndim = options.axes, len(size)
    if axes is not None and 2 + ("Z" in axes.upper()) != ndim:
        raise ValueError(f"shape is the scene's spatial size, and {size} does not go with axes={axes!r}")
    try:
        layout = Layout(y, axes, options.device)
    except ValueError:  # the data need not look like an image
        layout = None
    like = Layout(y.reshape(-1)[:1].reshape(1, 1), None, options.device).images if layout is None else layout.images
    data = _data_shape(operator, size, like, tuple(y.shape[1::-1]) if y.ndim > ndim + 1 else ())
    if layout is not None and layout.size == data and layout.ndim == ndim:
        return layout, operator
    others = y.ndim - len(data)
    letters = "ZYX"[-ndim:]
    if axes is not None:
        first = axes.upper().find(letters)
    else:  # as for images: a tensor has its channels in front, and an array its colours last
        first, axes = (others, "BC"[2 - others :] + letters) if isinstance(y, Tensor) else (0, letters + "C" * others)
    fits = 0 <= first <= others == len(axes) - ndim and tuple(y.shape[first : first + len(data)]) == data
    if not fits or (options.axes is None and others and not isinstance(y, Tensor) and y.shape[len(data) :] != (3,)):
        raise ValueError(
            f"{operator!r} maps a scene of shape {size} to data of shape {data}, but y has shape {tuple(y.shape)}; "
            f"name any other axes, as in axes='B{letters}'"
        )
    y = y.reshape(*y.shape[:first], *folded(data, ndim), *y.shape[first + len(data) :])
    return Layout(y, axes, options.device), operator if len(data) == ndim else Folded(operator, data, ndim)


@torch.no_grad()
def _data_shape(operator: LinearMap, size: Shape, like: Tensor, lengths: Shape) -> Shape:
    """An operator may need the data's number of channels. If they look like no image, it is one of ``lengths``."""
    failure: Exception | None = None
    for channels in dict.fromkeys((like.shape[1], 1, *lengths)):
        try:
            found = operator.output_shape((1, channels, *size), like)
        except (ValueError, RuntimeError) as error:
            failure = error if channels == 1 else failure
        else:
            if found[:2] == (1, channels) and len(found) > 2:
                return found[2:]
    if isinstance(failure, RuntimeError):
        cure = "if it takes the parts of a complex scene as two channels, as deepinv's do, leave out complex=True"
        message = f"{operator!r} fails on a scene of shape {(1, 1, *size)} ({failure})"
        raise ValueError(f"{message}; {cure}" if isinstance(operator, _FromReal) else message) from failure
    raise failure or ValueError(
        f"{operator!r} must keep the batch and channel axes of a scene of shape {(1, 1, *size)}"
    )
