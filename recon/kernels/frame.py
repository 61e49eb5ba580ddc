"""Shrink all sliding 8×8 DCTs of a stack of planes, tile by tile, without ever storing the coefficients.

For each horizontal frequency, a tile of the image and of the guide is filtered along its rows. One loop then takes
the vertical DCT of both, shrinks, inverts and accumulates. Its four planes lie in one buffer at offsets known at
compile time: that is what lets LLVM prove them disjoint and vectorise along the row.
"""

from typing import Any

import numba
import numpy as np
from torch import Tensor

from recon.kernels.frame_basis import dct_matrix, mirrored
from recon.kernels.launch import launch, parallel, serial

_HALO = 7
_ROWS, _COLUMNS = 64, 129  # of a tile; with the halo, a whole number of vectors that stays in the L2 cache
_STRIDE = _COLUMNS + _HALO
_GUIDE = (_ROWS + 2 * _HALO) * _STRIDE
_SUM, _PRECISION = 2 * _GUIDE, 3 * _GUIDE

_inline: Any = numba.njit(forceinline=True, error_model="numpy", fastmath={"contract"})


@_inline
def _odd(a: Any, b: Any, c: Any, d: Any, cos: Any) -> Any:
    """The odd half of the DCT, a symmetric matrix. ``cos[k]`` is cos(kπ/16)/2."""
    return (
        cos[1] * a + cos[3] * b + cos[5] * c + cos[7] * d,
        cos[3] * a - cos[7] * b - cos[1] * c - cos[5] * d,
        cos[5] * a - cos[1] * b + cos[7] * c + cos[3] * d,
        cos[7] * a - cos[5] * b + cos[3] * c - cos[1] * d,
    )


@_inline
def _dct(buffer: Any, at: int, cos: Any) -> Any:
    x0, x1, x2, x3 = buffer[at], buffer[at + _STRIDE], buffer[at + 2 * _STRIDE], buffer[at + 3 * _STRIDE]
    x4, x5 = buffer[at + 4 * _STRIDE], buffer[at + 5 * _STRIDE]
    x6, x7 = buffer[at + 6 * _STRIDE], buffer[at + 7 * _STRIDE]
    c1, c3, c5, c7 = _odd(x0 - x7, x1 - x6, x2 - x5, x3 - x4, cos)
    s0, s1, s2, s3 = x0 + x7, x1 + x6, x2 + x5, x3 + x4
    a, b, c, d = s0 + s3, s1 + s2, s0 - s3, s1 - s2
    return cos[4] * (a + b), c1, cos[2] * c + cos[6] * d, c3, cos[4] * (a - b), c5, cos[6] * c - cos[2] * d, c7


@_inline
def _add_inverse_dct(buffer: Any, at: int, c: Any, cos: Any) -> None:
    d0, d1, d2, d3 = _odd(c[1], c[3], c[5], c[7], cos)
    a, b = cos[4] * (c[0] + c[4]), cos[4] * (c[0] - c[4])
    e, f = cos[2] * c[2] + cos[6] * c[6], cos[6] * c[2] - cos[2] * c[6]
    buffer[at] += a + e + d0
    buffer[at + _STRIDE] += b + f + d1
    buffer[at + 2 * _STRIDE] += b - f + d2
    buffer[at + 3 * _STRIDE] += a - e + d3
    buffer[at + 4 * _STRIDE] += a - e - d3
    buffer[at + 5 * _STRIDE] += b - f - d2
    buffer[at + 6 * _STRIDE] += b + f - d1
    buffer[at + 7 * _STRIDE] += a + e - d0


@_inline
def _lost(coefficient: Any, guide: Any, precision: Any, one: Any) -> Any:
    power = guide * guide * precision
    return coefficient / (one + power * power)


@serial
def _shrink_row(buffer: Any, width: int, cos: Any, bands: Any, one: Any, mean: Any) -> None:
    for j in range(width):
        c = _dct(buffer, j, cos)
        p = _dct(buffer, j + _GUIDE, cos)
        here = buffer[j + _PRECISION]
        lost = (
            _lost(c[0], p[0], here * bands[0], one) * mean,
            _lost(c[1], p[1], here * bands[1], one),
            _lost(c[2], p[2], here * bands[2], one),
            _lost(c[3], p[3], here * bands[3], one),
            _lost(c[4], p[4], here * bands[4], one),
            _lost(c[5], p[5], here * bands[5], one),
            _lost(c[6], p[6], here * bands[6], one),
            _lost(c[7], p[7], here * bands[7], one),
        )
        _add_inverse_dct(buffer, j + _SUM, lost, cos)


@serial
def _add_filtered(target: Any, source: Any, width: int, taps: Any) -> None:
    t0, t1, t2, t3, t4, t5, t6, t7 = taps[0], taps[1], taps[2], taps[3], taps[4], taps[5], taps[6], taps[7]
    for j in range(width):
        left = t0 * source[j] + t1 * source[j + 1] + t2 * source[j + 2] + t3 * source[j + 3]
        target[j] += left + t4 * source[j + 4] + t5 * source[j + 5] + t6 * source[j + 6] + t7 * source[j + 7]


