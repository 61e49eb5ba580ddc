"""One level of a wavelet transform in one pass: filter down the columns into a row buffer, then along that row.

The sums are those of ``operators.wavelet_base``. A band is a strided view of the packed coefficients, and numba
vectorises only contiguous arrays, so each band comes as the flat span of memory that it lies in, with its strides.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numba import prange, uint64
from torch import Tensor

from operators import LinearMap, UndecimatedWavelet, Wavelet
from operators.structure import Shape
from operators.wavelet_base import WaveletTransform
from recon.kernels.launch import launch, parallel, serial

Array = np.ndarray
_Filters = tuple[Array, int, int]  # taps, stride, dilation

_PASS = np.array([[0.0, 1.0]])  # a bank of one filter, which leaves its axis as it is


@serial
def _add_pair(out: Array, at: int, count: int, x: Array, i: int, a: float, y: Array, j: int, b: float) -> None:
    # Unsigned indices spare the test for a negative one, which would stop the loop from vectorising.
    for n in range(uint64(count)):
        out[uint64(at) + n] += a * x[uint64(i) + n] + b * y[uint64(j) + n]


@serial
def _clear(out: Array, at: int, count: int) -> None:
    for n in range(uint64(count)):
        out[uint64(at) + n] = 0


@serial
def _repeat(out: Array, at: int, count: int) -> None:
    """Write a second period after the first, so that every circular shift is contiguous."""
    for n in range(uint64(count)):
        out[uint64(at + count) + n] = out[uint64(at) + n]


@serial
def _split(
    first: int, last: int, x: Array, shape: Any, bands: Any, strides: Array, down: _Filters, along: _Filters
) -> None:
    (depth, height, width), (taps, stride, dilation), (row_taps, row_stride, row_dilation) = shape, down, along
    rows, count = -(-height // stride), -(-width // row_stride)
    half, row_half = taps.shape[1] // 2, row_taps.shape[1] // 2
    places = np.empty(2 * row_half, np.int64)
    for tap in range(2 * row_half):
        ahead, phase = divmod(row_dilation * (row_half - tap), row_stride)
        places[tap] = 2 * count * phase + ahead % count
    phases = np.empty(4 * count, x.dtype)
    line = phases if row_stride == 1 else np.empty(2 * count, x.dtype)
    zero = x.dtype.type(0)
    for item in range(first, last):
        plane, row = divmod(item, rows)
        for upper in range(len(taps)):
            _clear(line, 0, count * row_stride)
            for tap in range(0, 2 * half, 2):
                i = (stride * row + dilation * (half - tap)) % (stride * rows)
                j = (i - dilation) % (stride * rows)
                a = taps[upper, tap] if i < height else zero  # the zero that extends an odd length
                b = taps[upper, tap + 1] if j < height else zero
                i, j = plane * height + min(i, height - 1), plane * height + min(j, height - 1)
                _add_pair(line, 0, width, x, i * width, a, x, j * width, b)
            if row_stride == 2:
                for n in range(uint64(count)):
                    phases[n] = line[uint64(2) * n]
                    phases[uint64(2 * count) + n] = line[uint64(2) * n + uint64(1)]
                _repeat(phases, 2 * count, count)
            _repeat(phases, 0, count)
            for lower in range(len(row_taps)):
                band = upper * len(row_taps) + lower
                out = bands[band]
                at = plane // depth * strides[band, 0] + plane % depth * strides[band, 1] + row * strides[band, 2]
                _clear(out, at, count)
                for tap in range(0, 2 * row_half, 2):
                    a, b = row_taps[lower, tap], row_taps[lower, tap + 1]
                    _add_pair(out, at, count, phases, places[tap], a, phases, places[tap + 1], b)


@serial
def _merge(
    first: int, last: int, x: Array, shape: Any, bands: Any, strides: Array, down: _Filters, along: _Filters
) -> None:
    (depth, height, width), (taps, stride, dilation), (row_taps, row_stride, row_dilation) = shape, down, along
    rows, count = -(-height // stride), -(-width // row_stride)
    half, row_half = taps.shape[1] // 2, row_taps.shape[1] // 2
    places = np.empty(2 * row_half, np.int64)
    for tap in range(2 * row_half):
        places[tap] = -(row_dilation * (row_half - tap) // row_stride) % count
    line, phases = np.empty(2 * count, x.dtype), np.empty(2 * count, x.dtype)
    out = x if row_stride == 1 else phases
    for item in range(first, last):
        plane, row = divmod(item, height)
        start = item * width if row_stride == 1 else 0
        _clear(out, start, count * row_stride)
        for lower in range(len(row_taps)):
            low, high = lower, (len(taps) - 1) * len(row_taps) + lower
            lows, highs = bands[low], bands[high]
            i = plane // depth * strides[low, 0] + plane % depth * strides[low, 1]
            j = plane // depth * strides[high, 0] + plane % depth * strides[high, 1]
            _clear(line, 0, count)
            for tap in range((row + half) % stride, 2 * half, stride):
                k = (row - dilation * (half - tap)) // stride % rows
                a, b = taps[0, tap], taps[1, tap] if len(taps) == 2 else x.dtype.type(0)
                _add_pair(line, 0, count, lows, i + k * strides[low, 2], a, highs, j + k * strides[high, 2], b)
            _repeat(line, 0, count)
            for phase in range(row_stride):
                for tap in range((phase + row_half) % row_stride, 2 * row_half, 2 * row_stride):
                    other = min(tap + row_stride, 2 * row_half - 1)
                    a = row_taps[lower, tap]
                    b = row_taps[lower, other] if other == tap + row_stride else x.dtype.type(0)
                    _add_pair(out, start + phase * count, count, line, places[tap], a, line, places[other], b)
        if row_stride == 2:
            at = uint64(item * width)
            for n in range(uint64(width // 2)):
                x[at + uint64(2) * n] = phases[n]
                x[at + uint64(2) * n + uint64(1)] = phases[uint64(count) + n]
            if width % 2:
                x[(item + 1) * width - 1] = phases[count - 1]


@parallel
def _split_many(
    shares: int, count: int, x: Array, shape: Any, bands: Any, strides: Array, down: _Filters, along: _Filters
) -> None:
    for share in prange(shares):
        _split(share * count // shares, (share + 1) * count // shares, x, shape, bands, strides, down, along)


@parallel
def _merge_many(
    shares: int, count: int, x: Array, shape: Any, bands: Any, strides: Array, down: _Filters, along: _Filters
) -> None:
    for share in prange(shares):
        _merge(share * count // shares, (share + 1) * count // shares, x, shape, bands, strides, down, along)


def _run(forward: bool, x: Tensor, bands: Sequence[Tensor], down: _Filters, along: _Filters) -> None:
    """Filter the planes of a contiguous x of shape (batch, depth, height, width) into ``bands``, or back."""
    spans = []
    for band in bands:
        span = 1 + sum((length - 1) * step for length, step in zip(band.shape, band.stride(), strict=True))
        spans.append(band.as_strided((span,), (1,)).numpy())
    strides = np.array([band.stride()[:3] for band in bands], dtype=np.int64)
    one, many = (_split, _split_many) if forward else (_merge, _merge_many)
    rows = math.prod((bands[0] if forward else x).shape[:3])
    four = tuple(spans * (4 // len(spans)))  # always as many, so that there is one signature to compile
    launch(one, many, rows, x.numel(), x.view(-1).numpy(), tuple(x.shape[1:]), four, strides, down, along)


def _suits(tensor: Tensor) -> bool:
    plain = tensor.device.type == "cpu" and not tensor.requires_grad
    return plain and tensor.dtype in (torch.float32, torch.float64)


class _Fused(WaveletTransform):
    """Swaps a transform's filter bank for the kernels, on the tensors that they can take."""

    def split(self, x: Tensor, bands: Sequence[Tensor], dilation: int) -> None:
        if not _suits(x):
            return super().split(x, bands, dilation)
        self._level(True, x.contiguous(), bands, dilation)

    def merge(self, bands: Sequence[Tensor], size: Shape, dilation: int) -> Tensor:
        if not all(map(_suits, bands)):
            return super().merge(bands, size, dilation)
        x = bands[0].new_empty(bands[0].shape[: -self.ndim] + size)
        self._level(False, x, [band if band.stride(-1) == 1 else band.contiguous() for band in bands], dilation)
        return x

    def _level(self, forward: bool, x: Tensor, bands: Sequence[Tensor], dilation: int) -> None:
        dtype = np.float32 if x.dtype == torch.float32 else np.float64
        bank, skip = (self.taps.astype(dtype), self.stride, dilation), (_PASS.astype(dtype), 1, 1)
        # The bands that `apply` hands out are windows of a contiguous array, so reshaping them makes no copy.
        x, *bands = (t.reshape(-1, *(1,) * (3 - self.ndim), *t.shape[-self.ndim :]) for t in (x, *bands))
        if self.ndim < 3:
            return _run(forward, x, bands, bank if self.ndim == 2 else skip, bank)
        # Along the depth, each plane is one long row.
        halves = [x.new_empty(bands[0].shape[:2] + x.shape[2:]) for _ in range(2)]
        volume, *slabs = (tensor.flatten(2).unsqueeze(1) for tensor in (x, *halves))
        passes = [(volume, slabs, bank, skip), (halves[0], bands[:4], bank, bank), (halves[1], bands[4:], bank, bank)]
        for arguments in passes if forward else reversed(passes):
            _run(forward, *arguments)


class FusedWavelet(_Fused, Wavelet):
    """``Wavelet`` on the kernels."""


class FusedUndecimatedWavelet(_Fused, UndecimatedWavelet):
    """``UndecimatedWavelet`` on the kernels."""


_FUSED: dict[type, type[_Fused]] = {Wavelet: FusedWavelet, UndecimatedWavelet: FusedUndecimatedWavelet}


def accelerate(operator: LinearMap) -> LinearMap | None:
    """The same map on the kernels, or None if it is not a wavelet transform in one to three dimensions.

    The result takes the plain torch path for tensors that are not on the CPU, need gradients or have half precision.
    """
    if isinstance(operator, _Fused):
        return operator
    kind = _FUSED.get(type(operator))  # not a subclass, which may have changed the map
    if kind is None or operator.ndim > 3:
        return None
    fused = kind.__new__(kind)
    vars(fused).update(vars(operator))
    return fused
