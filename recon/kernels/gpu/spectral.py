"""What a solve with N does between torch's FFTs. A complex number is two reals side by side.

A table over the frequencies may serve several planes: ``starts`` says where each plane's begins.
"""

from typing import Any

import triton
import triton.language as tl

from recon.kernels.gpu.launch import kernel
from recon.kernels.gpu.places import chunk


@triton.jit
def _load(numbers: tl.tensor, at: tl.tensor, live: tl.tensor) -> Any:
    return tl.load(numbers + 2 * at, live, 0), tl.load(numbers + 2 * at + 1, live, 0)


@triton.jit
def _times(a: tl.tensor, b: tl.tensor, c: tl.tensor, d: tl.tensor) -> Any:
    """(a + ib)(c + id)"""
    return a * c - b * d, a * d + b * c


@triton.jit
def _store(
    numbers: tl.tensor, at: tl.tensor, live: tl.tensor, a: tl.tensor, b: tl.tensor, c: tl.tensor, d: tl.tensor,
) -> None:  # fmt: skip
    """Of (a + ib)(c + id)."""
    tl.store(numbers + 2 * at, a * c - b * d, live)
    tl.store(numbers + 2 * at + 1, a * d + b * c, live)


@kernel(reads="transfer inverse weights", updates="total part", indices="starts")
def fourier(
    total: tl.tensor, part: tl.tensor, transfer: tl.tensor, inverse: tl.tensor, weights: tl.tensor, starts: tl.tensor,
    length: tl.tensor, last: tl.tensor, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """Add weight·conj(transfer)·part to ``total``. If that is the ``last`` part, solve, and filter into ``part``."""
    plane, at, live = chunk(length, BLOCK)
    to, weight = plane * length + at, tl.load(weights + plane)
    c, d = _load(transfer, at, live)
    a, b = _load(part, to, live)
    a, b = _times(a, b, c * weight, -d * weight)
    real, imaginary = _load(total, to, live)
    real, imaginary = real + a, imaginary + b
    if last != 0:
        gain = tl.load(inverse + tl.load(starts + plane) + at, live, 0)
        real, imaginary = real * gain, imaginary * gain
        _store(part, to, live, real, imaginary, c, d)
    tl.store(total + 2 * to, real, live)
    tl.store(total + 2 * to + 1, imaginary, live)


@triton.jit
def _folded(index: tl.tensor, length: tl.tensor) -> Any:
    return tl.where(index % 2 == 0, index // 2, length - 1 - index // 2)


@kernel(reads="source", writes="out")
def shuffle(
    source: tl.tensor, out: tl.tensor, depth: tl.tensor, height: tl.tensor, width: tl.tensor, back: tl.tensor,
    BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """Along each axis, the even entries and then the odd ones backwards, or ``back``. See ``cosine``."""
    volume = depth * height * width
    plane, at, live = chunk(volume, BLOCK)
    line = _folded(at // (height * width), depth) * height + _folded(at // width % height, height)
    there = line * width + _folded(at % width, width)
    value = tl.load(source + plane * volume + tl.where(back != 0, there, at), live, 0)
    tl.store(out + plane * volume + tl.where(back != 0, at, there), value, live)


@triton.jit
def _butterflies(a: tl.tensor, b: tl.tensor, c: tl.tensor, d: tl.tensor) -> Any:
    return (a + b) + (c + d), (a - b) + (c - d), (a + b) - (c + d), (a - b) - (c - d)


@kernel(reads="inverse turns", updates="spectrum", indices="starts", block=128)
def cosine(
    spectrum: tl.tensor, inverse: tl.tensor, turns: tl.tensor, starts: tl.tensor, depth: tl.tensor, height: tl.tensor,
    width: tl.tensor, BLOCK: tl.constexpr,
) -> None:  # fmt: skip
    """Multiply an array's DCT by ``inverse``, in the real FFT of the shuffled array (Makhoul, 1980).

    Turned by exp(−iπk/2n), which ``turns`` lists for each axis, frequency k of that FFT is C[k] − i·C[n − k]. Along the
    last axis these are its real and imaginary parts. Along the others, sums and differences with frequency −k part
    them, so an entry is worked together with its three mirror images.
    """
    half, rows = width // 2 + 1, height // 2 + 1
    plane, at, live = chunk((depth // 2 + 1) * rows * half, BLOCK)
    z, y, i = at // (rows * half), at // half % rows, at % half
    other_z, other_y, other_i = (depth - z) % depth, (height - y) % height, (width - i) % width
    line0, line1 = z * height + y, z * height + other_y
    line2, line3 = other_z * height + y, other_z * height + other_y
    zc, zs = _load(turns, z, live)
    yc, ys = _load(turns, depth + y, live)
    xc, xs = _load(turns, depth + height + i, live)
    ac, as_ = _times(xc, xs, yc, ys)
    bc, bs = _times(xc, xs, yc, -ys)
    c0, s0 = _times(ac, as_, zc, zs)
    c1, s1 = _times(bc, bs, zc, zs)
    c2, s2 = _times(ac, as_, zc, -zs)
    c3, s3 = _times(bc, bs, zc, -zs)

    own = spectrum + 2 * plane * depth * height * half
    r0, i0 = _load(own, line0 * half + i, live)
    r1, i1 = _load(own, line1 * half + i, live)
    r2, i2 = _load(own, line2 * half + i, live)
    r3, i3 = _load(own, line3 * half + i, live)
    r0, i0 = _times(r0, i0, c0, s0)
    r1, i1 = _times(r1, i1, c1, s1)
    r2, i2 = _times(r2, i2, c2, s2)
    r3, i3 = _times(r3, i3, c3, s3)
    r0, r1, r2, r3 = _butterflies(r0, r1, r2, r3)
    i0, i1, i2, i3 = _butterflies(i0, i1, i2, i3)

    # Each difference brings a factor of −i, so after one of them the two parts have changed places.
    low = inverse + tl.load(starts + plane) + i
    high = low + (other_i - i)
    r0, i0 = r0 * tl.load(low + line0 * width, live, 0), i0 * tl.load(high + line0 * width, live, 0)
    r1, i1 = r1 * tl.load(high + line1 * width, live, 0), i1 * tl.load(low + line1 * width, live, 0)
    r2, i2 = r2 * tl.load(high + line2 * width, live, 0), i2 * tl.load(low + line2 * width, live, 0)
    r3, i3 = r3 * tl.load(low + line3 * width, live, 0), i3 * tl.load(high + line3 * width, live, 0)

    r0, r1, r2, r3 = _butterflies(r0, r1, r2, r3)
    i0, i1, i2, i3 = _butterflies(i0, i1, i2, i3)
    _store(own, line0 * half + i, live, r0, i0, c0 / 4, -s0 / 4)
    _store(own, line1 * half + i, live & (other_y != y), r1, i1, c1 / 4, -s1 / 4)
    _store(own, line2 * half + i, live & (other_z != z), r2, i2, c2 / 4, -s2 / 4)
    _store(own, line3 * half + i, live & (other_y != y) & (other_z != z), r3, i3, c3 / 4, -s3 / 4)
