"""One level of a wavelet transform in one pass: filter down the columns into a row buffer, then along that row.

The sums are those of ``operators.wavelet_base``. A band is a strided view of the packed coefficients, and numba
vectorises only contiguous arrays, so each band comes as the flat span of memory that it lies in, with its strides.
"""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from numba import boolean, int64, uint64
from torch import Tensor

from recon.kernels.buffers import span
from recon.kernels.compilation import Kernels
from recon.kernels.lanes import WIDTH, load, load_some, splat, store, store_some
from recon.kernels.launch import inner, kernel
from recon.operators import LinearMap, UndecimatedWavelet, Wavelet
from recon.operators.structure import Shape
from recon.operators.wavelet import details
from recon.operators.wavelet_base import WaveletTransform

Array = np.ndarray
_Filters = tuple[Array, int, int]  # taps, stride, dilation

_PASS = np.array([[0.0, 1.0]])  # a bank of one filter, which leaves its axis as it is
_PLAIN_SECONDS, _PLAIN_OVERHEAD = 1e-8, 2e-4  # for each value and each call, as `compilation` reckons them


@inner
def _combine(out: Array, at: int, count: int, x: Array, places: Array, taps: Array, terms: int, add: bool) -> None:
    """Set ``count`` values of ``out``, or add to them, Σ taps[t]·x[places[t]:] over the first ``terms``."""
    zero, whole = splat(x, 0.0), count // (4 * WIDTH) * (4 * WIDTH)
    for n in range(0, whole, 4 * WIDTH):  # four sums at once, which hides the latency of each
        to, a, b, c, d = at + n, zero, zero, zero, zero
        if add:
            a, b, c, d = load(out, to), load(out, to + WIDTH), load(out, to + 2 * WIDTH), load(out, to + 3 * WIDTH)
        for t in range(uint64(terms)):
            i, tap = places[t] + n, splat(x, taps[t])
            a, b = a + load(x, i) * tap, b + load(x, i + WIDTH) * tap
            c, d = c + load(x, i + 2 * WIDTH) * tap, d + load(x, i + 3 * WIDTH) * tap
        store(out, to, a)
        store(out, to + WIDTH, b)
        store(out, to + 2 * WIDTH, c)
        store(out, to + 3 * WIDTH, d)
    for n in range(whole, count, WIDTH):
        a = load_some(out, at + n, count - n, 0.0) if add else zero
        for t in range(uint64(terms)):
            a += load_some(x, places[t] + n, count - n, 0.0) * taps[t]
        store_some(out, at + n, count - n, a)


@inner
def _repeat(out: Array, at: int, count: int) -> None:
    """Write a second period after the first, so that every circular shift is contiguous."""
    for n in range(0, count, WIDTH):
        store_some(out, at + count + n, count - n, load_some(out, at + n, count - n, 0.0))


