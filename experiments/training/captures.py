"""Blurred captures on a periodic grid: a scene, its blur, its noise, and the pixels that are lost."""

from dataclasses import dataclass

import numpy as np
import torch
from numpy.random import Generator
from scipy import fft, ndimage

from experiments.training import drawings, noises
from experiments.training.blurs import psfs
from experiments.training.drawings import log_uniform, smooth_field
from experiments.training.noises import Noisy
from experiments.training.scenes import Scenes

DRAWINGS = {"text": 8, "screen": 1.5, "lines": 2, "codes": 0.5, "weave": 4, "ground": 1}
DRAWINGS |= {"stars": 1.5, "spots": 1, "beads": 2.5, "cells": 2, "stains": 1}
_DRAWN = 0.3  # the share of the scenes
_FAINT = ("stars", "spots", "beads", "cells", "stains")  # these are mostly seen by counting photons
_BLEND, _LARGEST_DRAWING = 6, 128


@dataclass
class Capture:
    """Pictures are (side, side, 1 or 3)."""

    name: str
    scene: np.ndarray
    #: The PSF that the user has, and the harm of its error, as the level of white noise in the luminance.
    psf: np.ndarray
    model_error: float
    #: Its ``truth`` is the blurred scene, and its ``image`` is not clipped.
    noisy: Noisy
    #: The value at which the sensor clips.
    top: float
    true_psf: np.ndarray
    is_compressed: bool


