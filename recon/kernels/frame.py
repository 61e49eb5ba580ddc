"""Shrink all sliding 8×8 DCTs of a stack of planes, tile by tile, without ever storing the coefficients.

A tile is worked in strips of 16 patches, one in each lane. The rows of a strip are transformed; then for each
horizontal frequency one loop runs down the strip, transforms the image and the guide, shrinks, inverts and sums in
registers; then the rows are inverted. The guide's gains are not kept between calls: there are 64 for each pixel, and
reading them would take longer than making them.

The transform of 8 numbers takes 26 operations, since it leaves out a factor on each frequency. Those go into the gains.
"""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from recon.kernels import buffers
from recon.kernels.frame_basis import Layers, mirrored
from recon.kernels.lanes import WIDTH, load, load_some, multiply_add, slide, splat, store, store_some
from recon.kernels.launch import inline, inner, kernel

_HALO = 7
_ROWS, _COLUMNS = 129, 265  # of the largest tile, whose buffers stay in the L2 cache
_ROOT_HALF = math.sqrt(0.5)
_TAN1, _TAN2, _TAN3 = (math.tan(k * math.pi / 16) for k in (1, 2, 3))
#: The orthonormal DCT is ``_forward`` times these, up to signs.
_SCALES = np.cos(np.array([4, 1, 2, 3, 4, 3, 2, 1]) * np.pi / 16) / 2


@inline
def _eight(x: Any, at: int, step: int) -> Any:
    a, b, c, d = load(x, at), load(x, at + step), load(x, at + 2 * step), load(x, at + 3 * step)
    return a, b, c, d, load(x, at + 4 * step), load(x, at + 5 * step), load(x, at + 6 * step), load(x, at + 7 * step)


@inline
def _forward(x: Any) -> Any:
    x0, x1, x2, x3, x4, x5, x6, x7 = x
    s0, s1, s2, s3, d0, d1, d2, d3 = x0 + x7, x1 + x6, x2 + x5, x3 + x4, x0 - x7, x1 - x6, x2 - x5, x3 - x4
    a, b, c, d, p, q = s0 + s3, s1 + s2, s0 - s3, s1 - s2, d1 + d2, d1 - d2
    e, f = multiply_add(p, _ROOT_HALF, d0), multiply_add(p, -_ROOT_HALF, d0)
    g, h = multiply_add(q, _ROOT_HALF, d3), multiply_add(q, -_ROOT_HALF, d3)
    c1, c2, c3 = multiply_add(g, _TAN1, e), multiply_add(d, _TAN2, c), multiply_add(h, -_TAN3, f)
    return a + b, c1, c2, c3, a - b, multiply_add(f, _TAN3, h), multiply_add(c, -_TAN2, d), multiply_add(e, -_TAN1, g)


@inline
def _backward(coefficients: Any) -> Any:
    """The transpose of ``_forward``."""
    c0, c1, c2, c3, c4, c5, c6, c7 = coefficients
    a, b, c, d = c0 + c4, c0 - c4, multiply_add(c6, -_TAN2, c2), multiply_add(c2, _TAN2, c6)
    e, f = multiply_add(c7, -_TAN1, c1), multiply_add(c5, _TAN3, c3)
    g, h = multiply_add(c1, _TAN1, c7), multiply_add(c3, -_TAN3, c5)
    p, q = e - f, g - h
    s0, s1, s2, s3, d0, d1, d2, d3 = a + c, b + d, b - d, a - c, e + f, p + q, p - q, g + h
    x1, x2 = multiply_add(d1, _ROOT_HALF, s1), multiply_add(d2, _ROOT_HALF, s2)
    x5, x6 = multiply_add(d2, -_ROOT_HALF, s2), multiply_add(d1, -_ROOT_HALF, s1)
    return s0 + d0, x1, x2, s3 + d3, s3 - d3, x5, x6, s0 - d0


@inline
def _lost(coefficient: Any, guide: Any, precision: Any, factor: Any, floor: Any) -> Any:
    power = guide * guide * (precision * factor)
    return coefficient / multiply_add(power, power, floor)


@inner
def _transform_rows(tile: Any, left: int, pitch: int, rows: int, strip: Any, span: int) -> None:
    for i in range(rows):
        c, at = _forward(_eight(tile, i * pitch + left, np.int64(1))), i * WIDTH
        store(strip, at, c[0])
        store(strip, at + span, c[1])
        store(strip, at + 2 * span, c[2])
        store(strip, at + 3 * span, c[3])
        store(strip, at + 4 * span, c[4])
        store(strip, at + 5 * span, c[5])
        store(strip, at + 6 * span, c[6])
        store(strip, at + 7 * span, c[7])


