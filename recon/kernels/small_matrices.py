"""Products and inverses of flat, row-major matrices that fit the first-level cache. Sizes are multiples of 16."""

from typing import Any

import numpy as np

from recon.kernels.lanes import WIDTH, load, multiply_add, splat, store
from recon.kernels.launch import inner


@inner
def multiply(a: Any, b: Any, out: Any, depth: int, rows: int, columns: int) -> None:
    """out = aᵀ b, where both have ``depth`` rows."""
    for row in range(0, rows, 8):
        for column in range(0, columns, WIDTH):
            s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = splat(out, 0.0)
            for i in range(depth):
                v, at = load(b, i * columns + column), np.uint64(i * rows + row)  # unsigned, so that none can wrap
                s0, s1 = multiply_add(v, a[at], s0), multiply_add(v, a[at + np.uint64(1)], s1)
                s2, s3 = multiply_add(v, a[at + np.uint64(2)], s2), multiply_add(v, a[at + np.uint64(3)], s3)
                s4, s5 = multiply_add(v, a[at + np.uint64(4)], s4), multiply_add(v, a[at + np.uint64(5)], s5)
                s6, s7 = multiply_add(v, a[at + np.uint64(6)], s6), multiply_add(v, a[at + np.uint64(7)], s7)
            corner = row * columns + column
            store(out, corner, s0)
            store(out, corner + columns, s1)
            store(out, corner + 2 * columns, s2)
            store(out, corner + 3 * columns, s3)
            store(out, corner + 4 * columns, s4)
            store(out, corner + 5 * columns, s5)
            store(out, corner + 6 * columns, s6)
            store(out, corner + 7 * columns, s7)


@inner
def invert(matrix: Any, size: int, work: Any, spare: Any, out: Any) -> None:
    """out = matrix⁻¹ = Mᵀ M, where M inverts the Cholesky factor. ``matrix`` is overwritten; ``work`` gets M."""
    for at in range(0, size * size, WIDTH):
        store(work, at, splat(work, 0.0))
    for j in range(size):
        work[j * size + j] = 1
    # Eliminate in [matrix | Id], four pivots at a time. Only the left's upper and the right's lower triangle matter.
    for top in range(0, size, 4):
        split = top // WIDTH * WIDTH
        for j in range(top, top + 4):
            scale = 1 / np.sqrt(matrix[j * size + j])
            for i in range(j + 1, top + 4):
                spare[i - top] = -matrix[j * size + i] * scale
            _pivot(matrix, size, j, top, scale, spare, split, size)
            _pivot(work, size, j, top, scale, spare, 0, split + WIDTH)
        for column in range(split, size, WIDTH):
            _eliminate(matrix, matrix, size, top, column, column + WIDTH)
        for column in range(0, split + WIDTH, WIDTH):
            _eliminate(work, matrix, size, top, column, size)
    multiply(work, work, out, size, size, size)


@inner
def _pivot(target: Any, size: int, j: int, top: int, scale: float, factors: Any, begin: int, end: int) -> None:
    for column in range(begin, end, WIDTH):
        row = load(target, j * size + column) * scale
        store(target, j * size + column, row)
        for i in range(j + 1, top + 4):
            store(target, i * size + column, multiply_add(row, factors[i - top], load(target, i * size + column)))


@inner
def _eliminate(target: Any, factor: Any, size: int, top: int, column: int, end: int) -> None:
    at = top * size + column
    a, b = load(target, at) * -1.0, load(target, at + size) * -1.0
    c, d = load(target, at + 2 * size) * -1.0, load(target, at + 3 * size) * -1.0
    pitch = np.uint64(size)
    for i in range(top + 4, end):
        own = np.uint64(top * size + i)
        row = multiply_add(b, factor[own + pitch], multiply_add(a, factor[own], load(target, i * size + column)))
        own += pitch + pitch
        store(target, i * size + column, multiply_add(d, factor[own + pitch], multiply_add(c, factor[own], row)))
