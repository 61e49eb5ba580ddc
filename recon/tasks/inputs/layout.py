"""Between the caller's arrays and the (batch, channel, *space) tensors that the models use."""

import math
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from recon.tasks.inputs.devices import choose_device

_ORDER = "BCZYX"


def _from_numpy(value: Any, what: str) -> Tensor:
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(f"{what} has masked values: fill them, or pass its data, and mask=~y.mask")
    array = np.asarray(value)
    if array.dtype.kind not in "buif" or array.dtype.itemsize > 8:
        kind = array.dtype if isinstance(value, np.ndarray) else type(value).__name__
        raise TypeError(f"{what} must be an array or tensor of real numbers, not {kind}")
    return torch.from_numpy(np.require(array, array.dtype.newbyteorder("="), ["C", "W", "A"]))


def _as_float(tensor: Tensor, what: str) -> Tensor:
    """Floats keep their scale; integers are divided by their type's largest value, as in scikit-image."""
    if tensor.is_complex():
        raise TypeError(f"{what} must be real, not {tensor.dtype}")
    if tensor.is_floating_point():
        return tensor
    if tensor.dtype == torch.bool:
        return tensor.float()
    largest = torch.iinfo(tensor.dtype).max
    if tensor.element_size() <= 2:
        return tensor.float().div_(largest).clamp_min_(-1)
    scaled = tensor.double().div_(float(largest)).clamp_min_(-1)
    if scaled.numel() and 0 < scaled.abs().max() < 1e-4:
        message = f"{what} has type {tensor.dtype}, so it was divided by {largest}; pass floats to keep its scale"
        warnings.warn(message, stacklevel=5)
    return scaled


def _default_axes(shape: tuple[int, ...], is_tensor: bool) -> str:
    if len(shape) == 2:
        return "YX"
    if is_tensor and len(shape) in (3, 4):
        return "BCYX"[-len(shape) :]
    if len(shape) == 3 and shape[-1] == 3:
        return "YXC"
    if len(shape) < 2:
        raise ValueError(f"an image has at least two axes, but this one has shape {shape}")
    known = "a tensor is (H, W), (C, H, W) or (B, C, H, W)" if is_tensor else "an array is (H, W) or (H, W, 3)"
    raise ValueError(f"cannot tell the axes of shape {shape}: {known}; name others, as in axes='ZYX', 'BYX' or 'YXC'")


def _check_axes(axes: Any, shape: tuple[int, ...]) -> str:
    if not isinstance(axes, str):
        raise TypeError(f"axes is a string such as 'ZYX', not {type(axes).__name__}")
    axes = axes.upper()
    if set(axes) - set(_ORDER) or not {"Y", "X"} <= set(axes) or any(axes.count(letter) > 1 for letter in "CZYX"):
        raise ValueError(
            f"cannot use axes={axes!r}: it needs Y and X, and may have one Z, one C (channels restored together) "
            "and any number of B (independent images)"
        )
    if len(axes) != len(shape):
        raise ValueError(f"axes={axes!r} names {len(axes)} axes, but the image has shape {shape}")
    return axes


class Layout:
    """The kind, type, device and axes of an input. ``images`` is that input, which must never be written to."""

    def __init__(self, y: Any, axes: str | None, device: Any = None) -> None:
        self.is_tensor = isinstance(y, Tensor)
        tensor = _as_float(y.detach() if self.is_tensor else _from_numpy(y, "the image"), "the image")
        self.shape = tuple(tensor.shape)
        if tensor.numel() == 0:
            raise ValueError(f"the image is empty: its shape is {self.shape}")
        self.axes = _default_axes(self.shape, self.is_tensor) if axes is None else _check_axes(axes, self.shape)
        self.ndim = 3 if "Z" in self.axes else 2
        self.batched = "B" in self.axes
        self._order = sorted(range(tensor.ndim), key=lambda axis: _ORDER.index(self.axes[axis]))
        self._leading = tuple(self.shape[axis] for axis in self._order[: -self.ndim])
        self._dtype, self._home = tensor.dtype, tensor.device
        working = torch.float64 if tensor.dtype == torch.float64 else torch.float32
        self.images = self._arrange(tensor).to(choose_device(device, tensor.device), working)
        self.size, self.given = tuple(self.images.shape[2:]), y

    def tracked(self, value: Any, frame: Tensor) -> Tensor:
        """``frame``, which was made of the caller's ``value``, but not cut off from autograd."""
        return self._arrange(value).to(frame) if isinstance(value, Tensor) and value.requires_grad else frame

    def _arrange(self, tensor: Tensor) -> Tensor:
        tensor = tensor.permute(self._order)
        return tensor.reshape(math.prod(self._leading[: self.axes.count("B")]), -1, *tensor.shape[-self.ndim :])

    def companion(self, value: Any, what: str, size: tuple[int, ...] | None = None) -> Tensor:
        """Another image with the input's axes, and its spatial size unless ``size`` is given."""
        tensor = _as_float(value.detach() if isinstance(value, Tensor) else _from_numpy(value, what), what)
        lengths = dict(zip("ZYX"[-self.ndim :], size or self.size, strict=True))
        shape = tuple(lengths.get(letter, length) for letter, length in zip(self.axes, self.shape, strict=True))
        if tensor.shape != shape:
            raise ValueError(f"{what} has shape {tuple(tensor.shape)}, where shape {shape} is needed")
        return self._arrange(tensor).to(self.images)

    def mask(self, value: Any) -> Tensor:
        """A mask of the input's shape, or of that shape without channels or batches, as booleans like ``images``."""
        tensor = value.detach() if isinstance(value, Tensor) else _from_numpy(value, "the mask")
        if (tensor != tensor).any():
            raise ValueError("the mask has NaN values")
        tensor = tensor != 0
        for shared in ("", "BC", "C"):
            own = [length for letter, length in zip(self.axes, self.shape, strict=True) if letter not in shared]
            full = [1 if letter in shared else length for letter, length in zip(self.axes, self.shape, strict=True)]
            if list(tensor.shape) in (own, full):
                arranged = self._arrange(tensor.reshape(full).expand(self.shape)).to(self.images.device)
                # With its channels last in memory, it would hand that order on to tensors that kernels read flat.
                return arranged if shared else arranged.contiguous()
        raise ValueError(f"the mask has shape {tuple(tensor.shape)}, but the image has shape {self.shape}")

    def export(self, images: Tensor, dtype: torch.dtype | None = None) -> Any:
        """``images`` with the input's kind, float type (or ``dtype``), device and order of axes."""
        back = [self._order.index(axis) for axis in range(len(self._order))]
        tensor = (
            images.reshape(self._leading + images.shape[2:])
            .permute(back)
            .to(self._home, dtype or self._dtype)
            .contiguous()
        )
        return tensor if self.is_tensor else tensor.numpy()

    def report(self, values: np.ndarray) -> Any:
        """Numbers with one row for each image: as they are for a batch, otherwise a float or a tuple of floats."""
        if self.batched:
            return values
        return float(values[0]) if values.ndim == 1 else tuple(values[0].tolist())
