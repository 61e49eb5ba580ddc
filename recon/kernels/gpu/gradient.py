"""A norm of the gradient in the reduced iteration: differences, shrinkage and update in one pass, and the adjoint.

Images are ``[plane][depth][height][width]``, and a coordinate has one such array for each component, x last.
``numbers`` holds the three reciprocal spacings, λ and Huber's δ, and then for each plane weight/ρ, the old ρ over the
new, the old ρ, and −ρ.
"""

from typing import Any

import triton
import triton.language as tl

from recon.kernels.gpu.launch import kernel
from recon.kernels.gpu.places import chunk


@triton.jit
def _slope(
    x: tl.tensor, q: tl.tensor, live: tl.tensor, step: tl.tensor, here: tl.tensor, reciprocal: tl.tensor,
    ratio: tl.tensor, penalised: tl.tensor,
) -> Any:  # fmt: skip
    """Along one axis: the difference g, the scaled dual u, and g + u where that is penalised."""
    slope = tl.where(live, (tl.load(x + step, live, 0) - here) * reciprocal, 0)
    dual = (slope - tl.load(q, live, 0)) * ratio
    return slope, dual, tl.where(penalised, slope + dual, 0)


@triton.jit
def _clipped(value: tl.tensor, cut: tl.tensor) -> Any:
    return tl.where(value > cut, cut, tl.where(value < -cut, -cut, value))


@kernel(reads="x q numbers", writes="out sums", block=256)
def shrink(
    x: tl.tensor, q: tl.tensor, out: tl.tensor, numbers: tl.tensor, sums: tl.tensor, planes: tl.tensor,
    depth: tl.tensor, height: tl.tensor, width: tl.tensor, deep: tl.tensor, high: tl.tensor, wide: tl.tensor,
    components: tl.tensor, channels: tl.tensor, wraps: tl.tensor, masked: tl.tensor, apart: tl.tensor,
    certifying: tl.tensor, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """With g = ∇x and b = prox(2g − q), set ``out`` to q + λ(b − g), and ``sums`` to ‖b − g‖² for each program.

    When certifying, set ``out`` to b*/ρ and ``sums`` to the slack over ρ. So many ``channels`` share one norm, and
    if ``masked``, only differences within ``deep``, ``high`` and ``wide`` are penalised.
    """
    area = height * width
    volume = depth * area
    group, at, live = chunk(volume, BLOCK)
    z, y, i = at // area, at // width % height, at % width
    right = tl.where(i + 1 < width, 1, (1 - width) * wraps)
    down = tl.where(y + 1 < height, width, (width - area) * wraps)
    behind = tl.where(z + 1 < depth, area, (area - volume) * wraps)
    inside, three = (z < deep) & (y < high) & (i < wide), live & (components == 3)
    in_x, in_y, in_z = inside & (i + masked < wide), inside & (y + masked < high), inside & (z + masked < deep)
    at_y = (components - 2).to(tl.int64) * planes * volume
    at_x = (components - 1).to(tl.int64) * planes * volume
    hz, hy, hx = tl.load(numbers), tl.load(numbers + 1), tl.load(numbers + 2)
    relaxation, delta = tl.load(numbers + 3), tl.load(numbers + 4)
    cut, ratio = tl.load(numbers + 5 + 4 * group * channels), tl.load(numbers + 6 + 4 * group * channels)

    joint = tl.full([BLOCK], 0, x.dtype.element_ty)
    steepness, found = joint, joint
    # Coupled channels are visited twice: for their joint length, then for the update.
    for turn in range(tl.where(channels > 1, 0, 1), 2 * channels):
        to = (group * channels + turn % channels) * volume + at
        here = tl.load(x + to, live, 0)
        gx, ux, px = _slope(x + to, q + at_x + to, live, right, here, hx, ratio, in_x)
        gy, uy, py = _slope(x + to, q + at_y + to, live, down, here, hy, ratio, in_y)
        gz, uz, pz = _slope(x + to, q + to, three, behind, here, hz, ratio, in_z)
        if (turn < channels) | (channels == 1):
            joint += px * px + py * py + pz * pz
            steepness += gx * gx + gy * gy + gz * gz
        if turn >= channels:
            if apart != 0:
                px, py, pz = _clipped(px, cut), _clipped(py, cut), _clipped(pz, cut)
            else:
                factor = cut / tl.maximum(tl.sqrt(joint), tl.maximum(cut + delta, 1e-30))
                px, py, pz = px * factor, py * factor, pz * factor
            if certifying != 0:
                found -= gx * px + gy * py + gz * pz
                if apart != 0:
                    found += cut * (tl.abs(gx) + tl.abs(gy) + tl.abs(gz))
                elif turn == channels:
                    length = tl.sqrt(steepness)
                    core = tl.minimum(length, delta)
                    found += cut * (length - core + core * core / tl.maximum(delta + delta, 1e-30))
                found += (px * px + py * py + pz * pz) * delta / tl.maximum(cut + cut, 1e-30)
            else:
                ex, ey, ez = ux - px, uy - py, uz - pz
                found += ex * ex + ey * ey + ez * ez
                px, py, pz = gx - ux + ex * relaxation, gy - uy + ey * relaxation, gz - uz + ez * relaxation
            tl.store(out + at_x + to, px, live)
            tl.store(out + at_y + to, py, live)
            tl.store(out + to, pz, three)
    tl.store(sums + tl.program_id(0), tl.sum(found))


@kernel(reads="q base numbers", writes="out")
def adjoint(
    q: tl.tensor, base: tl.tensor, out: tl.tensor, numbers: tl.tensor, planes: tl.tensor, depth: tl.tensor,
    height: tl.tensor, width: tl.tensor, components: tl.tensor, has_base: tl.tensor, certifying: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """``out`` = ``base`` + ρ∇*q with the old ρ, or when certifying ``base`` − ρ∇*q. Neumann borders hold zeros in q."""
    area = height * width
    volume = depth * area
    plane, at, live = chunk(volume, BLOCK)
    to, three = plane * volume + at, live & (components == 3)
    qy = q + (components - 2).to(tl.int64) * planes * volume + to
    qx = q + (components - 1).to(tl.int64) * planes * volume + to
    left = tl.load(qx + tl.where(at % width > 0, -1, width - 1), live, 0)
    up = tl.load(qy + tl.where(at % area >= width, -width, area - width), live, 0)
    before = tl.load(q + to + tl.where(at >= area, -area, volume - area), three, 0)
    value = (left - tl.load(qx, live, 0)) * tl.load(numbers + 2) + (up - tl.load(qy, live, 0)) * tl.load(numbers + 1)
    value += (before - tl.load(q + to, three, 0)) * tl.load(numbers)
    value *= tl.load(numbers + 7 + 4 * plane + certifying)
    tl.store(out + to, value + tl.load(base + to, live & (has_base != 0), 0), live)