def transfer(psf: np.ndarray, side: int) -> np.ndarray:
    grid = np.zeros((side, side), np.float32)
    np.add.at(grid, np.ix_(*((np.arange(length) - length // 2) % side for length in psf.shape)), psf)
    return fft.rfft2(grid)


def _blurred(scene: np.ndarray, psf: np.ndarray) -> np.ndarray:
    return fft.irfft2(fft.rfft2(scene, axes=(0, 1)) * transfer(psf, len(scene))[..., None], scene.shape[:2], (0, 1))


def _scene(scenes: Scenes, rng: Generator, side: int, channels: int) -> tuple[str, np.ndarray]:
    """Its far edges fade into the near ones, so that it has no seam."""
    if rng.random() < _DRAWN:
        name, x = scenes.drawing(rng, min(side + _BLEND, _LARGEST_DRAWING))
        x = np.pad(x, [(0, side + _BLEND - len(x))] * 2 + [(0, 0)], "symmetric")
    else:
        name, x = "", scenes.photograph(rng, side + _BLEND)
        if rng.random() < 0.3:  # a camera's own pixels are softer than these
            x = ndimage.gaussian_filter(x, log_uniform(rng, 0.35, 1), axes=(0, 1))
        if rng.random() < 0.15:
            x = (x + log_uniform(rng, 0.003, 0.015) * noises.normal(rng, (*x.shape[:2], 1))).clip(0)
        if rng.random() < 0.05:  # cloth
            weave = drawings.weave(rng, len(x)).astype(np.float32)
            x = x * weave / weave.mean((0, 1))
    if x.shape[2] != channels:
        x = x @ np.array([[0.299], [0.587], [0.114]] if channels == 1 else rng.uniform(0.3, 1, (1, 3)), np.float32)
    for _ in range(2):
        shares = np.linspace(0, 1, _BLEND + 2, dtype=np.float32)[1:-1, None, None]
        x = np.concatenate([x[side:] + shares * (x[:_BLEND] - x[side:]), x[_BLEND:side]]).swapaxes(0, 1)
    return name, x


def _with_lamps(x: np.ndarray, rng: Generator) -> np.ndarray:
    lamps, (down, across) = np.zeros_like(x), np.indices(x.shape[:2])
    for _ in range(rng.integers(1, 3 + len(x) ** 2 // 3000)):
        row, column = rng.uniform(0, len(x), 2)
        inside = (log_uniform(rng, 0.7, 4) + 0.5 - np.hypot(down - row, across - column)).clip(0, 1)
        lamps += inside[..., None] * log_uniform(rng, 2, 40) * rng.uniform(0.5, 1, x.shape[2])
    return x * np.float32(rng.uniform(0.3, 1)) + lamps


def _harm(error: np.ndarray, psf: np.ndarray) -> float:
    """Each frequency of the error counts as far as Wiener's filter would let it into the result."""
    side = len(error)
    gain = abs(transfer(psf, side)) ** 2
    slope = np.sin(np.pi * fft.fftfreq(side))[:, None] ** 2 + np.sin(np.pi * fft.rfftfreq(side)) ** 2
    weights = gain / (gain + 0.1 * slope + 1e-4) ** 2
    power = abs(fft.rfft2(error.sum(2))) ** 2 / (error.shape[2] * side**2)
    power[0, 0] = 0
    return float(np.average(power, weights=weights) ** 0.5)


def _noisy(clean: np.ndarray, rng: Generator, is_faint: bool) -> Noisy:
    level = log_uniform(rng, 0.0015, 0.05) if rng.random() < 0.88 else log_uniform(rng, 0.0005, 0.2)
    kind = rng.choice(4, p=[0.2, 0.72, 0.08, 0] if is_faint else [0.66, 0.12, 0.12, 0.1])
    if kind == 0:
        return Noisy(clean, clean + level * noises.normal(rng, clean.shape), is_white=True)
    if kind == 1:
        peak = max(float(clean.mean()), 0.01) / level**2 / (3 if is_faint else 1)
        return noises.counted(clean.clip(0), rng, peak, log_uniform(rng, 0.3, 6) * (rng.random() < 0.7), spread=False)
    grain = level * noises.coloured(rng, clean.shape, 1.2)
    if kind == 2:
        return Noisy(clean, clean + grain)
    curve = noises.coded_variance(log_uniform(rng, 1e-4, 0.1))
    deviation = curve(torch.from_numpy(clean.copy())).sqrt().numpy()
    return Noisy(clean, clean + grain * deviation / deviation.mean(), curve)


def capture(
    scenes: Scenes,
    rng: Generator,
    side: int,
    channels: int,
    widths: tuple[float, float],
    wrong: float,
    is_unrelated: bool = False,
) -> Capture:
    """``widths`` bound that of the PSF, and a share ``wrong`` of the PSFs are not the true one.

    If ``is_unrelated``, the true one is of any other shape, and mostly smaller.
    """
    name, x = _scene(scenes, rng, side, channels)
    draw, top = rng.random(), np.inf
    if draw < 0.11:
        x, top = _with_lamps(x, rng) if draw < 0.06 else x * np.float32(rng.uniform(1.2, 2)), 1.0
    psf, true = psfs(rng, *widths, wrong)
    true = psfs(rng, 2, max(len(psf), 4), wrong)[1] if is_unrelated else true
    is_picture = name not in _FAINT and (top == 1 or x.max() <= 1)
    gamma = 2.2 if is_picture and x.max() <= 2 and rng.random() < 0.2 * wrong else 1.0  # light blurs, not its code
    clean, *others = (_blurred(x**gamma, kernel).clip(0) ** (1 / gamma) for kernel in true)
    for other in others:
        clean += (other - clean) * (np.cos(np.pi * np.arange(side) / side) ** 2)[:, None]
    error = _harm(clean.clip(0, top) - _blurred(x, psf).clip(0, top), psf)
    noisy = _noisy(clean, rng, name in _FAINT)
    if (draw := rng.random() if is_picture else 1) < 0.3:
        stored = noises.compressed(noisy.image, rng, 45, 98) if draw < 0.2 else noises.rounded(noisy.image)
        noisy = Noisy(clean, np.where(noisy.image < top, stored, noisy.image), noisy.curve)
    return Capture(name, x, psf, error, noisy, top, true[0], draw < 0.2)


def lost_pixels(rng: Generator, side: int, channels: int) -> np.ndarray:
    """Hot pixels, print, holes, or a slanted margin."""
    kind = rng.choice(4, p=[0.4, 0.2, 0.2, 0.2])
    if kind == 0:
        return rng.random((side, side, rng.choice([1, channels]))) < log_uniform(rng, 0.001, 0.3) ** 1.3
    if kind == 1:
        page, top = drawings.text(rng, side).mean(2), rng.integers(side - 12)
        ink = ndimage.binary_dilation(abs(page - np.median(page)) > 0.15, iterations=1 + rng.integers(2))
        return (ink & (abs(np.arange(side) - top - 6) < rng.uniform(5, 12))[:, None])[..., None]
    if kind == 2:
        return (smooth_field(rng, side, log_uniform(rng, 3, 20)) > rng.uniform(1, 2.2))[..., None]
    down, across = np.indices((side, side)) / side - 0.5
    return (((down + 1j * across) * np.exp(2j * np.pi * rng.random())).real > rng.uniform(0.15, 0.4))[..., None]
