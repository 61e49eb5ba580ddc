"""The minimiser of each case, from a long float64 run that shares no code with recon or with any peer."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numba
import numpy as np
import pywt
from scipy import fft

from experiments.race.cases import LEVELS, WAVELET, Array, Case, rms

DRIFT = 5e-5
_MOST = 50_000


@dataclass(frozen=True)
class Reference:
    image: Array
    iterations: int
    drift: float  # RMS change over the second half of the run: above the error, if that falls as 1/n or faster


def minimiser(case: Case, drift: float = DRIFT) -> Reference:
    """Iterate until the second half of the run has moved the result by less than ``drift``."""
    marks: list[Array] = []
    mark = 32.0
    for count, x in enumerate(_denoising(case) if case.psf is None else _deblurring(case), 1):
        if count == round(mark):
            marks, mark = [*marks[-3:], x[case.frame].copy()], mark * 2 ** (1 / 3)
            if len(marks) == 4 and (moved := rms(marks[0], marks[-1])) < drift:
                return Reference(marks[-1], count, moved)
        if count == _MOST:
            break
    raise RuntimeError(f"the reference has not settled after {_MOST} iterations")


def _denoising(case: Case) -> Iterator[Array]:
    """Beck and Teboulle's fast gradient projection on the dual."""
    y = case.y.astype(np.float64).reshape(-1, *case.shape[-2:])
    x, dual, ahead = y.copy(), np.zeros((2, *y.shape)), np.zeros((2, *y.shape))
    t = 1.0
    while True:
        previous, t = t, (1 + math.sqrt(1 + 4 * t * t)) / 2
        _project(x, y, dual, ahead, case.tv, (previous - 1) / t)
        yield x.reshape(case.shape)


@numba.njit(cache=True, error_model="numpy")
def _project(x: Array, y: Array, dual: Array, ahead: Array, weight: float, momentum: float) -> None:
    planes, height, width = y.shape
    for p in range(planes):
        for i in range(height):
            below = min(i + 1, height - 1)
            for j in range(width):
                down = ahead[0, p, i, j] + (x[p, below, j] - x[p, i, j]) / 8
                right = ahead[1, p, i, j] + (x[p, i, min(j + 1, width - 1)] - x[p, i, j]) / 8
                shrink = weight / max(weight, math.sqrt(down * down + right * right))
                down, right = down * shrink, right * shrink
                ahead[0, p, i, j] = down + momentum * (down - dual[0, p, i, j])
                ahead[1, p, i, j] = right + momentum * (right - dual[1, p, i, j])
                dual[0, p, i, j], dual[1, p, i, j] = down, right
            for j in range(width):  # no later row reads this one
                above = ahead[0, p, i - 1, j] if i else 0.0
                left = ahead[1, p, i, j - 1] if j else 0.0
                x[p, i, j] = y[p, i, j] + ahead[0, p, i, j] - above + ahead[1, p, i, j] - left


@dataclass
class _Split:
    """A term g(Lx) of ADMM, with penalty ``rho``. ``gram`` is the spectrum of L*L, and ``prox`` that of g/rho."""

    rho: float
    gram: Array | float
    forward: Callable[[Array], Array]
    backward: Callable[[Array], Array]
    prox: Callable[[Array], Array]


def _deblurring(case: Case) -> Iterator[Array]:
    """Over-relaxed ADMM, in its Douglas–Rachford form, with the x-step solved by FFT."""
    x, transfer = case.start().astype(np.float64), case.transfer()
    splits = [_variation(case)]
    if case.wavelet:
        splits.append(_sparsity(case))
    if case.box:
        splits.append(_Split(4 * case.tv, 1.0, np.asarray, np.asarray, lambda v: v.clip(0, 1)))
    if not case.diagonal_fit:
        splits.append(_fit(case, transfer))
    gram = sum(split.rho * split.gram for split in splits) + case.diagonal_fit * abs(transfer) ** 2
    pull = case.diagonal_fit * transfer.conj() * fft.rfftn(x)
    states = [split.forward(x).copy() for split in splits]
    while True:
        points = [split.prox(state) for split, state in zip(splits, states, strict=True)]
        push = sum(s.rho * s.backward(2 * z - state) for s, z, state in zip(splits, points, states, strict=True))
        x = fft.irfftn((pull + fft.rfftn(push)) / gram, case.shape)
        for split, point, state in zip(splits, points, states, strict=True):
            state += 1.8 * (split.forward(x) - point)
        yield x


def _variation(case: Case) -> _Split:
    inside, rho = case.inside(), 15 * case.tv

    def forward(x: Array) -> Array:
        return np.stack([np.roll(x, -1, axis) - x for axis in case.space])

    def backward(v: Array) -> Array:
        return np.asarray(sum(np.roll(part, 1, axis) - part for part, axis in zip(v, case.space, strict=True)))

    def prox(v: Array) -> Array:
        counted, cut = v * inside, case.tv / rho
        return v - counted * (cut / np.maximum(np.sqrt(np.einsum("i...,i...", counted, counted)), cut))

    return _Split(rho, case.laplacian(), forward, backward, prox)


def _sparsity(case: Case) -> _Split:
    rho = 15 * case.wavelet

    def prox(v: Array) -> Array:
        coarse, *levels = pywt.wavedecn(v, WAVELET, "periodization", LEVELS)
        cut = case.wavelet / rho
        shrunk = [{key: band - band.clip(-cut, cut) for key, band in level.items()} for level in levels]
        return pywt.waverecn([coarse, *shrunk], WAVELET, "periodization")

    return _Split(rho, 1.0, np.asarray, np.asarray, prox)


def _fit(case: Case, transfer: Array) -> _Split:
    y, rho = case.y.astype(np.float64), 1.0 if case.poisson else 0.05

    def prox(v: Array) -> Array:
        z, seen = v.copy(), v[case.frame]
        if case.poisson:
            z[case.frame] = (seen - 1 / rho + np.sqrt((seen - 1 / rho) ** 2 + 4 * y / rho)) / 2
        else:
            z[case.frame] = (rho * seen + y) / (rho + 1)
        return z

    def through(spectrum: Array) -> Callable[[Array], Array]:
        return lambda x: fft.irfftn(spectrum * fft.rfftn(x), case.shape)

    return _Split(rho, abs(transfer) ** 2, through(transfer), through(transfer.conj()), prox)
