"""The solve with N in three passes: transform the rows; transform, divide and invert the columns; invert the rows.

Between the passes a plane is stored in strips, ``[strip][row][16]``. A strip holds 8 frequencies of every row, so
the middle pass works on contiguous memory that fits the cache. In the cosine basis the two halves of a vector are the
real coefficients k and n − k. Where N = a + Σ b·D*D the first axis needs no transform: N is tridiagonal on it.
"""

from typing import Any

import numpy as np

from recon.kernels.fft import ORDER, transform
from recon.kernels.lanes import (
    HALF,
    WIDTH,
    conjugate,
    load,
    load_halves,
    load_some,
    minus_i,
    multiply_add,
    plus_i,
    prefetch,
    product,
    root,
    spin,
    splat,
    store,
    store_some,
    transpose,
    unspin,
)
from recon.kernels.launch import inline, inner, kernel

ROWS, FOURIER, COSINE, TRIDIAGONAL, BACK = range(5)


@inline
def _spaced(at: int, step: int) -> Any:
    return at, at + step, at + 2 * step, at + 3 * step, at + 4 * step, at + 5 * step, at + 6 * step, at + 7 * step


@inline
def _listed(at: int, table: Any, j: int) -> Any:
    t = table[j : j + 8]
    return at + 16 * t[0], at + 16 * t[1], at + 16 * t[2], at + 16 * t[3], at + 16 * t[4], at + 16 * t[5], at + 16 * t[6], at + 16 * t[7]  # fmt: skip  # noqa: E501


@inner
def _exchange(image: Any, at: int, line: Any, ints: Any, back: bool) -> None:
    """Move 16 rows into the lanes of ``line``, 8 as real parts and 8 as imaginary ones, or back."""
    n = ints[0]
    # A cache line of 8 rows is used up before the next 8, since long rows compete for the same cache sets.
    for block in range(0, n, WIDTH):
        for part in range(4):
            half, x = part // 2 * HALF, min(block + part % 2 * HALF, n - HALF)
            rows, lanes = _spaced(at + half * n + x, n), _listed(half, ints, ORDER + n + x)
            if back:
                transpose(line, lanes, image, rows)
            else:
                transpose(image, rows, line, lanes)


@inline
def _ask_ahead(strips: Any, at: int, image: Any, ahead: int) -> None:
    """Fetch some of the next 16 rows, in both layouts. The processor does not foresee the jumps between strips."""
    for half in range(2):
        prefetch(strips, at + WIDTH * (WIDTH + half))
        prefetch(image, ahead + WIDTH * half)