@inner
def _patch_precisions(tile: Any, left: int, pitch: int, rows: int, out: Any) -> None:
    """The inverse of each patch's mean variance."""
    for i in range(rows):
        v = _eight(tile, i * pitch + left, np.int64(1))
        store(out, i * WIDTH, v[0] + v[1] + v[2] + v[3] + v[4] + v[5] + v[6] + v[7])
    for i in range(rows - _HALO):
        v = _eight(out, i * WIDTH, np.int64(WIDTH))
        store(out, i * WIDTH, 64.0 / (v[0] + v[1] + v[2] + v[3] + v[4] + v[5] + v[6] + v[7]))


@inner
def _shrink_columns(image: Any, guide: Any, base: int, patches: int, precisions: Any, gains: Any) -> None:
    """Replace one horizontal frequency of a strip by what it loses."""
    f0, f1, f2, f3, f4, f5, f6, f7 = gains[0], gains[1], gains[2], gains[3], gains[4], gains[5], gains[6], gains[7]
    a0, a1, a2, a3, a4 = gains[8], gains[9], gains[10], gains[11], gains[12]
    s0 = s1 = s2 = s3 = s4 = s5 = s6 = splat(image, 0.0)
    for i in range(patches):
        at, here = base + i * WIDTH, load(precisions, i * WIDTH)
        c, p = _forward(_eight(image, at, np.int64(WIDTH))), _forward(_eight(guide, at, np.int64(WIDTH)))
        x = _backward(
            (
                _lost(c[0], p[0], here, f0, a0),
                _lost(c[1], p[1], here, f1, a1),
                _lost(c[2], p[2], here, f2, a2),
                _lost(c[3], p[3], here, f3, a3),
                _lost(c[4], p[4], here, f4, a4),
                _lost(c[5], p[5], here, f5, a3),
                _lost(c[6], p[6], here, f6, a2),
                _lost(c[7], p[7], here, f7, a1),
            )
        )
        store(image, at, s0 + x[0])  # no later patch reads this row, or adds to it
        s0, s1, s2, s3, s4, s5, s6 = s1 + x[1], s2 + x[2], s3 + x[3], s4 + x[4], s5 + x[5], s6 + x[6], x[7]


@inner
def _invert_rows(strip: Any, span: int, rows: int, carried: Any, tile: Any, left: int, pitch: int) -> None:
    """The patches reach 7 columns into the next strip, which are ``carried`` there."""
    zero = splat(strip, 0.0)
    for i in range(_HALO, rows - _HALO):
        x = _backward(_eight(strip, i * WIDTH, span))
        low, high = x[7], zero
        for j in range(6, -1, -1):
            low, high = slide(zero, low) + x[j], slide(low, high)
        store(tile, i * pitch + left, low + load(carried, i * WIDTH) if left else low)
        store(carried, i * WIDTH, high)


@inner
def _gather(
    tile: Any, pitch: int, source: Any, starts: Any, weights: Any, rows: Any, columns: Any, stride: int
) -> None:
    """Fill a tile with a weighted sum of planes, at the given rows and columns."""
    # Columns from `low` to `high` lie side by side in the source, and the others are mirrored.
    low = high = _HALO
    while low and columns[low - 1] + 1 == columns[low]:
        low -= 1
    while high < pitch and columns[high] - high == columns[low] - low:
        high += 1
    for i in range(len(rows)):
        to, row = i * pitch, rows[i] * stride
        for j in range(low, high, WIDTH):
            value, at = splat(tile, 0.0), row + columns[j]
            for term in range(len(starts)):
                value = multiply_add(load_some(source, starts[term] + at, high - j, 0.0), weights[term], value)
            store_some(tile, to + j, high - j, value)
        for edge in range(pitch - high + low):
            j = edge if edge < low else edge - low + high
            value = splat(tile, 0.0)
            for term in range(len(starts)):
                value = multiply_add(splat(tile, source[starts[term] + row + columns[j]]), weights[term], value)
            store_some(tile, to + j, 1, value)


@inner
def _scatter(tile: Any, pitch: int, tall: int, wide: int, out: Any, at: int, weight: Any, stride: int) -> None:
    for i in range(tall):
        for j in range(0, wide, WIDTH):
            to, lost = at + i * stride + j, load_some(tile, (i + _HALO) * pitch + _HALO + j, wide - j, 0.0)
            store_some(out, to, wide - j, multiply_add(lost, weight, load_some(out, to, wide - j, 0.0)))


