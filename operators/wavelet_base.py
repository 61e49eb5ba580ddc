"""What the decimated and undecimated wavelet transforms share: a periodic two-band filter bank along each axis."""

import math
from collections.abc import Iterable, Sequence
from numbers import Integral

import numpy as np
import torch
from torch import Tensor

from .base import LinearMap
from .structure import Shape


class WaveletTransform(LinearMap):
    """Several levels of a separable filter bank over the last ``ndim`` axes.

    Along one axis, a filter f of F taps gives c[k] = Σ_j f[j]·x[stride·k + dilation·(F/2 − j)], with x made a
    multiple of the stride long by a zero and then periodic. One level gives 2^ndim bands, in the order of
    PyWavelets' sorted keys: aa, ad, da, dd. A subclass says where they go.
    """

    stride: int

    def __init__(self, name: str = "db4", shape: Sequence[int] | None = None, levels: int = 3, ndim: int = 2) -> None:
        for what, count in (("levels", levels), ("ndim", ndim)):
            if not isinstance(count, Integral) or count < 1:
                raise ValueError(f"{what} must be a positive integer, not {count!r}")
        self.name, self.levels, self.ndim = name, int(levels), int(ndim)
        lengths = shape if isinstance(shape, Sequence) else ()
        if shape is not None and not (len(lengths) >= ndim and all(isinstance(n, Integral) and n > 0 for n in lengths)):
            raise ValueError(f"shape must hold at least {ndim} positive integers, not {shape!r}")
        self.shape = None if shape is None else tuple(int(length) for length in shape)[-self.ndim :]
        taps = _analysis_taps(name)
        self.orthogonal = _is_orthogonal(taps)
        #: The low-pass and the high-pass filter. Keeping every sample would otherwise double the energy.
        self.taps = taps * math.sqrt(self.stride / 2)

    def frame_bound(self, shape: Shape) -> float | None:
        return 1.0 if self.orthogonal else None

    def _size(self, shape: Sequence[int] | None) -> Shape:
        """The spatial part of an input's shape, checked."""
        if shape is None:
            if self.shape is None:
                raise ValueError(f"{self!r} was built without a shape: pass the image's")
            return self.shape
        size = tuple(shape)[-self.ndim :]
        if len(size) < self.ndim or 0 in shape:
            raise ValueError(f"{self!r} needs a non-empty input of at least {self.ndim} axes, not shape {tuple(shape)}")
        if self.shape not in (None, size):
            raise ValueError(f"{self!r} needs a shape that ends in {self.shape}, not {tuple(shape)}")
        return size

    def split(self, x: Tensor, bands: Iterable[Tensor], dilation: int) -> None:
        """Write one level of the transform of x into ``bands``.

        Views of one array must come lazily: autograd refuses a view taken before another was written to.
        """
        parts = [x]
        for axis in range(-self.ndim, 0):
            parts = [half for part in parts for half in self._split_axis(part, axis, dilation)]
        for band, part in zip(bands, parts, strict=True):
            band.copy_(part)

    def merge(self, bands: Sequence[Tensor], size: Shape, dilation: int) -> Tensor:
        """The adjoint of ``split`` for an x of spatial ``size``."""
        for axis in range(-1, -self.ndim - 1, -1):
            pairs = zip(bands[::2], bands[1::2], strict=True)
            bands = [self._merge_axis(pair, axis, size[axis], dilation) for pair in pairs]
        return bands[0]

    # Sums of shifted copies, not convolutions: on CUDA those may round to TF32, which spoils the adjoint.

    def _shifts(self, dilation: int) -> list[tuple[int, int, list[float]]]:
        """For each tap: the phase of x that it reads, how far ahead in that phase, and its value in both filters."""
        half = self.taps.shape[1] // 2
        places = (divmod(dilation * (half - index), self.stride) for index in range(2 * half))
        return [(phase, ahead, pair) for (ahead, phase), pair in zip(places, self.taps.T.tolist(), strict=True)]

    def _split_axis(self, x: Tensor, axis: int, dilation: int) -> list[Tensor]:
        if x.shape[axis] % self.stride:
            x = torch.cat([x, torch.zeros_like(x.narrow(axis, 0, 1))], axis)
        count = x.shape[axis] // self.stride
        phases = [_twice(phase, axis) for phase in x.unflatten(axis, (count, self.stride)).unbind(axis)]
        halves = [x.new_zeros(phases[0].narrow(axis, 0, count).shape) for _ in range(2)]
        for phase, ahead, pair in self._shifts(dilation):
            shifted = phases[phase].narrow(axis, ahead % count, count)
            for half, tap in zip(halves, pair, strict=True):
                if tap:
                    half.add_(shifted, alpha=tap)
        return halves

    def _merge_axis(self, halves: Sequence[Tensor], axis: int, length: int, dilation: int) -> Tensor:
        count = halves[0].shape[axis]
        phases = [halves[0].new_zeros(halves[0].shape) for _ in range(self.stride)]
        halves = [_twice(half, axis) for half in halves]
        for phase, ahead, pair in self._shifts(dilation):
            for half, tap in zip(halves, pair, strict=True):
                if tap:
                    phases[phase].add_(half.narrow(axis, -ahead % count, count), alpha=tap)
        if self.stride == 1:
            return phases[0]
        return torch.stack(phases, axis).flatten(axis - 1, axis).narrow(axis, 0, length)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.name!r})"


def _twice(x: Tensor, axis: int) -> Tensor:
    """Two periods of x, so that every circular shift is a view."""
    return torch.cat([x, x], axis)


def _analysis_taps(name: str) -> np.ndarray:
    import pywt

    if not isinstance(name, str) or name not in pywt.wavelist(kind="discrete"):
        raise ValueError(
            f"unknown wavelet {name!r}: choose one of pywt.wavelist(kind='discrete'), such as haar, db4, sym8, bior2.2"
        )
    return np.array(pywt.Wavelet(name).filter_bank[:2], dtype=np.float64)


def _is_orthogonal(taps: np.ndarray) -> bool:
    """Whether the filters' even shifts are orthonormal. PyWavelets' own flag is set for dmey, which is 0.2 % off."""
    length = taps.shape[1]
    products = (taps[:, lag:] @ taps[:, : length - lag].T - np.eye(2) * (lag == 0) for lag in range(0, length, 2))
    return all(np.abs(product).max() < 1e-9 for product in products)