@serial
def _patch_precisions(buffer: Any, line: Any, variance: Any, rows: Any, columns: Any, tall: int, patches: int) -> None:
    """The inverse of each patch's mean variance, by way of the buffer's first plane."""
    taps = np.full(8, 1 / 64, buffer.dtype)
    for i in range(tall + 2 * _HALO):
        for j in range(patches + _HALO):
            line[j] = variance[rows[i], columns[j]]
        sums = buffer[i * _STRIDE :]
        for j in range(patches):
            sums[j] = 0
        _add_filtered(sums, line, patches, taps)
    for i in range(tall + _HALO):
        row = buffer[i * _STRIDE :]
        for j in range(patches):
            total = row[j]
            for down in range(1, 8):
                total += row[j + down * _STRIDE]
            row[j + _PRECISION] = np.reciprocal(total)


@serial
def _tiles(first: int, last: int, task: Any) -> None:
    image, guide, variance, precisions, out, rows, columns, analysis, synthesis, c, levels, keep_mean = task
    cos = c[0], c[1], c[2], c[3], c[4], c[5], c[6], c[7]  # made here, as a parallel loop cannot take nested tuples
    height, width = image.shape[1:]
    down, across = -(-height // _ROWS), -(-width // _COLUMNS)
    buffer = np.ones(4 * _GUIDE, image.dtype)
    padded = np.empty((2, _ROWS + 2 * _HALO, _STRIDE + _HALO), image.dtype)
    for tile in range(first, last):
        plane, top, left = tile // (down * across), tile // across % down * _ROWS, tile % across * _COLUMNS
        tall, wide = min(_ROWS, height - top), min(_COLUMNS, width - left)
        patches = (wide + _HALO + 7) // 8 * 8  # whole vectors; the surplus is computed and dropped
        if len(variance):
            _patch_precisions(buffer, padded[0, 0], variance[plane], rows[top:], columns[left:], tall, patches)
        for i in range(tall + 2 * _HALO):
            for j in range(patches + _HALO):
                padded[0, i, j] = image[plane, rows[top + i], columns[left + j]]
                padded[1, i, j] = guide[plane, rows[top + i], columns[left + j]]
        for k in range(8):
            for j in range(_PRECISION):
                buffer[j] = 0
            for i in range(tall + 2 * _HALO):
                _add_filtered(buffer[i * _STRIDE :], padded[0, i], patches, analysis[k])
                _add_filtered(buffer[i * _STRIDE + _GUIDE :], padded[1, i], patches, analysis[k])
            mean = levels[0] if keep_mean and k == 0 else levels[1]
            b = precisions[plane, k]
            bands = b[0], b[1], b[2], b[3], b[4], b[5], b[6], b[7]
            for i in range(tall + _HALO):
                _shrink_row(buffer[i * _STRIDE :], patches, cos, bands, levels[1], mean)
            for i in range(tall):
                _add_filtered(out[plane, top + i, left:], buffer[(i + _HALO) * _STRIDE + _SUM :], wide, synthesis[k])


@parallel
def _tiles_in_bands(shares: int, count: int, task: Any) -> None:
    for band in numba.prange(shares):
        _tiles(band * count // shares, (band + 1) * count // shares, task)


def subtract_lost(
    out: Tensor,
    image: Tensor,
    guide: Tensor,
    keep_mean: bool,
    bands: Tensor | None = None,
    variance: Tensor | None = None,
) -> None:
    """``out -= Φ*(Φ image / (1 + (Φ guide)⁴ / s⁴))`` on contiguous (planes, H, W) CPU tensors.

    s² is the entry of ``bands``, (planes, 8, 8), times the patch's mean of ``variance``. None stands for ones.
    """
    planes, height, width = image.shape
    source = image.numpy()
    dtype = source.dtype
    basis = dct_matrix(8)
    task = (
        source,
        guide.numpy(),
        source[:0] if variance is None else variance.numpy(),
        np.ones((planes, 8, 8), dtype) if bands is None else (1 / bands).mT.contiguous().numpy(),
        out.numpy(),
        mirrored(height, _HALO, _HALO).astype(np.uintp),
        mirrored(width, _HALO, 2 * _HALO).astype(np.uintp),
        basis.astype(dtype),
        np.ascontiguousarray(basis[:, ::-1] / -64, dtype),
        (np.cos(np.arange(8) * np.pi / 16) / 2).astype(dtype),
        np.arange(2, dtype=dtype),
        keep_mean,
    )
    count = planes * -(-height // _ROWS) * -(-width // _COLUMNS)
    launch(_tiles, _tiles_in_bands, count, 64 * source.size, task)
