"""Eight complex FFTs at once, in place, one in each pair of lanes.

It exists for the solve with N, where the order of the frequencies does not matter and the transforms can be fused
with the work between them. The forward transform decimates in frequency and leaves its output scrambled, and the
inverse undoes that. Lengths with a prime factor over 5 take Bluestein's algorithm.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from operators.sizes import fast_size
from recon.kernels.lanes import WIDTH, conjugate, load, minus_i, plus_i, spin, splat, store
from recon.kernels.launch import inner

# A plan is a table of integers and one of reals. The integers: the length n, the length m of the transforms that
# really run, the number of stages and their radices; from ORDER, where each frequency lands; then where each sample goes.
# The reals, as (cos, sin) pairs: m twiddles; n half-sample shifts for the cosine transform; n chirps; m of their spectrum.
ORDER = 40


def _radices(length: int) -> list[int] | None:
    found = []
    for radix in (5, 3, 4, 2):
        while length % radix == 0:
            found.append(radix)
            length //= radix
    return found if length == 1 else None


@lru_cache(maxsize=64)
def plan(n: int, cosine: bool) -> tuple[np.ndarray, np.ndarray]:
    """The tables for length ``n``. With ``cosine``, samples are placed and spectra shifted as in Makhoul's DCT."""
    m = n if _radices(n) is not None else fast_size(2 * n - 1)
    radices = _radices(m) or []
    order, rest, span = np.zeros(m, np.int64), np.arange(m), m
    for radix in radices:
        span //= radix
        order, rest = order + rest % radix * span, rest // radix
    index = np.arange(n)
    place = np.where(index % 2 == 0, index // 2, n - 1 - index // 2) if cosine else index
    reals = [np.exp(-2j * np.pi * np.arange(m) / m), np.exp(-0.5j * np.pi * index / n * cosine)]
    if m != n:
        chirp, taps, spectrum = (
            np.exp(-1j * np.pi * (index**2 % (2 * n)) / n),
            np.zeros(m, complex),
            np.empty(m, complex),
        )
        taps[index] = taps[-index] = chirp.conj()
        spectrum[order] = np.fft.fft(taps) / m
        reals, order = [*reals, chirp, spectrum], index
    head = np.zeros(ORDER, np.int64)
    head[: 3 + len(radices)] = n, m, len(radices), *radices
    return np.concatenate([head, order, place]), np.concatenate(reals).view(np.float64)


@inner
def _stages(data: Any, base: int, stride: int, ints: Any, reals: Any, inverse: bool) -> None:
    m, count = ints[1], ints[2]
    span = 1 if inverse else m
    for stage in range(count):
        radix = ints[2 + count - stage] if inverse else ints[3 + stage]
        if inverse:
            span *= radix
        part = span // radix
        hop, gap = 2 * (m // span), part * stride
        for start in range(0, m, span):
            for j in range(part):
                at, t = base + (start + j) * stride, np.uint64(j * hop)
                t2, t3, t4, one = t + t, t + t + t, t + t + t + t, np.uint64(1)
                before, after = inverse and j > 0, not inverse and j > 0
                a, b = load(data, at), load(data, at + gap)
                if before:
                    b = spin(b, reals[t], -reals[t + one])
                if radix == 2:
                    a, b = a + b, a - b
                else:
                    c = load(data, at + 2 * gap)
                    if before:
                        c = spin(c, reals[t2], -reals[t2 + one])
                    if radix == 3:
                        both, side = b + c, (c - b if inverse else b - c) * 0.8660254037844386
                        middle = a - both * 0.5
                        a, b, c = a + both, minus_i(middle, side), plus_i(middle, side)
                    else:
                        d = load(data, at + 3 * gap)
                        if before:
                            d = spin(d, reals[t3], -reals[t3 + one])
                        if radix == 4:
                            even, odd, middle, side = a + c, b + d, a - c, d - b if inverse else b - d
                            a, b, c, d = even + odd, minus_i(middle, side), even - odd, plus_i(middle, side)
                        else:
                            e = load(data, at + 4 * gap)
                            if before:
                                e = spin(e, reals[t4], -reals[t4 + one])
                            outer, within = b + e, c + d
                            wide, narrow = (e - b, d - c) if inverse else (b - e, c - d)
                            middle = a + outer * 0.30901699437494745 - within * 0.8090169943749475
                            far = a - outer * 0.8090169943749475 + within * 0.30901699437494745
                            side = wide * 0.9510565162951535 + narrow * 0.5877852522924731
                            far_side = wide * 0.5877852522924731 - narrow * 0.9510565162951535
                            a, b, e = a + outer + within, minus_i(middle, side), plus_i(middle, side)
                            c, d = minus_i(far, far_side), plus_i(far, far_side)
                            store(data, at + 4 * gap, spin(e, reals[t4], reals[t4 + one]) if after else e)
                        store(data, at + 3 * gap, spin(d, reals[t3], reals[t3 + one]) if after else d)
                    store(data, at + 2 * gap, spin(c, reals[t2], reals[t2 + one]) if after else c)
                store(data, at + gap, spin(b, reals[t], reals[t + one]) if after else b)
                store(data, at, a)
        if not inverse:
            span = part


@inner
def transform(data: Any, base: int, stride: int, ints: Any, reals: Any, inverse: bool, work: Any) -> None:
    """The unscaled DFT of the vectors at ``base + j·stride``. ``work`` holds m vectors."""
    n, m = ints[0], ints[1]
    if n == m:
        _stages(data, base, stride, ints, reals, inverse)
        return
    chirp = 2 * (m + n)
    for j in range(n):
        value = load(data, base + j * stride)
        value = conjugate(value) if inverse else value
        store(work, j * WIDTH, spin(value, reals[chirp + 2 * j], reals[chirp + 2 * j + 1]))
    for j in range(n, m):
        store(work, j * WIDTH, splat(work, 0.0))
    for backwards in range(2):
        _stages(work, np.int64(0), np.int64(WIDTH), ints, reals, backwards == 1)
        for j in range(0 if backwards else m):
            at = chirp + 2 * (n + j)
            store(work, j * WIDTH, spin(load(work, j * WIDTH), reals[at], reals[at + 1]))
    for j in range(n):
        value = spin(load(work, j * WIDTH), reals[chirp + 2 * j], reals[chirp + 2 * j + 1])
        store(data, base + j * stride, conjugate(value) if inverse else value)
