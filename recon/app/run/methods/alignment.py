"""Undo a shift before scoring. A PSF that is estimated is known only up to one, and so is its result."""

import itertools
import math

import numpy as np


def aligned(truth: np.ndarray, image: np.ndarray, axes: str, most: int, border: int) -> np.ndarray:
    """Each plane of ``image`` at the shift, in quarters of a pixel, that is nearest the truth inside the border."""
    if axes[0] in "BZ":
        return np.stack([aligned(a, b, axes[1:], most, border) for a, b in zip(truth, image, strict=True)])
    rows, columns = truth.shape[:2]
    inner = slice(border, rows - border), slice(border, columns - border)
    padded = np.pad(image, [(most + 2, most + 2)] * 2 + [(0, 0)] * (image.ndim - 2), "edge")

    def moved(down: float, across: float) -> np.ndarray:
        top, left = math.floor(down) + most + 2, math.floor(across) + most + 2
        part = padded[top : top + rows + 1, left : left + columns + 1]
        part = part[:-1] + down % 1 * np.diff(part, axis=0) if down % 1 else part[:-1]
        return part[:, :-1] + across % 1 * np.diff(part, axis=1) if across % 1 else part[:, :-1]

    def error(shift: tuple[float, ...]) -> float:
        return float(np.square(moved(*shift)[inner] - truth[inner]).sum())

    whole = min(itertools.product(range(-most, most + 1), repeat=2), key=error)
    near = ([at + quarters / 4 for quarters in range(-3, 4) if abs(at + quarters / 4) <= most] for at in whole)
    return moved(*min(itertools.product(*near), key=error))