@inner
def _split(
    line: Any, strips: Any, at: int, pitch: int, ints: Any, reals: Any, tile: Any, image: Any, ahead: int
) -> None:
    """Part the spectrum of a + i·b into those of the real rows a and b, and write them to the strips."""
    n, shifts, zero = ints[0], 2 * ints[1], splat(line, 0.0)
    for strip in range(n // 2 // HALF + 1):
        for j in range(HALF):
            k = strip * HALF + j
            _ask_ahead(strips, at + strip * pitch + 2 * WIDTH * j, image, ahead + 2 * WIDTH * k)
            a = b = zero
            if k <= n // 2:
                here = load(line, WIDTH * ints[ORDER + k])
                mirror = conjugate(load(line, WIDTH * ints[ORDER + (n - k if k else 0)]))
                a, b = (
                    spin(here + mirror, reals, shifts + 2 * k),
                    spin(minus_i(zero, here - mirror), reals, shifts + 2 * k),
                )
            store(tile, 2 * WIDTH * j, a)
            store(tile, 2 * WIDTH * j + WIDTH, b)
        for part in range(4):
            target = at + strip * pitch + part // 2 * HALF * WIDTH + part % 2 * HALF
            transpose(tile, _spaced(part * HALF, 2 * WIDTH), strips, _spaced(target, WIDTH))


@inner
def _merge(
    line: Any, strips: Any, at: int, pitch: int, ints: Any, reals: Any, tile: Any, image: Any, ahead: int
) -> None:
    """The inverse of ``_split``, times two."""
    n, shifts = ints[0], 2 * ints[1]
    for strip in range(n // 2 // HALF + 1):
        for part in range(4):
            source = at + strip * pitch + part // 2 * HALF * WIDTH + part % 2 * HALF
            transpose(strips, _spaced(source, WIDTH), tile, _spaced(part * HALF, 2 * WIDTH))
        for j in range(min(HALF, n // 2 + 1 - strip * HALF)):
            k = strip * HALF + j
            _ask_ahead(strips, at + strip * pitch + 2 * WIDTH * j, image, ahead + 2 * WIDTH * k)
            a = unspin(load(tile, 2 * WIDTH * j), reals, shifts + 2 * k)
            b = unspin(load(tile, 2 * WIDTH * j + WIDTH), reals, shifts + 2 * k)
            store(line, WIDTH * ints[ORDER + (n - k if k else 0)], conjugate(minus_i(a, b)))
            store(line, WIDTH * ints[ORDER + k], plus_i(a, b))


@inner
def _cosine(data: Any, base: int, stride: int, ints: Any, reals: Any, inverse: bool, line: Any, work: Any) -> None:
    """Twice the DCT-II of 16 real columns, or n times its inverse."""
    n, shifts = ints[0], 2 * ints[1]
    for j in range(n):
        value = load(data, base + j * stride)
        if inverse:
            value = minus_i(value, load(data, base + (n - j) * stride)) if j else value
            store(line, WIDTH * ints[ORDER + j], unspin(value, reals, shifts + 2 * j))
        else:
            store(line, WIDTH * ints[ORDER + n + j], value)
    transform(line, np.int64(0), np.int64(WIDTH), ints, reals, inverse, work)
    for j in range(n):
        if inverse:
            value = load(line, WIDTH * ints[ORDER + n + j])
        else:
            here, mirror = load(line, WIDTH * ints[ORDER + j]), load(line, WIDTH * ints[ORDER + (n - j if j else 0)])
            value = spin(here, reals, shifts + 2 * j) + unspin(mirror, reals, shifts + 2 * j)
        store(data, base + j * stride, value)


@inner
def _tridiagonal(
    data: Any, base: int, stride: int, n: int, a: Any, b: float, settled: int, scale: float, pivots: Any
) -> None:
    """Solve (a + b·D*D) x = scale·data with Neumann differences D. The pivots are constant from row ``settled`` on."""
    # A pivot is b + excess. Updating the excess, not the pivot, avoids cancellation where b is much larger than a.
    # It is kept as a fraction, so that no row waits for the last one's division. Both parts would grow by `growth`.
    growth = a * 0.5 + b + root(a) * root(a * 0.25 + b)
    unit, over, under, carried, inverse = 1.0 / growth, a, splat(data, 1.0), splat(data, 0.0), a
    own, coupling = a * unit, unit * b
    for j in range(n - 1):
        if j < settled:
            pivot = multiply_add(under, b, over)
            inverse = under / pivot
            over, under = multiply_add(pivot, own, over * coupling), pivot * unit
            store(pivots, j * WIDTH, inverse * b)
        carried = multiply_add(carried, inverse * b, load(data, base + j * stride) * scale * inverse)
        store(data, base + j * stride, carried)
    carried = (load(data, base + (n - 1) * stride) * scale + carried * b) * under / over
    store(data, base + (n - 1) * stride, carried)
    for j in range(n - 2, -1, -1):
        carried = multiply_add(carried, load(pivots, min(j, settled - 1) * WIDTH), load(data, base + j * stride))
        store(data, base + j * stride, carried)


@inner
def _columns(strips: Any, at: int, mode: int, inverse: bool, ints: Any, reals: Any, line: Any, work: Any) -> None:
    """Transform one strip along the axes other than the last."""
    depth, height = ints[0, 0], ints[1, 0]
    for axis in range(1 if mode == TRIDIAGONAL else 0, 2 if mode != TRIDIAGONAL or depth > 1 else 1):
        stride, step = (WIDTH, height * WIDTH) if axis else (height * WIDTH, WIDTH)
        for j in range(0 if ints[axis, 0] == 1 else depth if axis else height):
            if mode == FOURIER and axis:
                transform(strips, at + j * step, stride, ints[axis], reals[axis], inverse, work)
            elif mode == FOURIER:  # on a copy, since a long stride would put every vector in one cache set
                for z in range(depth):
                    store(line, z * WIDTH, load(strips, at + j * step + z * stride))
                transform(line, np.int64(0), np.int64(WIDTH), ints[axis], reals[axis], inverse, work)
                for z in range(depth):
                    store(strips, at + j * step + z * stride, load(line, z * WIDTH))
            else:
                _cosine(strips, at + j * step, stride, ints[axis], reals[axis], inverse, line, work)


@kernel(seconds=6.0)
def solve_pass(
    begin: int,
    end: int,
    mode: int,
    image: Any,
    strips: Any,
    ints: Any,
    reals: Any,
    grams: Any,
    filters: Any,
    weights: Any,
) -> None:
    """One pass over work items ``begin`` to ``end``: groups of 16 rows, or strips.

    ``strips`` has a row for the right side and one for each filter. ``grams`` and ``filters`` have a row for each
    symbol, laid out like the strips of one plane. ``weights`` has a row for each plane: the factors of the grams, then
    of the filters. For a tridiagonal N they are a, b along the first axis, b along the second, b along the rows.
    Without grams, N is the identity.
    """
    depth, height, width = ints[0, 0], ints[1, 0], ints[2, 0]
    rows, count = depth * height, width // 2 // HALF + 1
    groups = (rows + WIDTH - 1) // WIDTH
    pitch, longest = groups * WIDTH * WIDTH, WIDTH * max(ints[0, 1], ints[1, 1], ints[2, 1])
    spare = np.empty(2 * longest + WIDTH * (width + 2 * WIDTH), strips.dtype)
    spare = spare[-spare.ctypes.data % 64 // spare.itemsize :]
    line, work, tile = spare[:longest], spare[longest : 2 * longest], spare[2 * longest :]
    first = strips[0]

    # Flags are computed, never literal: numba would compile a function again for each literal that it is passed.
    if mode in (ROWS, BACK):
        for item in range(begin, end):
            plane, row = item // groups, item % groups * WIDTH
            source, at = (plane * rows + row) * width, plane * count * pitch + row * WIDTH
            size = min(WIDTH, rows - row) * width
            whole = size == WIDTH * width  # the last rows of a plane go through the tile, filled up with zeros
            if mode == BACK:
                _merge(line, first, at, pitch, ints[2], reals[2], tile, image, source + size)
            else:
                for j in range(0, 0 if whole else WIDTH * width, WIDTH):
                    store(tile, j, load_some(image, source + j, size - j, 0.0))
                _exchange(image if whole else tile, source if whole else 0, line, ints[2], mode == BACK)
            transform(line, np.int64(0), np.int64(WIDTH), ints[2], reals[2], mode == BACK, work)
            if mode == BACK:
                _exchange(image if whole else tile, source if whole else 0, line, ints[2], mode == BACK)
                for j in range(0, 0 if whole else size, WIDTH):
                    store_some(image, source + j, size - j, load(tile, j))
            else:
                _split(line, first, at, pitch, ints[2], reals[2], tile, image, source + size)
        return

    for item in range(begin, end):
        plane, strip, at = item // count, item % count, item * pitch
        weight = weights[plane]
        for j in range(len(strips)):
            _columns(strips[j], at, mode, mode < 0, ints, reals, line, work)
        if mode == TRIDIAGONAL:
            lines, length = (height, depth) if depth > 1 else (1, height)
            # The pivots settle like r^(2j), where r is the smaller root of b·r² − (a + 2b)·r + b.
            rate = 2 * np.arcsinh(np.sqrt(weight[0] / (4 * weight[1] + 1e-30)))
            settled = int(min(2.0 + (10.0 if spare.itemsize == 4 else 20.0) / (rate + 1e-30), length))
            scale = 1 / (2 * width * (2 * lines if lines > 1 else 1))
            across = load(grams[0], strip * WIDTH) * weight[3] + weight[0]
            for j in range(lines):
                a = across + weight[2] * grams[1, j]
                _tridiagonal(first, at + j * WIDTH, lines * WIDTH, length, a, weight[1], settled, scale, line)
        else:
            scale = 1 / (2 * width * rows * ((1 + (depth > 1)) * (1 + (height > 1)) if mode == COSINE else 1))
            span = WIDTH if mode == COSINE else HALF
            for row in range(rows):
                here, symbol = at + row * WIDTH, strip * rows + row
                for j in range(len(strips)):
                    prefetch(strips, j * len(first) + here + pitch)
                value, divisor = load(first, here), splat(first, 0.0 if len(grams) else 1.0)
                for j in range(len(grams)):
                    start = j * grams.shape[1] + symbol * span
                    prefetch(grams, start + rows * span)
                    divisor += load_halves(grams, start, start + span - HALF) * weight[j]
                for j in range(len(filters)):
                    prefetch(filters, j * filters.shape[1] + (symbol + rows) * WIDTH)
                    response = conjugate(load(filters, j * filters.shape[1] + symbol * WIDTH))
                    value += product(load(strips, (j + 1) * len(first) + here), response) * weight[len(grams) + j]
                value *= scale / divisor
                store(first, here, value)
                for j in range(len(filters)):
                    response = load(filters, j * filters.shape[1] + symbol * WIDTH)
                    store(strips, (j + 1) * len(first) + here, product(value, response))
        for j in range(len(strips)):
            _columns(strips[j], at, mode, mode >= 0, ints, reals, line, work)