@kernel(seconds=5.0)
def _tiles(first: int, last: int, arrays: Any, sizes: Any, indices: Any, planes: Any, weights: Any, gains: Any) -> None:
    """A work item is one tile of all the layers of a group, since those add to the same planes.

    ``planes`` and ``weights`` have an entry for each of the arrays: where its planes start, and their factors.
    """
    image, variance, out, rows, columns = arrays[0], arrays[2], arrays[3], indices[0], indices[1]
    height, width, down, across = sizes[0], sizes[1], sizes[2], sizes[3]
    most = -(-height // down) + 2 * _HALO
    span, area = (most | 1) * WIDTH, most * ((-(-width // across) + _HALO - 1) // WIDTH + 2) * WIDTH
    room = np.empty(3 * area + 18 * span + WIDTH, image.dtype)
    start = -np.int64(room.ctypes.data) % 64 // room.itemsize
    strips, tiles = room[start:], room[start + 18 * span :]
    guides, precisions, carried = strips[8 * span :], strips[16 * span :], strips[17 * span :]
    for i in range(most):
        store(precisions, i * WIDTH, splat(room, 1.0))
    for item in range(first, last):
        group, y, x = item // (down * across), item // across % down, item % across
        top, left = y * height // down, x * width // across
        tall, wide = (y + 1) * height // down - top, (x + 1) * width // across - left
        count, pitch = tall + 2 * _HALO, ((wide + _HALO - 1) // WIDTH + 1) * WIDTH + 8
        for layer in range(gains.shape[1]):
            for j in range(3 if len(variance) else 2):
                starts, factors, tile = planes[j][group, layer], weights[j][layer], tiles[j * area :]
                _gather(tile, pitch, arrays[j], starts, factors, rows[top : top + count], columns[left:], sizes[4 + j])
            for at in range(0, wide + _HALO, WIDTH):
                _transform_rows(tiles, at, pitch, count, strips, span)
                _transform_rows(tiles[area:], at, pitch, count, guides, span)
                if len(variance):
                    _patch_precisions(tiles[2 * area :], at, pitch, count, precisions)
                for k in range(8):
                    _shrink_columns(strips, guides, k * span, count - _HALO, precisions, gains[group, layer, k])
                _invert_rows(strips, span, count, carried, tiles, at, pitch)  # over columns that are done with
            for term in range(planes[3].shape[2]):
                corner, weight = planes[3][group, layer, term] + top * sizes[7] + left, weights[3][layer, term]
                if weight != 0:
                    _scatter(tiles, pitch, tall, wide, out, corner, weight, sizes[7])


def _gains(bands: np.ndarray, layers: Layers) -> np.ndarray:
    """For each horizontal frequency, f and a such that a scaled coefficient c loses c / (a + (f·p²)²)."""
    squares = np.outer(_SCALES, _SCALES) ** 2
    factors = np.sqrt(squares) / bands.swapaxes(-1, -2)
    floors = np.broadcast_to(1 / squares, factors.shape).copy()
    floors[:, layers.keeps_mean, 0, 0] = np.inf
    return np.concatenate([factors, floors], -1)


def subtract_lost(
    out: Tensor, image: Tensor, guide: Tensor, layers: Layers, bands: Tensor | None, variance: Tensor | None
) -> None:
    """``out -= Φ*(Φ image / (1 + (Φ guide)⁴ / s⁴))``, on CPU tensors of one shape whose rows are contiguous.

    s² is the entry of ``bands``, (groups, kinds, 8, 8), times the patch's mean of ``variance``. None stands for ones.
    """
    height, width = image.shape[-2:]
    tensors = image, guide, guide if variance is None else variance, out
    arrays = [buffers.span(tensor) for tensor in tensors]
    arrays[2] = arrays[2][: 0 if variance is None else None]
    dtype, mixes = arrays[0].dtype, (layers.image, layers.guide, layers.variance, layers.out)
    starts = (buffers.starts(tensor, 2).reshape(-1, layers.planes) for tensor in tensors)
    planes = tuple(found.take(mix.planes, 1) for found, mix in zip(starts, mixes, strict=True))
    weights = tuple((mix.weights * by).astype(dtype) for mix, by in zip(mixes, (1, 1, 1, -1 / 64), strict=True))
    groups, count = planes[0].shape[:2]
    table = np.ones((groups, count, 8, 8)) if bands is None else bands.numpy().astype(np.float64)[:, layers.kinds]
    down, across, threads = -(-height // _ROWS), -(-width // _COLUMNS), torch.get_num_threads()
    while groups * down * across % threads and groups * down * across < 8 * threads and height > 32 * (down + 1):
        down += 1  # to give each thread as many
    _tiles(
        groups * down * across,
        64 * image.numel(),
        tuple(arrays),
        np.array([height, width, down, across, *(tensor.stride(-2) for tensor in tensors)]),
        (mirrored(height, _HALO, _HALO), mirrored(width, _HALO, 2 * WIDTH)),
        planes,
        weights,
        np.ascontiguousarray(_gains(table, layers), dtype),
    )
