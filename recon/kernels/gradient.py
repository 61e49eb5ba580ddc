"""A norm of the gradient in the reduced iteration: differences, shrinkage and update in one pass, and the adjoint.

Images are ``[plane][depth][height][width]``, and a coordinate has one such array for each component, x last.
"""

from typing import Any

import numpy as np

from recon.kernels.lanes import (
    WIDTH,
    at_least,
    at_most,
    first,
    joined,
    load,
    load_some,
    root,
    splat,
    store,
    store_some,
    total,
)
from recon.kernels.launch import inline, kernel


def _row(three: bool, certifying: bool) -> Any:
    """The usual case of ``shrink``, compiled without its branches: whole vectors, all penalised, of one channel."""

    @inline
    def row(x: Any, q: Any, out: Any, places: Any, edge: Any, steps: Any, cut: Any, ratio: Any, shortest: Any) -> Any:
        begin, end, border, down, behind = places
        hz, hy, hx, relaxation = steps[0], steps[1], steps[2], steps[3]
        at_y, found = len(x) if three else 0, splat(x, 0.0)
        at_x, at = at_y + len(x), begin
        while at < end:
            here, right = load(x, at), load(x, at + 1)
            if at + WIDTH == border:
                right = joined(right, WIDTH - 1, edge)
            gx, gy = (right - here) * hx, (load(x, at + down) - here) * hy
            ux, uy = (gx - load(q, at_x + at)) * ratio, (gy - load(q, at_y + at)) * ratio
            px, py = gx + ux, gy + uy
            if three:
                gz = (load(x, at + behind) - here) * hz
                uz = (gz - load(q, at)) * ratio
                pz = gz + uz
                factor = cut / at_least(root(px * px + py * py + pz * pz), shortest)
                ez = uz - pz * factor
                found += ez * ez
                store(out, at, gz - uz + ez * relaxation)
            else:
                factor = cut / at_least(root(px * px + py * py), shortest)
            px, py = px * factor, py * factor
            if certifying:
                found += cut * root(gx * gx + gy * gy) - (gx * px + gy * py)
            else:
                ex, ey = ux - px, uy - py
                found += ex * ex + ey * ey
                px, py = gx - ux + ex * relaxation, gy - uy + ey * relaxation
            store(out, at_x + at, px)
            store(out, at_y + at, py)
            at += WIDTH
        return found

    return row


_plane_row, _volume_row, _plane_slack = _row(False, False), _row(True, False), _row(False, True)


@inline
def _next_row(plane: int, z: int, y: int, depth: int, height: int) -> tuple[int, int, int]:
    if y + 1 < height:
        return plane, z, y + 1
    return (plane, z + 1, 0) if z + 1 < depth else (plane + 1, 0, 0)


