"""Find groups of similar 8×8 patches, and filter across each. ``functions/group_filter.py`` has the formula.

An image is flat, and a patch is known by the index of its first pixel.
"""

from typing import Any

import numpy as np

from recon.kernels.lanes import (
    HALF,
    WIDTH,
    _operation,
    load,
    load_halves,
    multiply_add,
    splat,
    store,
    total,
    transpose,
    where_less,
)
from recon.kernels.launch import inline, inner, kernel
from recon.kernels.small_matrices import invert, multiply

_AREA = HALF * HALF
_FAR = 1e30  # a candidate at this distance lies outside the image


@_operation(4, "nothing")
def _add_halves(e: Any) -> Any:
    """(array, index, index, vector): add 8 numbers at each place."""
    for half in range(2):
        address = e.address(0, e.integer(1 + half), HALF)
        part = e.shuffle(e.values[3], e.values[3], range(half * HALF, (half + 1) * HALF))
        e.builder.store(e.builder.fadd(e.read(address), part), address, align=4)


@inline
def _to_cache_line(room: Any) -> int:
    return -np.int64(room.ctypes.data) % 64 // room.itemsize


@inner
def _distances(guide: Any, pitch: int, corner: int, runs: Any, bias: Any, out: Any) -> None:
    """To the patches at ``runs`` from the corner, and the 15 after each. Four runs at a time hide the latency."""
    for run in range(0, len(runs), 4):
        at = run * WIDTH
        a, b, c, d = load(bias, at), load(bias, at + WIDTH), load(bias, at + 2 * WIDTH), load(bias, at + 3 * WIDTH)
        p, q, r, s = runs[run], runs[run + 1], runs[run + 2], runs[run + 3]
        for row in range(HALF):
            for column in range(HALF):
                pixel = corner + row * pitch + column
                own = splat(guide, guide[np.uint64(pixel)])
                e, f = load(guide, pixel + p) - own, load(guide, pixel + q) - own
                g, h = load(guide, pixel + r) - own, load(guide, pixel + s) - own
                a, b, c, d = multiply_add(e, e, a), multiply_add(f, f, b), multiply_add(g, g, c), multiply_add(h, h, d)
        store(out, at, a)
        store(out, at + WIDTH, b)
        store(out, at + 2 * WIDTH, c)
        store(out, at + 3 * WIDTH, d)


@inner
def _count_below(values: Any, bound: float) -> float:
    limit, one, zero = splat(values, bound), splat(values, 1.0), splat(values, 0.0)
    even = odd = zero
    for at in range(0, len(values), 2 * WIDTH):
        even += where_less(load(values, at), limit, one, zero)
        odd += where_less(load(values, at + WIDTH), limit, one, zero)
    return total(even + odd)


@inner
def _bracket(values: Any, wanted: int, guess: float) -> tuple[float, float]:
    """Bounds with at most and at least ``wanted`` values below them, which differ only if values tie."""
    low, high, bound = 0.0, _FAR, guess
    for _ in range(64):
        count = _count_below(values, bound)
        if count == wanted:
            return bound, bound
        low, high = (bound, high) if count < wanted else (low, bound)
        bound = 3 * low if high == _FAR else high / 3 if low == 0 else (low + high) / 2
    return low, high


@kernel(seconds=1.5)
def match(begin: int, end: int, guide: Any, pitch: int, corners: Any, runs: Any, bias: Any, chosen: Any) -> None:
    """For each corner, the numbers of its nearest candidates. ``chosen`` keeps its entries where there are too few."""
    wanted, guess = chosen.shape[1], 1.0
    room = np.empty(len(bias) + WIDTH, guide.dtype)
    distances = room[_to_cache_line(room) :][: len(bias)]
    found, rounded = np.empty(len(bias) + 1, np.int64), np.empty(2, guide.dtype)
    for group in range(begin, end):
        _distances(guide, pitch, corners[group], runs, bias, distances)
        rounded[0], rounded[1] = _bracket(distances, wanted, guess)
        low, high, count = rounded[0], rounded[1], 0
        for candidate in range(len(bias)):
            found[np.uint64(count)] = candidate
            count += distances[candidate] < low
        if count < wanted:
            for candidate in range(len(bias)):
                found[count] = candidate
                count += low <= distances[candidate] < high
        for j in range(min(count, wanted)):
            chosen[group, j] = found[j]
        guess = min(max(low, 1e-6), 1e12)


@inline
def _eight(start: int, step: int) -> Any:
    half = start + 4 * step
    return start, start + step, start + 2 * step, start + 3 * step, half, half + step, half + 2 * step, half + 3 * step


