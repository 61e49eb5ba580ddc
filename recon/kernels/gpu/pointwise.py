"""Penalties that act on each entry alone, and the measurements of a stopping check. A row is one problem."""

import triton.language as tl

from recon.kernels import kinds
from recon.kernels.gpu.launch import kernel
from recon.kernels.gpu.places import chunk

_ABSOLUTE, _BOX = tl.constexpr(kinds.ABSOLUTE), tl.constexpr(kinds.BOX)
_POISSON, _ASYMMETRIC = tl.constexpr(kinds.POISSON), tl.constexpr(kinds.ASYMMETRIC)


@kernel(reads="w one two three numbers", updates="q", writes="sums")
def update(
    w: tl.tensor, q: tl.tensor, one: tl.tensor, two: tl.tensor, three: tl.tensor, numbers: tl.tensor, sums: tl.tensor,
    length: tl.tensor, kind: tl.tensor, one_varies: tl.tensor, two_varies: tl.tensor, three_varies: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """With b = prox(2w − q), set q to q + λ(b − w), and ``sums`` to ‖b − w‖² for each program.

    The parameters are those of ``patterns.entrywise``, with a number for each entry if they vary, or else for each row.
    ``numbers`` has ρ, the old ρ over the new, and λ for each row.
    """
    row, at, live = chunk(length, BLOCK)
    to = row * length + at
    rho, ratio, relaxation = tl.load(numbers + 3 * row), tl.load(numbers + 3 * row + 1), tl.load(numbers + 3 * row + 2)
    a = tl.load(one + tl.where(one_varies != 0, to, row), live, 0)
    b = tl.load(two + tl.where(two_varies != 0, to, row), live, 0)
    c = tl.load(three + tl.where(three_varies != 0, to, row), live, 0)
    image = tl.load(w + to, live, 0)
    dual = (image - tl.load(q + to, live, 0)) * ratio
    centre, cut = image - b + dual, a / rho
    if kind == _BOX:
        gap = tl.where(image + dual < a, a, tl.where(image + dual > b, b, image + dual)) - image
    elif kind == _ABSOLUTE:
        gap = dual - tl.where(centre > cut, cut, tl.where(centre < -cut, -cut, centre))
    elif kind == _POISSON:
        shifted, product = centre - cut, tl.maximum(cut, 0) * c
        larger = (tl.abs(shifted) + tl.sqrt(shifted * shifted + 4 * product)) / 2
        mean = tl.where(shifted < 0, product / tl.maximum(larger, 1e-30), larger)
        gap = tl.where(a < 0, dual, mean - (image - b))
    else:
        weight = tl.where((centre > 0) & (kind == _ASYMMETRIC), c, a)
        gap = dual - centre * (weight / (weight + rho))
    tl.store(q + to, image - dual + gap * relaxation, live)
    tl.store(sums + tl.program_id(0), tl.sum(tl.where(live, gap * gap, 0)))


@kernel(reads="new", updates="old", writes="found", block=2048)
def movement(new: tl.tensor, old: tl.tensor, found: tl.tensor, length: tl.tensor, BLOCK: tl.constexpr) -> None:
    """Copy ``new`` to ``old``. For each program, ``found`` gets ‖new − old‖², the least and the largest of ``new``."""
    row, at, live = chunk(length, BLOCK)
    value = tl.load(new + row * length + at, live, 0)
    change = value - tl.load(old + row * length + at, live, 0)
    tl.store(old + row * length + at, value, live)
    tl.store(found + 3 * tl.program_id(0), tl.sum(change * change))
    tl.store(found + 3 * tl.program_id(0) + 1, tl.min(tl.where(live, value, float("inf"))))
    tl.store(found + 3 * tl.program_id(0) + 2, tl.max(tl.where(live, value, -float("inf"))))
