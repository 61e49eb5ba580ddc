"""Eight complex FFTs at once, in place, one in each pair of lanes.

It exists for the solve with N, where the order of the frequencies does not matter and the transforms can be fused
with the work between them. The forward transform decimates in frequency and leaves its output scrambled, and the
inverse undoes that. Lengths with a prime factor over 5 take Bluestein's algorithm.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from recon.kernels.lanes import WIDTH, conjugate, load, minus_i, plus_i, spin, splat, store, unspin
from recon.kernels.launch import inner
from recon.operators.sizes import fast_size

# A plan is two tables. The integers: the length n, the length m of the transforms that really run, the number of
# stages and their radices; from ORDER, where each frequency lands; then where each sample goes. The reals, as complex
# pairs: m twiddles; n half-sample shifts for the cosine transform; for Bluestein, n chirps and m of their spectrum.
ORDER = 40
_BLOCK = 320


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


def _stage(radix: int, inverse: bool) -> Any:
    """One pass of butterflies, compiled for one radix and direction so that its loop has no other branches."""
    sign = -1 if inverse else 1

    @inner
    def stage(data: Any, base: int, stride: int, m: int, extent: int, span: int, reals: Any) -> None:
        part = span // radix
        hop, gap = 2 * (m // span), part * stride
        for start in range(0, extent, span):
            at, t = base + start * stride, 0
            for _ in range(part):
                a, b = load(data, at), load(data, at + gap)
                c = load(data, at + 2 * gap) if radix > 2 else a
                d = load(data, at + 3 * gap) if radix > 3 else a
                e = load(data, at + 4 * gap) if radix > 4 else a
                if inverse and t:
                    b, c = unspin(b, reals, t), unspin(c, reals, 2 * t)
                    d, e = unspin(d, reals, 3 * t), unspin(e, reals, 4 * t)
                if radix == 2:
                    a, b = a + b, a - b
                elif radix == 3:
                    both, side = b + c, (b - c) * (sign * 0.8660254037844386)
                    middle = a - both * 0.5
                    a, b, c = a + both, minus_i(middle, side), plus_i(middle, side)
                elif radix == 4:
                    even, odd, middle, side = a + c, b + d, a - c, d - b if inverse else b - d
                    a, b, c, d = even + odd, minus_i(middle, side), even - odd, plus_i(middle, side)
                else:
                    outer, within, wide, narrow = b + e, c + d, b - e, c - d
                    middle = a + outer * 0.30901699437494745 - within * 0.8090169943749475
                    far = a - outer * 0.8090169943749475 + within * 0.30901699437494745
                    side = wide * (sign * 0.9510565162951535) + narrow * (sign * 0.5877852522924731)
                    far_side = wide * (sign * 0.5877852522924731) - narrow * (sign * 0.9510565162951535)
                    a, b, e = a + outer + within, minus_i(middle, side), plus_i(middle, side)
                    c, d = minus_i(far, far_side), plus_i(far, far_side)
                if not inverse and t:  # what a smaller radix does not store is never computed
                    b, c = spin(b, reals, t), spin(c, reals, 2 * t)
                    d, e = spin(d, reals, 3 * t), spin(e, reals, 4 * t)
                store(data, at, a)
                store(data, at + gap, b)
                if radix > 2:
                    store(data, at + 2 * gap, c)
                if radix > 3:
                    store(data, at + 3 * gap, d)
                if radix > 4:
                    store(data, at + 4 * gap, e)
                at, t = at + stride, t + hop

    return stage


_down2, _down3, _down4, _down5 = (_stage(radix, False) for radix in (2, 3, 4, 5))
_up2, _up3, _up4, _up5 = (_stage(radix, True) for radix in (2, 3, 4, 5))


@inner
def _stages(data: Any, base: int, stride: int, ints: Any, reals: Any, inverse: bool) -> None:
    """Stages that span more than the first-level cache run over all the data, and the others block by block."""
    m, count = ints[1], ints[2]
    wide, block = 0, m
    while block > _BLOCK:
        wide, block = wide + 1, block // ints[3 + wide]
    parts = m // block + 1
    for turn in range(parts):
        part = parts - 1 - turn if inverse else turn
        first, last, extent = (wide, count, block) if part else (0, wide, m)
        at, span = base + max(part - 1, 0) * block * stride, (1 if part else block) if inverse else extent
        for stage in range(last - first):
            radix = ints[2 + last - stage] if inverse else ints[3 + first + stage]
            arguments = data, at, stride, m, extent, span * radix if inverse else span, reals
            if radix == 4:
                _up4(*arguments) if inverse else _down4(*arguments)
            elif radix == 2:
                _up2(*arguments) if inverse else _down2(*arguments)
            elif radix == 3:
                _up3(*arguments) if inverse else _down3(*arguments)
            else:
                _up5(*arguments) if inverse else _down5(*arguments)
            span = span * radix if inverse else span // radix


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
        store(work, j * WIDTH, spin(value, reals, chirp + 2 * j))
    for j in range(n, m):
        store(work, j * WIDTH, splat(work, 0.0))
    for backwards in range(2):
        _stages(work, np.int64(0), np.int64(WIDTH), ints, reals, backwards == 1)
        for j in range(0 if backwards else m):
            at = chirp + 2 * (n + j)
            store(work, j * WIDTH, spin(load(work, j * WIDTH), reals, at))
    for j in range(n):
        value = spin(load(work, j * WIDTH), reals, chirp + 2 * j)
        store(data, base + j * stride, conjugate(value) if inverse else value)
