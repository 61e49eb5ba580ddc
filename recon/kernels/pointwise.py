"""Penalties that act on each entry alone, and the measurements of a stopping check.

Arrays have one or more rows for each problem of a batch, and a work item is one chunk of one row.
"""

from typing import Any

import numpy as np

from recon.kernels.kinds import ABSOLUTE, ASYMMETRIC, BOX, QUADRATIC
from recon.kernels.lanes import (
    WIDTH,
    at_least,
    at_most,
    first,
    load_some,
    root,
    splat,
    store,
    store_some,
    total,
    where_less,
)
from recon.kernels.launch import inner, kernel

CHUNK = 4096


@inner
def _parameter(values: Any, row: int, i: int, left: int) -> Any:
    """A parameter has one row or as many as the arrays, and one column or one for each entry."""
    row = row if len(values) > 1 else 0
    if values.shape[1] == 1:
        return splat(values, values[row, 0])
    return load_some(values, row * values.shape[1] + i, left, 0.0)


@kernel(seconds=1.0)
def update(
    begin: int, end: int, kind: int, w: Any, q: Any, one: Any, two: Any, three: Any, numbers: Any, sums: Any
) -> None:
    """With b = prox(2w − q), set q to q + λ(b − w), and ``sums`` to ‖b − w‖².

    The parameters are the weight and the centre, and for an asymmetric quadratic the weight above that; for a box, its
    bounds; for Poisson, the weight (negative where unpenalised), the centre and the counts.
    ``numbers`` has ρ, the old ρ over the new, and λ for each row.
    """
    length = w.shape[1]
    chunks = (length + CHUNK - 1) // CHUNK
    for item in range(begin, end):
        row, start = item // chunks, item % chunks * CHUNK
        rho, ratio, relaxation = numbers[row, 0], numbers[row, 1], numbers[row, 2]
        step, found = 1 / rho, splat(w, 0.0)
        for i in range(start, min(start + CHUNK, length), WIDTH):
            at, left = row * length + i, length - i
            image = load_some(w, at, left, 0.0)
            dual = (image - load_some(q, at, left, 0.0)) * ratio
            a, b = _parameter(one, row, i, left), _parameter(two, row, i, left)
            if kind == BOX:
                gap = at_most(at_least(image + dual, a), b) - image
            elif kind == QUADRATIC:
                gap = dual - (image - b + dual) * (a / (a + rho))
            elif kind == ASYMMETRIC:
                weight = where_less(0.0 - (image - b + dual), 0.0, _parameter(three, row, i, left), a)
                gap = dual - (image - b + dual) * (weight / (weight + rho))
            elif kind == ABSOLUTE:
                gap = dual - at_least(at_most(image - b + dual, a * step), a * -step)
            else:
                shifted, product = image - b + dual - a * step, a * step * _parameter(three, row, i, left)
                larger = (at_least(shifted, 0.0 - shifted) + root(shifted * shifted + product * 4.0)) * 0.5
                mean = where_less(shifted, 0.0, product / at_least(larger, 1e-30), larger)
                gap = where_less(a, 0.0, dual, mean - (image - b))
            gap = first(gap, left)
            found += gap * gap
            store_some(q, at, left, image - dual + gap * relaxation)
        sums[item] = total(found)


@kernel(seconds=0.6)
def update_window(
    begin: int, end: int, w: Any, q: Any, data: Any, starts: Any, columns: Any, numbers: Any, sums: Any
) -> None:
    """The same for a square on a window, whose data are read in place. A row is a line of the image, and a work item.

    ``starts`` says where each line's data begin, or is −1 outside the window, which lies between ``columns``.
    ``numbers`` has, for each problem, weight/(weight + ρ), the old ρ over the new, and λ.
    """
    length, lines = w.shape[1], len(w) // len(numbers)
    for row in range(begin, end):
        problem, found = row // lines, splat(w, 0.0)
        share, ratio, relaxation = numbers[problem, 0], numbers[problem, 1], numbers[problem, 2]
        ends = (0, columns[0], columns[1], length) if starts[row] >= 0 else (0, length, length, length)
        for part in range(3):
            for i in range(ends[part], ends[part + 1], WIDTH):
                at, left = row * length + i, ends[part + 1] - i
                image = load_some(w, at, left, 0.0)
                gap = dual = (image - load_some(q, at, left, 0.0)) * ratio
                if part == 1:
                    gap = dual - (image - load_some(data, starts[row] + i - ends[1], left, 0.0) + dual) * share
                found += gap * gap
                store_some(q, at, left, image - dual + gap * relaxation)
        sums[row] = total(found)


@kernel(seconds=0.6)
def movement(begin: int, end: int, new: Any, starts: Any, old: Any, found: Any) -> None:
    """Copy ``new`` to ``old``. For each chunk, ``found`` gets ‖new − old‖², the least and the largest of ``new``.

    ``new`` is flat, and its rows begin at ``starts``.
    """
    length, lanes = old.shape[1], np.empty(2 * WIDTH, new.dtype)
    chunks = (length + CHUNK - 1) // CHUNK
    for item in range(begin, end):
        row, start = item // chunks, item % chunks * CHUNK
        any_value = new[starts[row] + start]
        square, low, high = splat(new, 0.0), splat(new, any_value), splat(new, any_value)
        for i in range(start, min(start + CHUNK, length), WIDTH):
            at, left = row * length + i, length - i
            value = load_some(new, starts[row] + i, left, any_value)
            change = value - load_some(old, at, left, any_value)
            square, low, high = square + change * change, at_most(low, value), at_least(high, value)
            store_some(old, at, left, value)
        store(lanes, 0, low)
        store(lanes, WIDTH, high)
        for j in range(1, WIDTH):
            lanes[0], lanes[WIDTH] = min(lanes[0], lanes[j]), max(lanes[WIDTH], lanes[WIDTH + j])
        found[item, 0], found[item, 1], found[item, 2] = total(square), lanes[0], lanes[WIDTH]