@inner
def _loss(pilot: Any, pitch: int, members: Any, ridge: float, floor: float, room: Any, out: Any) -> None:
    """out = r (P Pᵀ + max(r, floor · trace))⁻¹, for the centred patches P."""
    size = len(members)
    patches, columns, gram = room, room[size * _AREA :], room[2 * size * _AREA :]
    for part in range(0, _AREA, WIDTH):
        mean, down = splat(pilot, 0.0), part // HALF * pitch
        for j in range(size):
            rows = load_halves(pilot, members[j] + down, members[j] + down + pitch)
            store(patches, j * _AREA + part, rows)
            mean += rows
        mean = mean / size
        for j in range(size):
            store(patches, j * _AREA + part, load(patches, j * _AREA + part) - mean)
    for j in range(0, size, HALF):
        for i in range(0, _AREA, HALF):
            transpose(patches, _eight(j * _AREA + i, _AREA), columns, _eight(i * size + j, size))
    multiply(columns, columns, gram, _AREA, size, size)
    trace = 0.0
    for j in range(size):
        trace += gram[j * size + j]
    added = max(ridge, floor * trace)
    for j in range(size):
        gram[j * size + j] += added
    invert(gram, size, patches, columns, out)
    for at in range(0, size * size, WIDTH):
        store(out, at, load(out, at) * ridge)


@inner
def _sharpen(loss: Any, size: int, room: Any) -> None:
    """L ← 3 L² − 2 L³"""
    square, cube = room, room[size * size :]
    multiply(loss, loss, square, size, size, size)
    multiply(square, loss, cube, size, size, size)
    for at in range(0, size * size, WIDTH):
        store(loss, at, load(square, at) * 3.0 - load(cube, at) * 2.0)


@inner
def _add_lost(out: Any, image: Any, roots: Any, pitch: int, members: Any, window: Any, loss: Any, room: Any) -> None:
    size = len(members)
    patches, factors, lost = room, room[size * _AREA :], room[2 * size * _AREA :]
    for part in range(0, _AREA, WIDTH):
        mean = mass = splat(image, 0.0)
        for j in range(size):
            at = members[j] + part // HALF * pitch
            rows, factor = load_halves(image, at, at + pitch), load_halves(roots, at, at + pitch)
            store(patches, j * _AREA + part, rows)
            store(factors, j * _AREA + part, factor)
            mean, mass = multiply_add(factor * factor, rows, mean), multiply_add(factor, factor, mass)
        mean = mean / mass
        for at in range(part, size * _AREA, _AREA):
            store(patches, at, (load(patches, at) - mean) * load(factors, at))
    multiply(loss, patches, lost, size, size, _AREA)
    for part in range(0, _AREA, WIDTH):
        mean = mass = splat(image, 0.0)
        for at in range(part, size * _AREA, _AREA):
            factor = load(factors, at)
            mean, mass = multiply_add(factor, load(lost, at), mean), multiply_add(factor, factor, mass)
        mean, share = mean / mass, load(window, part)
        for j in range(size):
            at, factor = members[j] + part // HALF * pitch, load(factors, j * _AREA + part)
            _add_halves(out, at, at + pitch, (load(lost, j * _AREA + part) - mean * factor) * factor * share)


@kernel(seconds=4.0)
def add_lost(
    begin: int,
    end: int,
    images: Any,
    cells: Any,
    pitch: int,
    members: Any,
    roots: Any,
    window: Any,
    ridges: Any,
    floor: float,
    sharpenings: int,
    stored: Any,
    known: bool,
) -> None:
    """Add what the filter takes from each channel. ``images`` are the sum, the image and the pilot.

    An item is a cell, a range of groups that touch no pixel of another's. ``stored`` is empty, or holds every loss
    matrix: to be read if ``known``, and otherwise to be written.
    """
    out, image, pilot = images
    size = members.shape[1]
    room = np.empty(4 * size * _AREA + WIDTH, roots.dtype)
    room = room[_to_cache_line(room) :]
    for cell in range(begin, end):
        for channel in range(len(image)):
            for group in range(cells[cell, 0], cells[cell, 1]):
                loss = stored[channel, group] if len(stored) else room[3 * size * _AREA :]
                if not known:
                    _loss(pilot[channel], pitch, members[group], ridges[channel, group], floor, room, loss)
                    for _ in range(sharpenings):
                        _sharpen(loss, size, room)
                _add_lost(out[channel], image[channel], roots, pitch, members[group], window, loss, room)