@kernel(seconds=2.0)
def _split(
    first: int, last: int, x: Array, shape: Any, bands: Any, strides: Array, down: _Filters, along: _Filters
) -> None:
    (depth, height, width), (taps, stride, dilation), (row_taps, row_stride, row_dilation) = shape, down, along
    rows, count = -(-height // stride), -(-width // row_stride)
    length, row_length = taps.shape[1], row_taps.shape[1]
    places, weights = np.zeros(length, np.int64), np.zeros(length, x.dtype)
    shifts, row_weights = np.zeros(row_length, np.int64), np.zeros(row_length, x.dtype)
    for tap in range(row_length):
        ahead, phase = divmod(row_dilation * (row_length // 2 - tap), row_stride)
        shifts[tap] = 2 * count * phase + ahead % count
    phases = np.zeros(4 * count, x.dtype)
    line = phases if row_stride == 1 else np.zeros(2 * count, x.dtype)
    start, add = int64(0), boolean(False)  # for a literal, numba would compile each helper again
    for item in range(first, last):
        plane, row = divmod(item, rows)
        for upper in range(len(taps)):
            for tap in range(length):
                source = (stride * row + dilation * (length // 2 - tap)) % (stride * rows)
                places[tap] = (plane * height + min(source, height - 1)) * width
                weights[tap] = taps[upper, tap] if source < height else 0  # the zero that extends an odd length
            _combine(line, start, width, x, places, weights, length, add)
            if row_stride == 2:
                for n in range(uint64(count)):
                    phases[n] = line[uint64(2) * n]
                    phases[uint64(2 * count) + n] = line[uint64(2) * n + uint64(1)]
                _repeat(phases, 2 * count, count)
            _repeat(phases, start, count)
            for lower in range(len(row_taps)):
                band = upper * len(row_taps) + lower
                at = plane // depth * strides[band, 0] + plane % depth * strides[band, 1] + row * strides[band, 2]
                for tap in range(row_length):
                    row_weights[tap] = row_taps[lower, tap]
                _combine(bands[band], at, count, phases, shifts, row_weights, row_length, add)


@kernel(seconds=2.0)
def _merge(
    first: int, last: int, x: Array, shape: Any, bands: Any, strides: Array, down: _Filters, along: _Filters
) -> None:
    (depth, height, width), (taps, stride, dilation), (row_taps, row_stride, row_dilation) = shape, down, along
    rows, count = -(-height // stride), -(-width // row_stride)
    half, row_half = taps.shape[1] // 2, row_taps.shape[1] // 2
    terms, row_terms = 2 * half // stride, 2 * row_half // row_stride  # the taps that reach one sample
    places, weights = np.zeros(terms, np.int64), np.zeros(terms, x.dtype)
    sources = np.zeros(terms, np.int64)
    room = len(row_taps) * row_terms
    shifts, row_weights = np.zeros(2 * room, np.int64), np.zeros(2 * room, x.dtype)
    for phase in range(row_stride):
        for term in range(room):
            lower, tap = term // row_terms, (phase + row_half) % row_stride + term % row_terms * row_stride
            shifts[phase * room + term] = 2 * count * lower + -(row_dilation * (row_half - tap) // row_stride) % count
            row_weights[phase * room + term] = row_taps[lower, tap]
    lines, phases = np.zeros(4 * count, x.dtype), np.zeros(2 * count, x.dtype)
    out = x if row_stride == 1 else phases
    for item in range(first, last):
        plane, row = divmod(item, height)
        start = (row + half) % stride
        for term in range(terms):
            sources[term] = (row - dilation * (half - start - term * stride)) // stride % rows
        for lower in range(len(row_taps)):
            for upper in range(len(taps)):
                band = upper * len(row_taps) + lower
                at = plane // depth * strides[band, 0] + plane % depth * strides[band, 1]
                for term in range(terms):
                    places[term] = at + sources[term] * strides[band, 2]
                    weights[term] = taps[upper, start + term * stride]
                _combine(lines, 2 * count * lower, count, bands[band], places, weights, terms, upper > 0)
            _repeat(lines, 2 * count * lower, count)
        for phase in range(row_stride):
            at = item * width if row_stride == 1 else phase * count
            _combine(out, at, count, lines, shifts[phase * room :], row_weights[phase * room :], room, boolean(False))
        if row_stride == 2:
            to = uint64(item * width)
            for n in range(uint64(width // 2)):
                x[to + uint64(2) * n] = phases[n]
                x[to + uint64(2) * n + uint64(1)] = phases[uint64(count) + n]
            if width % 2:
                x[(item + 1) * width - 1] = phases[count - 1]


def _run(forward: bool, x: Tensor, bands: Sequence[Tensor], down: _Filters, along: _Filters) -> None:
    """Filter the planes of a contiguous x of shape (batch, depth, height, width) into ``bands``, or back."""
    spans = [span(band) for band in bands]
    strides = np.array([band.stride()[:3] for band in bands], dtype=np.int64)
    run = _split if forward else _merge
    rows = math.prod((bands[0] if forward else x).shape[:3])
    four = tuple(spans * (4 // len(spans)))  # always as many, so that there is one signature to compile
    run(rows, x.numel(), x.view(-1).numpy(), tuple(x.shape[1:]), four, strides, down, along)


_KERNELS = Kernels(__name__)


def _suits(tensor: Tensor) -> bool:
    plain = tensor.device.type == "cpu" and not tensor.requires_grad
    fits = plain and tensor.dtype in (torch.float32, torch.float64)
    return fits and _KERNELS.worthwhile(tensor.dtype, _PLAIN_SECONDS * tensor.numel() + _PLAIN_OVERHEAD)


class _Fused(WaveletTransform):
    """Swaps a transform's filter bank for the kernels, on the tensors that they can take."""

    def split(self, x: Tensor, bands: Iterable[Tensor], dilation: int) -> None:
        if not _suits(x):
            return super().split(x, bands, dilation)
        self._level(True, x.contiguous(), list(bands), dilation)

    def merge(self, bands: Sequence[Tensor], size: Shape, dilation: int) -> Tensor:
        if any(band.requires_grad for band in bands) or not _suits(bands[0]):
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
    """``Wavelet`` on the kernels. In 2-D it plans its levels once: slicing tensors costs as much as filtering them."""

    def apply(self, x: Tensor) -> Tensor:
        if self.ndim != 2 or self.shape is None or not _suits(x):
            return super().apply(x)
        size = self._size(x.shape)
        packed = self._packed(size)
        y = (x.new_empty if packed == size else x.new_zeros)(x.shape[:-2] + packed)
        self._levels(True, x.contiguous(), y)
        return y

    def adjoint(self, y: Tensor) -> Tensor:
        if self.ndim != 2 or self.shape is None or not _suits(y):
            return super().adjoint(y)
        x = y.new_empty(y.shape[:-2] + self._source(tuple(y.shape)))
        self._levels(False, x, y.contiguous())
        return x

    @cached_property
    def _plan(self) -> list[tuple[Shape, Shape, list[int], Array]]:
        """For each level: the size of its input and of a band, where the details start, and the bands' strides."""
        assert self.shape is not None
        sizes, (height, width), plan = self._pyramid(self.shape), self._packed(self.shape), []
        for level in range(1, self.levels + 1):
            starts = [(rows.start or 0) * width + (columns.start or 0) for _, rows, columns in details(sizes, level)]
            strides = np.array([[height * width, 0, width]] * 4, np.int64)
            if level < self.levels:
                strides[0] = math.prod(sizes[level]), 0, sizes[level][1]
            plan.append((sizes[level - 1], sizes[level], starts, strides))
        return plan

    def _levels(self, forward: bool, x: Tensor, y: Tensor) -> None:
        image, packed = x.numpy().reshape(-1), y.numpy().reshape(-1)
        planes, bank = image.size // math.prod(self._plan[0][0]), (self.taps.astype(image.dtype), self.stride, 1)
        coarse = [np.empty(planes * math.prod(band), image.dtype) for _, band, _, _ in self._plan[:-1]]
        steps = list(zip([image, *coarse], [*coarse, packed], self._plan, strict=True))
        run = _split if forward else _merge
        for fine, low, (size, band, starts, strides) in steps if forward else reversed(steps):
            bands, rows = (low, *(packed[start:] for start in starts)), planes * (band if forward else size)[0]
            run(rows, fine.size, fine, (1, *size), bands, strides, bank, bank)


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
