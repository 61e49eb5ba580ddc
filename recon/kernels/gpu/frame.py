"""Shrink all sliding 8×8 DCTs of a stack of planes, without ever storing the coefficients.

A thread has one horizontal frequency of one column of patches, and runs down a strip of rows. It keeps the last eight
rows' transforms in registers, transforms those, shrinks, inverts and sums. The threads of neighbouring columns then
invert each finished row together, so nothing is added atomically and a run repeats to the bit.

The vertical transform is that of ``recon.kernels.frame``, which leaves a factor on each frequency to the gains.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from recon.kernels.frame_basis import dct_matrix, layers_of, mirrored
from recon.kernels.gpu.launch import kernel, upload
from recon.kernels.gpu.sparse import Sparse

_HALO, _DEPTH = 7, 4
_ROWS = 64  # of the tallest strip; each also works through 14 of its neighbours'
_ROOT_HALF = tl.constexpr(math.sqrt(0.5))
_TAN1, _TAN2, _TAN3 = (tl.constexpr(math.tan(k * math.pi / 16)) for k in (1, 2, 3))
#: The squares of the factors that ``_forward`` leaves out.
_SQUARES = np.cos(np.array([4, 1, 2, 3, 4, 3, 2, 1]) * np.pi / 16) ** 2 / 4
_W1, _W2, _W3, _W4 = (tl.constexpr(float(square) / 64) for square in _SQUARES[1:5])


@triton.jit
def _forward(
    x0: tl.tensor, x1: tl.tensor, x2: tl.tensor, x3: tl.tensor, x4: tl.tensor, x5: tl.tensor, x6: tl.tensor,
    x7: tl.tensor,
) -> Any:  # fmt: skip
    s0, s1, s2, s3, d0, d1, d2, d3 = x0 + x7, x1 + x6, x2 + x5, x3 + x4, x0 - x7, x1 - x6, x2 - x5, x3 - x4
    a, b, c, d, p, q = s0 + s3, s1 + s2, s0 - s3, s1 - s2, (d1 + d2) * _ROOT_HALF, (d1 - d2) * _ROOT_HALF
    e, f, g, h = d0 + p, d0 - p, d3 + q, d3 - q
    return a + b, e + g * _TAN1, c + d * _TAN2, f - h * _TAN3, a - b, h + f * _TAN3, d - c * _TAN2, g - e * _TAN1


@triton.jit
def _backward(
    c0: tl.tensor, c1: tl.tensor, c2: tl.tensor, c3: tl.tensor, c4: tl.tensor, c5: tl.tensor, c6: tl.tensor,
    c7: tl.tensor,
) -> Any:  # fmt: skip
    """The transpose of ``_forward``."""
    a, b, c, d = c0 + c4, c0 - c4, c2 - c6 * _TAN2, c6 + c2 * _TAN2
    e, f, g, h = c1 - c7 * _TAN1, c3 + c5 * _TAN3, c7 + c1 * _TAN1, c5 - c3 * _TAN3
    p, q = (e - f) * _ROOT_HALF, (g - h) * _ROOT_HALF
    s0, s1, s2, s3, d0, d1, d2, d3 = a + c, b + d, b - d, a - c, e + f, p + q, p - q, g + h
    return s0 + d0, s1 + d1, s2 + d2, s3 + d3, s3 - d3, s2 - d2, s1 - d1, s0 - d0


@triton.jit
def _blank_rows(one: tl.tensor) -> Any:
    """Seven values, not one seven times: the compiler would take ``a = b`` for no change, and a loop would drop it."""
    return one - 1, one - 1, one - 1, one - 1, one - 1, one - 1, one - 1


@kernel(reads="image guide variance gains basis", writes="out", indices="rows columns", block=32, warps=8)
def strips(
    image: tl.tensor, guide: tl.tensor, variance: tl.tensor, out: tl.tensor, gains: tl.tensor, basis: tl.tensor,
    rows: tl.tensor, columns: tl.tensor, planes: tl.tensor, height: tl.tensor, width: tl.tensor, tall: tl.tensor,
    has_variance: tl.tensor, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """Set ``out`` to what the planes lose. All their strips lie side by side, and programs overlap by 7 columns.

    For each plane, ``gains`` has 8×8 factors on the guide's squares, and a row of weights for vertical frequency zero.
    """
    lane, k = tl.arange(0, BLOCK)[None, :], tl.arange(0, 8)[:, None]
    place, down = tl.program_id(0).to(tl.int64) * (BLOCK - 7) + lane, (height + tall - 1) // tall
    strip, column = place // (width + 7), (place % (width + 7)).to(tl.int32)
    plane, top = tl.minimum(strip // down, planes - 1), (strip % down).to(tl.int32) * tall
    writes = (lane < BLOCK - 7) & (column < width) & (strip // down < planes)
    # Every load has the whole shape, so that the compiler keeps to one layout.
    start, at, taps = plane * height * width + 0 * k, columns + column + 0 * k, basis + 8 * k + 0 * lane
    j0, j1, j2, j3 = tl.load(at), tl.load(at + 1), tl.load(at + 2), tl.load(at + 3)
    j4, j5, j6, j7 = tl.load(at + 4), tl.load(at + 5), tl.load(at + 6), tl.load(at + 7)
    b0, b1, b2, b3 = tl.load(taps), tl.load(taps + 1), tl.load(taps + 2), tl.load(taps + 3)
    b4, b5, b6, b7 = tl.load(taps + 4), tl.load(taps + 5), tl.load(taps + 6), tl.load(taps + 7)
    own, ahead = gains + 72 * plane + k, lane + 0 * k
    f0, f1, f2, f3 = tl.load(own), tl.load(own + 8), tl.load(own + 16), tl.load(own + 24)
    f4, f5, f6, f7 = tl.load(own + 32), tl.load(own + 40), tl.load(own + 48), tl.load(own + 56)
    w0, one = tl.load(own + 64), tl.full([8, BLOCK], 1, out.dtype.element_ty)

    x0, x1, x2, x3, x4, x5, x6 = _blank_rows(one)  # the image's last rows
    g0, g1, g2, g3, g4, g5, g6 = _blank_rows(one)  # the guide's
    v0, v1, v2, v3, v4, v5, v6 = _blank_rows(one)  # the variance's
    s0, s1, s2, s3, s4, s5, s6 = _blank_rows(one)  # what they have lost so far
    for i in range(tall + 14):
        line = start + tl.load(rows + top + i + 0 * k) * width
        x, g, v, precision = image + line, guide + line, variance + line, one
        x7 = b0 * tl.load(x + j0) + b1 * tl.load(x + j1) + b2 * tl.load(x + j2) + b3 * tl.load(x + j3)
        x7 += b4 * tl.load(x + j4) + b5 * tl.load(x + j5) + b6 * tl.load(x + j6) + b7 * tl.load(x + j7)
        g7 = b0 * tl.load(g + j0) + b1 * tl.load(g + j1) + b2 * tl.load(g + j2) + b3 * tl.load(g + j3)
        g7 += b4 * tl.load(g + j4) + b5 * tl.load(g + j5) + b6 * tl.load(g + j6) + b7 * tl.load(g + j7)
        if has_variance != 0:
            v7 = tl.load(v + j0) + tl.load(v + j1) + tl.load(v + j2) + tl.load(v + j3)
            v7 += tl.load(v + j4) + tl.load(v + j5) + tl.load(v + j6) + tl.load(v + j7)
            precision = 64 / (v0 + v1 + v2 + v3 + v4 + v5 + v6 + v7)
            v0, v1, v2, v3, v4, v5, v6 = v1, v2, v3, v4, v5, v6, v7
        if i >= 7:
            c0, c1, c2, c3, c4, c5, c6, c7 = _forward(x0, x1, x2, x3, x4, x5, x6, x7)
            p0, p1, p2, p3, p4, p5, p6, p7 = _forward(g0, g1, g2, g3, g4, g5, g6, g7)
            p0, p1, p2, p3 = p0 * p0 * f0, p1 * p1 * f1, p2 * p2 * f2, p3 * p3 * f3
            p4, p5, p6, p7 = p4 * p4 * f4, p5 * p5 * f5, p6 * p6 * f6, p7 * p7 * f7
            p0, p1, p2, p3 = p0 * precision, p1 * precision, p2 * precision, p3 * precision
            p4, p5, p6, p7 = p4 * precision, p5 * precision, p6 * precision, p7 * precision
            c0, c1, c2, c3, c4, c5, c6, c7 = _backward(
                c0 * w0 / (p0 * p0 + 1),
                c1 * _W1 / (p1 * p1 + 1),
                c2 * _W2 / (p2 * p2 + 1),
                c3 * _W3 / (p3 * p3 + 1),
                c4 * _W4 / (p4 * p4 + 1),
                c5 * _W3 / (p5 * p5 + 1),
                c6 * _W2 / (p6 * p6 + 1),
                c7 * _W1 / (p7 * p7 + 1),
            )
            done = s0 + c0  # no later patch adds to this row
            s0, s1, s2, s3, s4, s5, s6 = s1 + c1, s2 + c2, s3 + c3, s4 + c4, s5 + c5, s6 + c6, c7
            if i >= 14:
                lost = b7 * done + b6 * tl.gather(done, (ahead + 1) % BLOCK, 1)
                lost += b5 * tl.gather(done, (ahead + 2) % BLOCK, 1) + b4 * tl.gather(done, (ahead + 3) % BLOCK, 1)
                lost += b3 * tl.gather(done, (ahead + 4) % BLOCK, 1) + b2 * tl.gather(done, (ahead + 5) % BLOCK, 1)
                lost += b1 * tl.gather(done, (ahead + 6) % BLOCK, 1) + b0 * tl.gather(done, (ahead + 7) % BLOCK, 1)
                row = top + i - 14
                to = out + (plane * height + row) * width + column
                tl.store(to, tl.sum(lost, 0)[None, :], writes & (row < height))
        x0, x1, x2, x3, x4, x5, x6 = x1, x2, x3, x4, x5, x6, x7
        g0, g1, g2, g3, g4, g5, g6 = g1, g2, g3, g4, g5, g6, g7


class Filter:
    """One ``AdaptiveFrame`` with its tables on the device. If ``mixed``, it decorrelates the image's channels.

    ``coarse`` is the filter for the coarsened plane, with the columns and weights that coarsen each of its two axes.
    """

    def __init__(
        self,
        guide: Tensor,
        ndim: int,
        mixed: bool,
        bands: Tensor | None,
        variance: Tensor | None,
        coarse: tuple[Filter, list[tuple[np.ndarray, np.ndarray]]] | None,
    ) -> None:
        channels, (slices, depth) = guide.shape[1] if mixed else 1, (guide.shape[-3], _DEPTH) if ndim == 3 else (1, 1)
        layers, (height, width) = layers_of(channels, slices, depth), guide.shape[-2:]
        self._shape = (-1, layers.planes, height, width)
        self._mix = self._unmix = None
        if channels * depth > 1:
            self._mix = Sparse(*layers.image, layers.planes, guide)
            self._unmix = Sparse(*layers.out, layers.planes, guide, transposed=True)

        def in_layers(x: Tensor, mix: tuple[np.ndarray, np.ndarray]) -> Tensor:
            x = x.reshape(self._shape)
            return Sparse(*mix, layers.planes, x)(x, 1) if depth > 1 else x.contiguous()

        self._guide = in_layers(guide, layers.guide)
        self._variance = None if variance is None else in_layers(variance, layers.variance)
        table = np.tile(np.append(_SQUARES, _SQUARES[0] / 64)[:, None], (*self._guide.shape[:2], 1, 8))
        table[:, layers.keeps_mean, 8, 0] = 0
        gains = upload(table, guide)
        if bands is not None:
            bands = bands.expand(*guide.shape[:-ndim], *(depth, 8, 8)[-ndim:]).reshape(-1, channels * depth, 8, 8)
            gains[:, :, :8].div_(torch.index_select(bands, 1, upload(layers.kinds, guide)))
        self._tall = -(-height // -(-height // _ROWS))
        borders = mirrored(height, _HALO, _HALO + self._tall), mirrored(width, _HALO, _HALO)
        self._tables = gains, *(upload(part, guide) for part in (dct_matrix(8), *borders))
        self._coarse = None
        if coarse is not None:
            axes = list(zip(coarse[1], (height, width), strict=True))
            self._coarse = coarse[0], [Sparse(*rows, n, guide, back) for back in (False, True) for rows, n in axes]

    def lost(self, x: Tensor) -> Tensor:
        """(Id − W) x"""
        x = x.contiguous()
        image = x.view(self._shape) if self._mix is None else self._mix(x.view(self._shape), 1)
        out, (groups, layers, height, width) = torch.empty_like(image), image.shape
        lanes, variance = groups * layers * -(-height // self._tall) * (width + _HALO), self._variance
        arrays = image, self._guide, image[:0] if variance is None else variance, out, *self._tables
        sizes = groups * layers, height, width, self._tall, variance is not None
        strips(-(-lanes // (strips.block - _HALO)), *arrays, *sizes)
        out = (out if self._unmix is None else self._unmix(out, 1)).view(x.shape)
        if self._coarse is not None:
            coarse, (down, across, back_down, back_across) = self._coarse
            out += back_down(back_across(coarse.lost(across(down(x, -2), -1)), -1), -2)
        return out