@kernel(seconds=2.5)
def shrink(
    begin: int, end: int, x: Any, q: Any, out: Any, layout: Any, steps: Any, cuts: Any, ratios: Any, sums: Any
) -> None:
    """With g = ∇x and b = prox(2g − q), set ``out`` to q + λ(b − g), and ``sums`` to ‖b − g‖² for each row.

    When certifying, set ``out`` to b*/ρ and ``sums`` to the slack over ρ. ``steps`` holds the reciprocal spacings, λ
    and Huber's δ; ``cuts`` holds weight/ρ for each plane, and ``ratios`` the old ρ over the new.
    """
    depth, height, width, deep, high, wide, components, channels, wraps, masked, apart, certifying = layout[:12]
    hz, hy, hx, relaxation, delta = steps[:5]
    size, area, volume = len(x), height * width, depth * height * width
    three, at_y, at_x = components == 3, (components - 2) * size, (components - 1) * size
    zero = splat(x, 0.0)
    group, z, y = begin // (depth * height), begin // height % depth, begin % height
    for item in range(begin, end):
        row = group * channels * volume + z * area + y * width
        down = width if y + 1 < height else (width - area) * wraps
        behind = area if z + 1 < depth else (area - volume) * wraps
        # How many differences of this row are penalised, along each axis.
        inside = wide if z < deep and y < high else 0
        count_x, count_y, count_z = inside - masked, inside * (y + masked < high), inside * (z + masked < deep)
        cut, ratio = splat(x, cuts[group * channels]), splat(x, ratios[group * channels])
        shortest, found = at_least(cut + delta, 1e-30), zero
        begun = 0
        if channels == 1 and not apart and count_y > 0 and (count_z > 0 or not three) and row + width < size:
            begun, edge = count_x // WIDTH * WIDTH, x[row + (0 if wraps else width - 1)]
            places = row, row + begun, row + width, down, behind
            arguments = x, q, out, places, edge, steps, cut, ratio, shortest
            if not certifying:
                found = _volume_row(*arguments) if three else _plane_row(*arguments)
            elif three or delta:
                begun = 0
            else:
                found = _plane_slack(*arguments)
        for i in range(begun, width, WIDTH):
            left, joint, joint_slope = width - i, zero, zero
            # Coupled channels are visited twice: for their joint length, then for the update.
            for turn in range(0 if channels > 1 else 1, 2 * channels):
                line = row + (turn if turn < channels else turn - channels) * volume
                at = line + i
                here = load_some(x, at, left, 0.0)
                edge = x[line + (0 if wraps else width - 1)] if left <= WIDTH else x[0]
                gx = first((load_some(x, at + 1, left - 1, edge) - here) * hx, left)
                gy = (load_some(x, at + down, left, 0.0) - here) * hy
                ux, uy = (
                    (gx - load_some(q, at_x + at, left, 0.0)) * ratio,
                    (gy - load_some(q, at_y + at, left, 0.0)) * ratio,
                )
                px, py = first(gx + ux, count_x - i), first(gy + uy, count_y - i)
                gz = uz = pz = zero
                square = px * px + py * py
                if three:
                    gz = (load_some(x, at + behind, left, 0.0) - here) * hz
                    uz = (gz - load_some(q, at, left, 0.0)) * ratio
                    pz = first(gz + uz, count_z - i)
                    square += pz * pz
                if turn < channels:
                    joint += square
                    joint_slope += gx * gx + gy * gy + gz * gz
                    continue
                if apart:
                    low = zero - cut
                    px, py, pz = (
                        at_least(at_most(px, cut), low),
                        at_least(at_most(py, cut), low),
                        at_least(at_most(pz, cut), low),
                    )
                else:
                    factor = cut / at_least(root(joint if channels > 1 else square), shortest)
                    px, py, pz = px * factor, py * factor, pz * factor
                if certifying:
                    found -= gx * px + gy * py + gz * pz
                    if apart:
                        found += cut * (root(gx * gx) + root(gy * gy) + root(gz * gz))
                    elif turn == channels:
                        length = root(joint_slope if channels > 1 else gx * gx + gy * gy + gz * gz)
                        core = at_most(length, delta)
                        found += cut * (length - core + core * core / (2 * delta) if delta else length)
                    if delta:
                        found += (px * px + py * py + pz * pz) * delta / at_least(cut + cut, 1e-30)
                else:
                    ex, ey = ux - px, uy - py
                    found += ex * ex + ey * ey
                    px, py = gx - ux + ex * relaxation, gy - uy + ey * relaxation
                    if three:
                        ez = uz - pz
                        found += ez * ez
                        pz = gz - uz + ez * relaxation
                store_some(out, at_x + at, left, px)
                store_some(out, at_y + at, left, py)
                if three:
                    store_some(out, at, left, pz)
        sums[item] = total(found)
        group, z, y = _next_row(group, z, y, depth, height)


@inline
def _divergence(q: Any, base: Any, out: Any, places: Any, steps: Any, begin: int, end: int, left: int) -> None:
    row, width, at_y, up, before = places
    hz, hy, hx = steps
    at_x, at = at_y + len(out), begin
    while at < end:
        previous = load_some(q, at_x + at - 1, left, 0.0)
        if at == row:
            previous = joined(q[at_x + row + width - 1], 1, previous)
        value = (previous - load_some(q, at_x + at, left, 0.0)) * hx
        value += (load_some(q, at_y + at + up, left, 0.0) - load_some(q, at_y + at, left, 0.0)) * hy
        if at_y:
            value += (load_some(q, at + before, left, 0.0) - load_some(q, at, left, 0.0)) * hz
        store_some(out, at, left, value + load_some(base, at, left, 0.0) if len(base) else value)
        at += WIDTH


@kernel(seconds=0.8)
def adjoint(begin: int, end: int, q: Any, base: Any, out: Any, layout: Any, steps: Any, factors: Any) -> None:
    """``out`` = ``base`` + factor·∇*q, for each row; an empty ``base`` is zero. Neumann borders hold zeros in q."""
    depth, height, width, components = layout[0], layout[1], layout[2], layout[6]
    area, whole = height * width, width // WIDTH * WIDTH
    plane, z, y = begin // (depth * height), begin // height % depth, begin % height
    for row in range(begin * width, end * width, width):
        places = (
            row,
            width,
            (components - 2) * len(out),
            -width if y else area - width,
            -area if z else (depth - 1) * area,
        )
        factor = splat(out, factors[plane])
        scaled = factor * steps[0], factor * steps[1], factor * steps[2]
        _divergence(q, base, out, places, scaled, row, row + whole, np.int64(WIDTH))  # inlined, this has no masks
        _divergence(q, base, out, places, scaled, row + whole, row + width, width - whole)
        plane, z, y = _next_row(plane, z, y, depth, height)
